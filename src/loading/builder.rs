//! Settings for a [`LoadingCache`].

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use futures_util::{FutureExt, TryFutureExt};
use tokio::sync::Semaphore;

use super::LoadingCache;
use super::backend::Backend;
use super::job::{Backoff, Loading};
use crate::cache::CacheBuilder;
use crate::clock::nanos;
use crate::hash::RandomState;
use crate::shard::AbsenceRules;
use crate::sync::Arc;

/// One second, doubling to one minute: quick after a blip, and light on a backend that is down.
const DEFAULT_BACKOFF: Backoff = Backoff { first: 1_000_000_000, longest: 60_000_000_000 };

/// The settings that only a [`LoadingCache`] has, from [`CacheBuilder::loader`].
#[must_use]
pub struct LoadingCacheBuilder<K, V, E> {
    cache: CacheBuilder<K, V>,
    backend: Backend<K, V, E>,
    backoff: Backoff,
    not_found: Option<(Duration, usize)>,
}

impl<K, V> CacheBuilder<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Turns this into the builder of a [`LoadingCache`], so it comes after the other settings.
    /// The loader returns `Ok(None)` for a key that does not exist.
    pub fn loader<F, E>(
        self,
        loader: impl Fn(K) -> F + Send + Sync + 'static,
    ) -> LoadingCacheBuilder<K, V, E>
    where
        F: Future<Output = Result<Option<V>, E>> + Send + 'static,
        E: Send + Sync + 'static,
    {
        let load_one = Box::new(move |key| loader(key).boxed());
        let backend = Backend { load_one, load_many: None, timeout: None, permits: None };
        LoadingCacheBuilder { cache: self, backend, backoff: DEFAULT_BACKOFF, not_found: None }
    }
}

