//! Settings, and building a cache from them.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use super::sequel::Listener;
use super::sharding::{cores, default_shards};
use super::stats::Tally;
use super::switching::Switchboard;
use super::terms::{Appraiser, collect_tags};
use super::{Cache, Inner, ReadPath};
use crate::adaptive::{AdaptiveOptions, Sampler};
use crate::clock::{Clock, Timekeeper, nanos};
use crate::hash::RandomState;
use crate::policy::Policy;
use crate::shard::{Budget, Commons, RemovalCause, Shards, SharedHitMode, TagIndex};
use crate::store::{CopyEntry, TimeRules};
use crate::sync::{Arc, Mutex};

/// The most shards that can be asked for.
const MAX_SHARDS: usize = 65_536;

/// Settings for a [`Cache`], from [`Cache::builder`]. With none, the cache is unbounded and nothing
/// expires.
///
/// ```
/// use std::time::Duration;
/// use tidecache::Cache;
///
/// let pages: Cache<String, String> = Cache::builder()
///     .max_capacity(64 << 20)
///     .weigher(|path: &String, page: &String| (path.len() + page.len()) as u64)
///     .time_to_live(Duration::from_secs(300))
///     .build();
/// pages.insert("/".to_owned(), "<h1>Tides</h1>".to_owned());
/// assert_eq!(pages.weighted_size(), 15);
/// ```
#[must_use]
pub struct CacheBuilder<K, V> {
    max_capacity: u64,
    policy: Policy,
    adaptive: AdaptiveOptions,
    shards: Option<usize>,
    mirror: Option<CopyEntry<K, V>>,
    appraiser: Appraiser<K, V>,
    pub(crate) time_rules: TimeRules,
    clock: Option<Box<dyn Clock>>,
    listener: Option<Listener<K, V>>,
    record_stats: bool,
    #[cfg(feature = "tokio")]
    reclaim_every: Option<Duration>,
}

impl<K, V> Default for CacheBuilder<K, V> {
    fn default() -> Self {
        Self {
            max_capacity: u64::MAX,
            policy: Policy::default(),
            adaptive: AdaptiveOptions::default(),
            shards: None,
            mirror: None,
            appraiser: Appraiser::new(),
            time_rules: TimeRules::NONE,
            clock: None,
            listener: None,
            record_stats: false,
            #[cfg(feature = "tokio")]
            reclaim_every: None,
        }
    }
}

