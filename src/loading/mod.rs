//! [`LoadingCache`]: a stored loader, refresh and batches.

mod backend;
mod builder;
mod error;
mod job;

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::task::{Poll, Waker};

use backend::Call;
pub use builder::LoadingCacheBuilder;
pub use error::LoadError;
use error::Miss;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hashbrown::Equivalent;
use job::{Job, Loading};

use crate::cache::flight::{Accepts, Join, Lead, Role, downcast};
use crate::cache::{self, Cache};
use crate::hash::RandomState;
use crate::shard::Refreshing;
use crate::sync::{Arc, Runtime};

/// A [`Cache`] that is built with its loader, and runs each load as a tokio task.
///
/// A load therefore finishes, and is cached, even if every caller gives up. It can also refresh
/// ahead of expiry, serve a stale value when the backend fails, and load many keys in one call: see
/// [`LoadingCacheBuilder`]. Everything else is the [`Cache`] that it derefs to. Clones share it.
///
/// ```
/// use std::time::Duration;
/// use tidecache::Cache;
///
/// async fn find_user(id: u64) -> std::io::Result<Option<String>> {
///     Ok((id == 7).then(|| "Ada".to_owned()))
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let users = Cache::builder()
///     .max_capacity(10_000)
///     .time_to_live(Duration::from_secs(300))
///     .loader(find_user)
///     .refresh_after(Duration::from_secs(60))
///     .build();
/// assert_eq!(users.get(7).await?.as_deref(), Some("Ada"));
/// assert_eq!(users.get(8).await?, None);
/// users.invalidate(&7);
/// # Ok(()) }
/// ```
pub struct LoadingCache<K, V, E, S = RandomState> {
    cache: Cache<K, V, S>,
    loading: Arc<Loading<K, V, E>>,
}

