//! The stored loaders, behind the timeout and the limit on concurrent loads.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;

use super::LoadError;

pub(super) type Loader<In, Out, E> =
    Box<dyn Fn(In) -> BoxFuture<'static, Result<Out, E>> + Send + Sync>;

pub(super) struct Backend<K, V, E> {
    pub(super) load_one: Loader<K, Option<V>, E>,
    pub(super) load_many: Option<Loader<Vec<K>, HashMap<K, V>, E>>,
    pub(super) timeout: Option<Duration>,
    pub(super) permits: Option<Semaphore>,
}

/// Which loader a call goes to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Call {
    /// The single loader, with exactly one key.
    Single,
    Bulk,
}

impl<K: Hash + Eq + Clone, V, E> Backend<K, V, E> {
    /// Makes one call to the backend, and returns each key's value in order.
    pub(super) async fn fetch(
        &self,
        mut keys: Vec<K>,
        call: Call,
    ) -> Result<Vec<Option<V>>, LoadError<E>> {
        let load = async {
            let _permit = match &self.permits {
                Some(permits) => permits.acquire().await.ok(),
                None => None,
            };
            match self.load_many.as_ref().filter(|_| call == Call::Bulk) {
                Some(load_many) => {
                    let mut found = load_many(keys.clone()).await?;
                    Ok(keys.iter().map(|key| found.remove(key)).collect())
                }
                None => Ok(vec![(self.load_one)(keys.swap_remove(0)).await?]),
            }
        };
        let result = match self.timeout {
            Some(limit) => {
                tokio::time::timeout(limit, load).await.map_err(|_| LoadError::TimedOut(limit))?
            }
            None => load.await,
        };
        result.map_err(|error| LoadError::Failed(Arc::new(error)))
    }
}