impl<K, V> CacheBuilder<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// The most entries or, with a [`weigher`](Self::weigher), the most total weight. At 0 the
    /// cache stores nothing, and still collapses concurrent loads.
    pub fn max_capacity(self, max_capacity: u64) -> Self {
        Self { max_capacity, ..self }
    }

    /// How a full cache chooses what to evict.
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy, ..self }
    }

    /// Chooses [`Policy::Adaptive`] with these settings. If they
    /// [only observe](AdaptiveOptions::observe_only), the [`policy`](Self::policy) stays as it is.
    pub fn adaptive(self, options: AdaptiveOptions) -> Self {
        let policy = if options.only_observes() { self.policy } else { Policy::Adaptive };
        Self { policy, adaptive: options, ..self }
    }

    /// The number of independently locked parts. They share one capacity, so this does not change
    /// what fits. The default grows with the capacity, from 1 to 64, or to 256 on many cores.
    ///
    /// # Panics
    ///
    /// Unless `shards` is from 1 to 65,536.
    #[track_caller]
    pub fn shards(self, shards: usize) -> Self {
        assert!(
            (1..=MAX_SHARDS).contains(&shards),
            "tidecache: shards is {shards}: choose from 1 to {MAX_SHARDS}, or leave it unset"
        );
        Self { shards: Some(shards), ..self }
    }

    /// Serves hits from an immutable copy of each shard, with no lock and no wait for a writer.
    /// Reads are still never stale. [`Cache::reader`] is faster yet.
    ///
    /// A read that the copy cannot answer takes the lock as usual. Once such reads have paid for it,
    /// one of them copies its shard afresh.
    ///
    /// It suits caches that are read far more than written, and holds a second clone of each key
    /// and value: put large values in an `Arc`. A removed value's clone drops later, by the next
    /// [`run_pending_tasks`](Cache::run_pending_tasks) or once half of a shard's copies are dead.
    ///
    /// ```
    /// use std::sync::Arc;
    ///
    /// let routes = tidecache::Cache::builder().max_capacity(10_000).mirrored().build();
    /// routes.insert("/tides", Arc::<str>::from("forecast-service"));
    /// assert_eq!(routes.get("/tides").as_deref(), Some("forecast-service"));
    /// ```
    pub fn mirrored(self) -> Self
    where
        K: Clone,
    {
        Self { mirror: Some((K::clone, V::clone)), ..self }
    }

    /// Measures capacity in a unit of your choosing, such as bytes. It runs once for each value,
    /// and a weight of 0 counts as 1.
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.appraiser.weigher = Some(Box::new(weigher));
        self
    }

    /// Expires each entry this long after it was stored. `Duration::MAX` means never.
    pub fn time_to_live(mut self, duration: Duration) -> Self {
        self.appraiser.time_to_live = nanos(duration);
        self
    }

    /// Expires each entry this long after it was last stored or read.
    ///
    /// Reads do not wait for each other. One that races the deadline may keep alive an entry that
    /// another has just missed, and one that races a mirror's renewal may go uncounted.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tidecache::{Cache, ManualClock};
    ///
    /// let clock = ManualClock::new();
    /// let logins = Cache::builder().time_to_idle(Duration::from_secs(60)).clock(clock.clone()).build();
    /// logins.insert("cookie", 7);
    /// for _ in 0..3 {
    ///     clock.advance(Duration::from_secs(59));
    ///     assert_eq!(logins.get("cookie"), Some(7));
    /// }
    /// clock.advance(Duration::from_secs(60));
    /// assert_eq!(logins.get("cookie"), None);
    /// ```
    pub fn time_to_idle(mut self, duration: Duration) -> Self {
        self.time_rules.time_to_idle = nanos(duration);
        self
    }

    /// Gives each value a lifetime of its own when it is stored; `None` sets no limit. The time to
    /// live and the time to idle still apply, and the earliest deadline wins.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tidecache::{Cache, ManualClock};
    ///
    /// let clock = ManualClock::new();
    /// let records = Cache::builder()
    ///     .expire_after(|_, &(_, ttl): &([u8; 4], u64)| Some(Duration::from_secs(ttl)))
    ///     .clock(clock.clone())
    ///     .build();
    /// records.insert("brief.example", ([192, 0, 2, 1], 5));
    /// records.insert("steady.example", ([192, 0, 2, 2], 300));
    /// clock.advance(Duration::from_secs(10));
    /// assert_eq!(records.keys().collect::<Vec<_>>(), ["steady.example"]);
    /// ```
    pub fn expire_after(
        mut self,
        lifetime: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static,
    ) -> Self {
        self.appraiser.expire_after = Some(Box::new(lifetime));
        self
    }

    /// Shortens each lifetime by a random share of up to `fraction`, so that entries stored
    /// together do not expire together. It never lengthens one, and leaves the time to idle alone.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tidecache::{Cache, ManualClock};
    ///
    /// let ttl = Duration::from_secs(100);
    /// let cache = Cache::builder().time_to_live(ttl).jitter(0.1).clock(ManualClock::new()).build();
    /// cache.insert(1, "one");
    /// let left = cache.entry_info(&1).unwrap().expires_in.unwrap();
    /// assert!(Duration::from_secs(90) <= left && left <= ttl);
    /// ```
    ///
    /// # Panics
    ///
    /// Unless `fraction` is from 0 to 1.
    #[track_caller]
    pub fn jitter(mut self, fraction: f64) -> Self {
        assert!(
            (0.0..=1.0).contains(&fraction),
            "tidecache: jitter is {fraction}: choose a fraction from 0 to 1"
        );
        self.appraiser.jitter = fraction;
        self
    }

    /// Derives each value's tags, for [`invalidate_tag`](Cache::invalidate_tag), however it is
    /// stored.
    ///
    /// ```
    /// let orders = tidecache::Cache::builder()
    ///     .tagger(|_, &(customer, _): &(u32, &str)| [format!("customer:{customer}")])
    ///     .build();
    /// orders.get_with_blocking(1001, || (7, "rope"));
    /// orders.invalidate_tag("customer:7");
    /// assert_eq!(orders.get(&1001), None);
    /// ```
    pub fn tagger<T>(mut self, tagger: impl Fn(&K, &V) -> T + Send + Sync + 'static) -> Self
    where
        T: IntoIterator<Item: AsRef<str>>,
    {
        self.appraiser.tagger = Some(Box::new(move |key, value| collect_tags(tagger(key, value))));
        self
    }

    /// Hears exactly once of each value that leaves the cache.
    ///
    /// It runs on the thread whose call removed the value, after the locks are released and before
    /// that call returns. It may use the cache. If it panics, the call's other notices are still
    /// delivered, and the panic then reaches the caller.
    ///
    /// Notices for one key come in order when the calls that cause them do not overlap. If they
    /// overlap, so may their notices. Dropping the cache drops its values without notice: call
    /// [`invalidate_all`](Cache::invalidate_all) first to hear of them. A load that a write beat
    /// never entered the cache, and has no notice either.
    ///
    /// ```
    /// use tidecache::{Cache, RemovalCause};
    ///
    /// let (send, notices) = std::sync::mpsc::channel();
    /// let cache = Cache::builder()
    ///     .eviction_listener(move |key, value, cause| send.send((key, value, cause)).unwrap())
    ///     .build();
    /// cache.insert("tide", "low");
    /// cache.insert("tide", "high");
    /// assert_eq!(notices.try_recv(), Ok(("tide", "low", RemovalCause::Replaced)));
    /// ```
    pub fn eviction_listener(
        self,
        listener: impl Fn(K, V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        Self { listener: Some(Box::new(listener)), ..self }
    }

    /// Where the cache reads the time. The default is the system's monotonic clock.
    pub fn clock(self, clock: impl Clock) -> Self {
        Self { clock: Some(Box::new(clock)), ..self }
    }

    /// Keeps the counts that [`Cache::stats`] returns, and every entry's age.
    pub fn record_stats(mut self) -> Self {
        self.record_stats = true;
        self.time_rules.ages = true;
        self
    }

    /// Spawns a task that calls [`run_pending_tasks`](Cache::run_pending_tasks) at this interval,
    /// so that an idle cache also frees expired entries. The task ends when the cache is dropped.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tidecache::{Cache, TokioClock};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let second = Duration::from_secs(1);
    /// let cache = Cache::builder().time_to_live(second).reclaim_every(second).clock(TokioClock::new()).build();
    /// cache.insert(1, "one");
    /// tokio::time::sleep(3 * second).await;
    /// assert_eq!(cache.len(), 0);
    /// # }
    /// ```
    ///
    /// # Panics
    ///
    /// If `interval` is zero; and on building, outside a tokio runtime that has timers.
    #[cfg(feature = "tokio")]
    #[track_caller]
    pub fn reclaim_every(self, interval: Duration) -> Self {
        assert!(
            !interval.is_zero(),
            "tidecache: reclaim_every is zero: choose a longer interval, or leave it unset"
        );
        Self { reclaim_every: Some(interval), ..self }
    }

    /// Builds the cache with the default hasher.
    pub fn build(self) -> Cache<K, V> {
        self.build_with_hasher(RandomState::default())
    }

    /// Builds the cache with your hasher. Keys are always compared in full, so a poor one costs
    /// only speed and hit ratio.
    pub fn build_with_hasher<S>(self, hasher: S) -> Cache<K, V, S>
    where
        S: BuildHasher + Send + Sync + 'static,
    {
        let (weighted, mirrored) = (self.appraiser.weigher.is_some(), self.mirror.is_some());
        let count = self
            .shards
            .unwrap_or_else(|| default_shards(self.max_capacity, weighted, mirrored, cores()));
        let sampler = Sampler::new();
        let (switchboard, active) = Switchboard::new(self.policy, self.adaptive, &sampler);
        let read_path = match self.mirror {
            Some(_) => ReadPath::Mirrored,
            None if self.record_stats => ReadPath::Counted,
            None => ReadPath::Plain,
        };
        let timed = self.time_rules.need_clock() || self.appraiser.sets_lifetimes();
        let inner = Arc::new(Inner {
            shards: Shards::new(count, self.max_capacity, active, self.mirror),
            read_path,
            plain_writes: read_path == ReadPath::Plain
                && !timed
                && self.listener.is_none()
                && !self.appraiser.has_callbacks(),
            commons: Commons {
                budget: Budget::new(count),
                hit_mode: SharedHitMode::of(active),
                sampler,
                clock: self.clock.map_or_else(Timekeeper::system, Timekeeper::Custom),
                time_rules: self.time_rules,
                timed,
                tags: TagIndex::default(),
            },
            hasher,
            appraiser: self.appraiser,
            listener: self.listener,
            tally: self.record_stats.then(|| Tally::new(cores())),
            max_capacity: self.max_capacity.into(),
            resizing: Mutex::new(()),
            switchboard,
            #[cfg(feature = "tokio")]
            timer: std::sync::OnceLock::new(),
        });
        #[cfg(feature = "tokio")]
        if let Some(interval) = self.reclaim_every {
            inner.timer.get_or_init(|| super::timer::Timer::start(&inner, interval));
        }
        Cache { inner }
    }
}

impl<K, V> fmt::Debug for CacheBuilder<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder")
            .field("max_capacity", &self.max_capacity)
            .field("policy", &self.policy)
            .finish_non_exhaustive()
    }
}