impl<K, V, E, S> LoadingCache<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Returns the key's value, loading it if need be, or `None` if the loader finds none.
    pub async fn get(&self, key: K) -> Result<Option<V>, LoadError<E>> {
        match self.hit(&key, || self.refresh([key.clone()], Call::Single)) {
            Some(value) => Ok(Some(value)),
            None => self.load(key).await,
        }
    }

    /// [`get`](Self::get) that copies the key only to load it.
    pub async fn get_by_ref<Q>(&self, key: &Q) -> Result<Option<V>, LoadError<E>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
    {
        match self.hit(key, || self.refresh([key.to_owned()], Call::Single)) {
            Some(value) => Ok(Some(value)),
            None => self.load(key.to_owned()).await,
        }
    }

    /// Returns the key's value if it is cached, and neither loads nor refreshes: [`Cache::get`].
    pub fn get_if_present<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.cache.get(key)
    }

    /// Returns the values of all the keys that exist.
    ///
    /// Keys that someone is already loading are waited for. The other missing keys go to the
    /// [`bulk_loader`](LoadingCacheBuilder::bulk_loader) in one call, or without one to the loader,
    /// concurrently. Keys due for a refresh go in a call of their own, which nobody waits for.
    /// If any key fails, so does this; the other loads still finish and are cached.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let squares = tidecache::Cache::builder()
    ///     .loader(|n: u64| async move { Ok::<_, String>(Some(n * n)) })
    ///     .bulk_loader(|keys| async move { Ok(keys.into_iter().map(|n| (n, n * n))) })
    ///     .build();
    /// let found = squares.get_all([2, 3, 2]).await.unwrap();
    /// assert_eq!(found, [(2, 4), (3, 9)].into());
    /// # }
    /// ```
    pub async fn get_all(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<HashMap<K, V>, LoadError<E>> {
        let (mut found, mut missing, mut due) = (HashMap::new(), Vec::new(), Vec::new());
        let mut seen = HashSet::with_hasher(RandomState::default());
        for key in keys.into_iter().filter(|key| seen.insert(key.clone())) {
            match self.hit(&key, || due.push(key.clone())) {
                Some(value) => drop(found.insert(key, value)),
                None => missing.push(key),
            }
        }
        self.refresh(due, Call::Bulk);

        // Every load that this call leads starts before it waits for any: batches that overlap
        // cannot then wait for each other.
        let (runtime, mut jobs) = (Runtime::current(), Vec::new());
        let mut misses = Vec::new();
        for key in missing {
            let mut join = self.join(key.clone());
            let role = match join.poll(self.accepts(), Waker::noop()) {
                Poll::Ready(Role::Leader) if runtime.is_some() => {
                    jobs.push(self.delegate(&mut join, &key));
                    None
                }
                Poll::Ready(role) => Some(role),
                Poll::Pending => None,
            };
            misses.push((key, join, role));
        }
        if let Some(runtime) = runtime {
            job::spawn(&runtime, jobs, Call::Bulk);
        }
        // The futures only borrow the seats: if one of its futures panics as it drops,
        // `FuturesUnordered` leaks the others, and a leaked seat would never pass the lead on.
        let mut answers = FuturesUnordered::new();
        for (key, join, role) in &mut misses {
            answers.push(async move { (&*key, self.resolve(key, join, role.take()).await) });
        }
        while let Some((key, answer)) = answers.next().await {
            found.extend(answer?.map(|value| (key.clone(), value)));
        }
        Ok(found)
    }

    #[inline]
    fn hit<Q>(&self, key: &Q, refresh: impl FnOnce()) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let mut due = false;
        let value = self.cache.inner.get(key, cache::Miss::Provisional, || due = true)?;
        if due {
            refresh();
        }
        Some(value)
    }

    async fn load(&self, key: K) -> Result<Option<V>, LoadError<E>> {
        self.resolve(&key, &mut self.join(key.clone()), None).await
    }

    /// Sees a miss through, from the role that the caller has been given so far.
    async fn resolve(
        &self,
        key: &K,
        join: &mut Join<'_, K, V, S>,
        mut role: Option<Role<V>>,
    ) -> Result<Option<V>, LoadError<E>> {
        let error = loop {
            let role = match role.take() {
                Some(role) => role,
                None => poll_fn(|cx| join.poll(self.accepts(), cx.waker())).await,
            };
            match role {
                Role::Value(value) => return Ok(Some(value)),
                Role::Absent => return Ok(None),
                Role::Failed(failure) => match &*downcast::<Miss<E>>(failure) {
                    Miss::NotFound => return Ok(None),
                    Miss::Error(error) => break error.clone(),
                },
                Role::Leader => match Runtime::current() {
                    Some(runtime) => {
                        job::spawn(&runtime, vec![self.delegate(join, key)], Call::Single)
                    }
                    None => break LoadError::NoRuntime,
                },
            }
        };
        let inner = &*self.cache.inner;
        let (shard, hash) = inner.locate(key);
        let stale = if inner.commons.time_rules.grace > 0 {
            shard.get_stale(&inner.commons, hash, key)
        } else {
            None
        };
        stale.map(Some).ok_or(error)
    }

    fn join(&self, key: K) -> Join<'_, K, V, S> {
        let (shard, hash) = self.cache.inner.locate(&key);
        Join::new(&self.cache.inner, shard, hash, key)
    }

    fn accepts(&self) -> Accepts {
        Accepts { absence: self.loading.not_found.is_some(), ..Accepts::errors::<Miss<E>>() }
    }

    fn delegate(&self, join: &mut Join<'_, K, V, S>, key: &K) -> Job<K, V, E, S> {
        let lead = join.delegate(self.cache.inner.clone(), key.clone(), self.accepts());
        let (loading, key) = (self.loading.clone(), Some(key.clone()));
        Job { loading, lead, key, refreshes: None, given_tags: Vec::new(), spawned: false }
    }

    /// Starts reloading those of the keys that no one else has begun to.
    #[cold]
    fn refresh(&self, keys: impl IntoIterator<Item = K>, call: Call) {
        let Some(runtime) = Runtime::current() else { return };
        let inner = &self.cache.inner;
        let begin = |key: K| {
            let (shard, hash) = inner.locate(&key);
            let mut spare = Some(key.clone());
            let Refreshing { id, slot, given_tags } = inner.write(shard, |writer| {
                let slot = writer.find_due(hash, &key)?;
                Some(writer.open_refresh(slot, hash, spare.take()?))
            })?;
            let lead = Lead::new(inner.clone(), shard.index(), id);
            Some(Job {
                loading: self.loading.clone(),
                lead,
                key: Some(key),
                refreshes: Some(slot),
                given_tags,
                spawned: false,
            })
        };
        job::spawn(&runtime, keys.into_iter().filter_map(begin).collect(), call);
    }
}

impl<K, V, E, S> Deref for LoadingCache<K, V, E, S> {
    type Target = Cache<K, V, S>;

    fn deref(&self) -> &Cache<K, V, S> {
        &self.cache
    }
}

impl<K, V, E, S> Clone for LoadingCache<K, V, E, S> {
    fn clone(&self) -> Self {
        Self { cache: self.cache.clone(), loading: self.loading.clone() }
    }
}

impl<K, V, E, S> fmt::Debug for LoadingCache<K, V, E, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LoadingCache").field(&self.cache).finish()
    }
}

// As for `Cache`. A loader's panic is caught in its task.
impl<K, V, E, S> std::panic::UnwindSafe for LoadingCache<K, V, E, S> {}
impl<K, V, E, S> std::panic::RefUnwindSafe for LoadingCache<K, V, E, S> {}
