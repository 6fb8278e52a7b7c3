//! Statistics for the `metrics` crate.

use metrics::{counter, gauge};

use super::Cache;
use crate::shard::RemovalCause;

impl<K, V, S> Cache<K, V, S> {
    /// Copies the [statistics](Self::stats) and sizes to the current `metrics` recorder, with the
    /// label `cache="name"`. Call it before each scrape or on a timer: hits then pay nothing for
    /// the export.
    ///
    /// | Counters | Gauges |
    /// |---|---|
    /// | `tidecache_hits_total`, `tidecache_misses_total` | `tidecache_entries` |
    /// | `tidecache_loads_total`, `tidecache_shared_loads_total` | `tidecache_weight` |
    /// | `tidecache_load_failures_total`, `tidecache_load_microseconds_total` | `tidecache_max_capacity` |
    /// | `tidecache_removals_total`, with `cause`: `explicit`, `replaced`, `expired`, `size` | |
    ///
    /// ```
    /// let users = tidecache::Cache::<u64, String>::builder().record_stats().build();
    /// users.export_metrics("users");
    /// ```
    pub fn export_metrics(&self, name: &str) {
        let stats = self.stats();
        let load_time = u64::try_from(stats.load_time.as_micros()).unwrap_or(u64::MAX);
        for (metric, count) in [
            ("tidecache_hits_total", stats.hits),
            ("tidecache_misses_total", stats.misses),
            ("tidecache_loads_total", stats.loads),
            ("tidecache_shared_loads_total", stats.shared_loads),
            ("tidecache_load_failures_total", stats.load_failures),
            ("tidecache_load_microseconds_total", load_time),
        ] {
            counter!(metric, "cache" => name.to_owned()).absolute(count);
        }
        for (label, cause) in [
            ("explicit", RemovalCause::Explicit),
            ("replaced", RemovalCause::Replaced),
            ("expired", RemovalCause::Expired),
            ("size", RemovalCause::Size),
        ] {
            counter!("tidecache_removals_total", "cache" => name.to_owned(), "cause" => label)
                .absolute(stats.removals(cause));
        }
        for (metric, level) in [
            ("tidecache_entries", self.len() as u64),
            ("tidecache_weight", self.weighted_size()),
            ("tidecache_max_capacity", self.max_capacity()),
        ] {
            gauge!(metric, "cache" => name.to_owned()).set(level as f64);
        }
    }
}
