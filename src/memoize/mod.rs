//! The run-time half of `#[memoize]`: [`hit`] with the arguments borrowed, and then [`load`].
//!
//! `try_get_with` would not do. It cannot borrow a key of several parts, and it wraps errors in an
//! `Arc`, while a memoized function keeps the return type that it was written with.

mod key;
mod probe;
mod returned;

use std::future::poll_fn;
use std::hash::Hash;
use std::pin::pin;

use key::Query;
pub use key::{Key, Parts};
pub use probe::{Otherwise, Peeled, Probe};
pub use returned::Returned;
use returned::{Replay, Verdict};

use crate::Cache;
use crate::cache::Miss;
use crate::cache::block_on::block_on;
use crate::cache::flight::{Accepts, Join, Role, downcast};
use crate::shard::Failure;
use crate::sync::Arc;

/// Returns the cached value, or else a copy of the key to [`load`], which counts the miss.
#[inline]
pub fn hit<P: Parts, V: Clone>(cache: &Cache<P::Stored, V>, parts: P) -> Result<V, P::Stored> {
    let query = Query(parts);
    cache.inner.get(&query, Miss::Provisional, || ()).ok_or_else(|| query.0.store())
}

/// Shares another call's result, or runs `body` and shares that. `share` says whether and how an
/// error can be copied.
// `V` is not written `R::Value`, or the compiler could not prove this `Send` for an `R` with a `dyn`.
pub async fn load<const RESULT: bool, const OPTION: bool, const IS_VALUE: bool, K, V, R, F>(
    cache: &Cache<K, V>,
    key: K,
    share: fn(&R) -> Option<Replay<R>>,
    body: impl FnOnce() -> F,
) -> R
where
    K: Hash + Eq,
    V: Clone,
    R: Returned<RESULT, OPTION, IS_VALUE, Value = V>,
    F: Future<Output = R>,
{
    let inner = &*cache.inner;
    let mut lead = {
        let (shard, hash) = inner.locate(&key);
        let mut join = Join::new(inner, shard, hash, key);
        match poll_fn(|cx| join.poll(Accepts::errors::<Replay<R>>(), cx.waker())).await {
            Role::Value(value) => return R::from_value(value),
            Role::Failed(failure) => return downcast::<Replay<R>>(failure)(),
            Role::Leader => join.lead(inner),
            #[cfg(feature = "tokio")]
            Role::Absent => unreachable!("this caller accepts no absence"),
        }
    };
    #[cfg(feature = "tracing")]
    let span = crate::cache::flight::load_span::<K>("memoize", 1);
    // Declared after the lead, so that a cancelled body drops before a waiter starts its own.
    let mut body = pin!(body());
    let returned = poll_fn(|cx| {
        #[cfg(feature = "tracing")]
        let _entered = span.enter();
        let _mark = lead.mark_thread();
        body.as_mut().poll(cx)
    })
    .await;

    let replay = match returned.verdict() {
        Verdict::Store(value) => {
            lead.commit(value, None);
            return returned;
        }
        Verdict::Nothing(nothing) => Some(Box::new(nothing) as Replay<R>),
        Verdict::Error => share(&returned),
    };
    // With nothing to share, dropping the lead hands the load to one waiter.
    if let Some(replay) = replay {
        lead.fail(&(Arc::new(replay) as Failure));
    }
    returned
}

/// [`load`] for a function that is not async.
#[inline(never)]
pub fn load_blocking<const RESULT: bool, const OPTION: bool, const IS_VALUE: bool, K, V, R>(
    cache: &Cache<K, V>,
    key: K,
    share: fn(&R) -> Option<Replay<R>>,
    body: impl FnOnce() -> R,
) -> R
where
    K: Hash + Eq,
    V: Clone,
    R: Returned<RESULT, OPTION, IS_VALUE, Value = V>,
{
    block_on(load(cache, key, share, || async { body() }))
}
