//! Statistics, striped by thread so that a hit writes nothing cache-wide.

use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::{Cache, Inner};
use crate::clock::Nanos;
use crate::shard::RemovalCause;
use crate::sync::{Arc, Mutex, Ordering, hint};

/// What a cache has done since it was built: see [`Cache::stats`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Lookups that found a value.
    pub hits: u64,
    /// Lookups that found none, whether or not they went on to load.
    pub misses: u64,
    /// Loads that ended, well or badly. A bulk load counts once for each key.
    pub loads: u64,
    /// Misses that were answered by another caller's load.
    pub shared_loads: u64,
    /// Of `loads`, those that gave no value: an error, `None`, a panic or a cancellation.
    pub load_failures: u64,
    /// The sum of the durations of `loads`.
    pub load_time: Duration,
    removals: [u64; CAUSES],
}

impl Stats {
    /// Hits as a share of all lookups, from 0 to 1. It is 0 before the first.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits as f64 + self.misses as f64).max(1.0)
    }

    /// How many values left for this cause.
    pub fn removals(&self, cause: RemovalCause) -> u64 {
        self.removals[cause as usize]
    }
}

const CAUSES: usize = RemovalCause::Size as usize + 1;
/// Each stripe takes 128 bytes. Threads beyond this many share them.
const MAX_STRIPES: usize = 64;

#[derive(Default)]
struct Stripe {
    hits: hint::AtomicU64,
    misses: hint::AtomicU64,
    loads: hint::AtomicU64,
    shared_loads: hint::AtomicU64,
    load_failures: hint::AtomicU64,
    /// Whole seconds, and the nanoseconds over. Thousands of loads at once would fill a single
    /// count of nanoseconds within weeks.
    load_time: [hint::AtomicU64; 2],
    removals: [hint::AtomicU64; CAUSES],
}

type SharedCount = Arc<CachePadded<hint::AtomicU64>>;

/// A count with one writer, who therefore needs no read-modify-write.
pub(super) struct PrivateCount {
    count: SharedCount,
    pool: Arc<Mutex<CountPool>>,
}

/// Counts outlive their readers, and are handed to the next.
#[derive(Default)]
struct CountPool {
    all: Vec<SharedCount>,
    idle: Vec<SharedCount>,
}

impl PrivateCount {
    #[inline]
    pub(super) fn increment(&self) {
        self.count.store(self.count.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
    }
}

impl Drop for PrivateCount {
    fn drop(&mut self) {
        self.pool.lock().idle.push(self.count.clone());
    }
}

pub(crate) struct Tally {
    stripes: Box<[CachePadded<Stripe>]>,
    reader_hits: Arc<Mutex<CountPool>>,
}

impl Tally {
    pub(super) fn new(cores: usize) -> Self {
        let stripes = (cores * 4).next_power_of_two().min(MAX_STRIPES);
        Self {
            stripes: (0..stripes).map(|_| CachePadded::default()).collect(),
            reader_hits: Arc::default(),
        }
    }

    pub(super) fn private_hits(&self) -> PrivateCount {
        let mut pool = self.reader_hits.lock();
        let count = pool.idle.pop().unwrap_or_else(|| pool.all.push_mut(Arc::default()).clone());
        PrivateCount { count, pool: self.reader_hits.clone() }
    }

    #[inline]
    fn stripe(&self) -> &Stripe {
        static THREADS: hint::AtomicUsize = hint::AtomicUsize::new(0);
        std::thread_local!(static THREAD: usize = THREADS.fetch_add(1, Ordering::Relaxed));
        &self.stripes[THREAD.with(|thread| *thread) & (self.stripes.len() - 1)]
    }

    #[inline]
    fn add_one(&self, counter: impl FnOnce(&Stripe) -> &hint::AtomicU64) {
        counter(self.stripe()).fetch_add(1, Ordering::Relaxed);
    }

    fn sum(&self, counter: impl Fn(&Stripe) -> &hint::AtomicU64) -> u64 {
        let counts = self.stripes.iter().map(|stripe| counter(stripe).load(Ordering::Relaxed));
        counts.fold(0, u64::saturating_add)
    }
}

impl<K, V, S> Inner<K, V, S> {
    #[inline]
    pub(crate) fn count_lookup(&self, hit: bool) {
        if let Some(tally) = &self.tally {
            tally.add_one(|stripe| if hit { &stripe.hits } else { &stripe.misses });
        }
    }

    #[inline]
    pub(super) fn count_removal(&self, cause: RemovalCause) {
        if let Some(tally) = &self.tally {
            tally.add_one(|stripe| &stripe.removals[cause as usize]);
        }
    }

    pub(super) fn count_shared_load(&self) {
        if let Some(tally) = &self.tally {
            tally.add_one(|stripe| &stripe.shared_loads);
        }
    }

    /// The moment to pass to [`count_load`](Self::count_load).
    #[inline]
    pub(super) fn load_start(&self) -> Nanos {
        if self.tally.is_some() { self.commons.clock.now() } else { 0 }
    }

    /// With statistics on, every write knows the time: `end` is that of the load's last.
    #[inline]
    pub(super) fn count_load(&self, start: Nanos, end: Nanos, succeeded: bool) {
        if let Some(tally) = &self.tally {
            tally.add_load(Duration::from_nanos(end.saturating_sub(start)), succeeded);
        }
    }
}

impl Tally {
    fn add_load(&self, time: Duration, succeeded: bool) {
        let stripe = self.stripe();
        stripe.loads.fetch_add(1, Ordering::Relaxed);
        stripe.load_failures.fetch_add(u64::from(!succeeded), Ordering::Relaxed);
        let [seconds, nanos] = &stripe.load_time;
        seconds.fetch_add(time.as_secs(), Ordering::Relaxed);
        nanos.fetch_add(time.subsec_nanos().into(), Ordering::Relaxed);
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// The counts so far: all zero unless the cache was built with
    /// [`record_stats`](crate::CacheBuilder::record_stats). Each is exact, but they are not read at
    /// one instant.
    ///
    /// ```
    /// let cache = tidecache::Cache::builder().record_stats().build();
    /// cache.get_with_blocking("tide", || 4);
    /// cache.get("tide");
    /// let stats = cache.stats();
    /// assert_eq!((stats.hits, stats.misses, stats.loads), (1, 1, 1));
    /// assert_eq!(stats.hit_ratio(), 0.5);
    /// ```
    pub fn stats(&self) -> Stats {
        let Some(tally) = &self.inner.tally else { return Stats::default() };
        let reader_hits: u64 =
            tally.reader_hits.lock().all.iter().map(|count| count.load(Ordering::Relaxed)).sum();
        let load_time = Duration::from_secs(tally.sum(|stripe| &stripe.load_time[0]))
            .saturating_add(Duration::from_nanos(tally.sum(|stripe| &stripe.load_time[1])));
        Stats {
            hits: tally.sum(|stripe| &stripe.hits) + reader_hits,
            misses: tally.sum(|stripe| &stripe.misses),
            loads: tally.sum(|stripe| &stripe.loads),
            shared_loads: tally.sum(|stripe| &stripe.shared_loads),
            load_failures: tally.sum(|stripe| &stripe.load_failures),
            load_time,
            removals: std::array::from_fn(|cause| tally.sum(|stripe| &stripe.removals[cause])),
        }
    }
}