impl<K, V, E> LoadingCacheBuilder<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// Lets [`get_all`](LoadingCache::get_all) load its missing keys in one call. The keys that it
    /// is given are distinct.
    ///
    /// A key that it omits is not found. A key that it adds is ignored, since an invalidation may
    /// have raced it unseen. Of a key that it repeats, the last value counts.
    pub fn bulk_loader<F, I>(mut self, loader: impl Fn(Vec<K>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item = (K, V)>,
    {
        let load_many =
            move |keys| loader(keys).map_ok(|found| found.into_iter().collect()).boxed();
        self.backend.load_many = Some(Box::new(load_many));
        self
    }

    /// Reloads a value in the background when it is asked for at this age or more. Callers get the
    /// current value at once, and only one reload runs. Set it below the time to live, and a key in
    /// steady use never misses.
    ///
    /// A write beats a refresh. One that fails keeps the value and
    /// [backs off](Self::refresh_backoff); one that finds nothing removes the key. A refreshed value
    /// keeps the tags that the entry was given.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicU32, Ordering};
    /// use std::time::Duration;
    /// use tidecache::{Cache, TokioClock};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// static VERSION: AtomicU32 = AtomicU32::new(1);
    /// let settings = Cache::builder()
    ///     .clock(TokioClock::new())
    ///     .loader(|_| async { Ok::<_, String>(Some(VERSION.fetch_add(1, Ordering::Relaxed))) })
    ///     .refresh_after(Duration::from_secs(30))
    ///     .build();
    /// assert_eq!(settings.get("flags").await, Ok(Some(1)));
    /// tokio::time::sleep(Duration::from_secs(30)).await;
    /// assert_eq!(settings.get("flags").await, Ok(Some(1))); // Starts the reload.
    /// tokio::time::sleep(Duration::from_secs(1)).await;
    /// assert_eq!(settings.get("flags").await, Ok(Some(2)));
    /// # }
    /// ```
    pub fn refresh_after(mut self, age: Duration) -> Self {
        self.cache.time_rules.refresh_after = nanos(age);
        self
    }

    /// After a failed refresh the next waits for `first`, and the wait doubles with each further
    /// failure, up to `longest`. The default is from one second to one minute.
    ///
    /// # Panics
    ///
    /// If `first` is longer than `longest`.
    #[track_caller]
    pub fn refresh_backoff(self, first: Duration, longest: Duration) -> Self {
        assert!(
            first <= longest,
            "tidecache: refresh_backoff starts at {first:?}, above its longest of {longest:?}: give the shorter first"
        );
        Self { backoff: Backoff { first: nanos(first), longest: nanos(longest) }, ..self }
    }

    /// When a load fails, returns the key's expired value instead, for up to `grace` after its
    /// expiry. This is the only way that an expired value is ever returned. One that was
    /// invalidated, replaced or evicted never is.
    ///
    /// Expired entries keep their room for that long, and the listener hears of them afterwards.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tidecache::{Cache, ManualClock};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// let rates = Cache::builder()
    ///     .time_to_live(minute)
    ///     .clock(clock.clone())
    ///     .loader(|_| async { Err("the backend is down") })
    ///     .stale_on_error(10 * minute)
    ///     .build();
    /// rates.insert("EUR", 109);
    /// clock.advance(5 * minute);
    /// assert_eq!(rates.get("EUR").await, Ok(Some(109)));
    /// clock.advance(6 * minute);
    /// assert!(rates.get("EUR").await.is_err());
    /// # }
    /// ```
    pub fn stale_on_error(mut self, grace: Duration) -> Self {
        self.cache.time_rules.grace = nanos(grace);
        self
    }

    /// Cancels a load that takes longer than this, its wait for
    /// [a turn](Self::max_concurrent_loads) included. It uses the runtime's timers.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tidecache::{Cache, LoadError};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let limit = Duration::from_secs(2);
    /// let cache = Cache::builder()
    ///     .loader(|_: u32| std::future::pending::<Result<Option<u32>, String>>())
    ///     .load_timeout(limit)
    ///     .max_concurrent_loads(16)
    ///     .build();
    /// assert_eq!(cache.get(1).await, Err(LoadError::TimedOut(limit)));
    /// # }
    /// ```
    ///
    /// # Panics
    ///
    /// If `timeout` is zero.
    #[track_caller]
    pub fn load_timeout(mut self, timeout: Duration) -> Self {
        assert!(
            !timeout.is_zero(),
            "tidecache: load_timeout is zero: choose a longer one, or leave it unset"
        );
        self.backend.timeout = Some(timeout);
        self
    }

    /// Runs at most this many calls of the loaders at once, refreshes included; a bulk call counts
    /// as one. The rest wait in order. A loader that gets other keys from the same cache keeps its
    /// turn meanwhile, so give such a cache a timeout as well.
    ///
    /// # Panics
    ///
    /// If `limit` is zero.
    #[track_caller]
    pub fn max_concurrent_loads(mut self, limit: usize) -> Self {
        assert!(
            limit > 0,
            "tidecache: max_concurrent_loads is 0: choose 1 or more, or leave it unset"
        );
        self.backend.permits = Some(Semaphore::new(limit.min(Semaphore::MAX_PERMITS)));
        self
    }

    /// Remembers for `time_to_live` that the loader did not find a key, for about `max_keys` of the
    /// latest such keys. They take none of the cache's capacity. Writing or invalidating a key
    /// forgets that it was not found.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let users = tidecache::Cache::<u64, String>::builder()
    ///     .record_stats()
    ///     .loader(|_| async { Ok::<_, String>(None) })
    ///     .cache_not_found(Duration::from_secs(5), 10_000)
    ///     .build();
    /// assert_eq!(users.get(404).await, Ok(None));
    /// assert_eq!(users.get(404).await, Ok(None));
    /// assert_eq!(users.stats().misses, 1);
    /// # }
    /// ```
    pub fn cache_not_found(mut self, time_to_live: Duration, max_keys: usize) -> Self {
        self.cache.time_rules.ages = true;
        Self { not_found: Some((time_to_live, max_keys)), ..self }
    }

    /// Builds the cache with the default hasher. It needs no runtime until it loads.
    pub fn build(self) -> LoadingCache<K, V, E> {
        self.build_with_hasher(RandomState::default())
    }

    /// Builds the cache with your hasher.
    pub fn build_with_hasher<S>(self, hasher: S) -> LoadingCache<K, V, E, S>
    where
        S: BuildHasher + Send + Sync + 'static,
    {
        let cache = self.cache.build_with_hasher(hasher);
        let not_found = self.not_found.map(|(time_to_live, max_keys)| AbsenceRules {
            time_to_live: nanos(time_to_live),
            per_shard: max_keys.div_ceil(cache.inner.shards.len()),
        });
        let loading = Arc::new(Loading { backend: self.backend, backoff: self.backoff, not_found });
        LoadingCache { cache, loading }
    }
}

impl<K, V, E> fmt::Debug for LoadingCacheBuilder<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadingCacheBuilder").field("cache", &self.cache).finish_non_exhaustive()
    }
}
