//! The weight, lifetime and tags that a value is stored with.

use std::time::Duration;

use super::Cache;
use crate::clock::{NEVER, Nanos, nanos};
use crate::shard::{Tag, Tags, Terms};

pub(super) type Callback<K, V, R> = Box<dyn Fn(&K, &V) -> R + Send + Sync>;

/// A lifetime and tags for one entry: see [`insert_with_options`](crate::Cache::insert_with_options)
/// and [`try_get_with_options`](crate::Cache::try_get_with_options).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct EntryOptions {
    time_to_live: Option<Nanos>,
    expire_within: Option<Nanos>,
    pub(crate) tags: Vec<Tag>,
}

impl EntryOptions {
    /// Options that change nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// The entry's lifetime, in place of the cache's `time_to_live` and `expire_after`.
    pub fn time_to_live(self, duration: Duration) -> Self {
        Self { time_to_live: Some(nanos(duration)), ..self }
    }

    /// A bound on whatever lifetime the entry would have: for a value that has already aged
    /// elsewhere.
    pub fn expire_within(self, duration: Duration) -> Self {
        Self { expire_within: Some(nanos(duration)), ..self }
    }

    /// Adds tags, by which [`invalidate_tag`](crate::Cache::invalidate_tag) finds the entry.
    pub fn tags(mut self, tags: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.tags.extend(collect_tags(tags));
        self
    }

    pub(crate) fn with_tags(tags: Vec<Tag>) -> Self {
        Self { tags, ..Self::default() }
    }
}

pub(super) fn collect_tags(tags: impl IntoIterator<Item: AsRef<str>>) -> Vec<Tag> {
    tags.into_iter().map(|tag| Tag::from(tag.as_ref())).collect()
}

impl<K, V, S> Cache<K, V, S> {
    /// The tags that the cache's [`tagger`](crate::CacheBuilder::tagger) gives such an entry, for
    /// keeping a copy of it elsewhere under the same tags. It stores nothing.
    ///
    /// ```
    /// let orders = tidecache::Cache::builder()
    ///     .tagger(|_: &u32, customer: &u32| [format!("customer:{customer}")])
    ///     .build();
    /// assert_eq!(orders.tags_for(&1001, &7), ["customer:7"]);
    /// ```
    pub fn tags_for(&self, key: &K, value: &V) -> Vec<String> {
        let tags = self.inner.appraiser.tagger.iter().flat_map(|tagger| tagger(key, value));
        tags.map(|tag| tag.to_string()).collect()
    }
}

/// The cache's rules and callbacks for new values.
pub(super) struct Appraiser<K, V> {
    pub(super) weigher: Option<Callback<K, V, u64>>,
    pub(super) expire_after: Option<Callback<K, V, Option<Duration>>>,
    pub(super) tagger: Option<Callback<K, V, Vec<Tag>>>,
    pub(super) time_to_live: Nanos,
    /// The largest share of a lifetime that chance takes off it.
    pub(super) jitter: f64,
}

impl<K, V> Appraiser<K, V> {
    pub(super) fn new() -> Self {
        Self { weigher: None, expire_after: None, tagger: None, time_to_live: NEVER, jitter: 0.0 }
    }

    pub(super) fn sets_lifetimes(&self) -> bool {
        self.time_to_live != NEVER || self.expire_after.is_some()
    }

    #[inline]
    pub(super) fn has_callbacks(&self) -> bool {
        self.weigher.is_some() || self.expire_after.is_some() || self.tagger.is_some()
    }

    /// The terms of any value, if they do not depend on it.
    #[inline]
    pub(super) fn fixed_terms(&self, options: &Option<EntryOptions>) -> Option<Terms> {
        let fixed = options.is_none() && !self.has_callbacks();
        fixed.then(|| Terms {
            weight: 1,
            time_to_live: self.jittered(self.time_to_live),
            tags: None,
        })
    }

    /// Runs the user's callbacks, so no lock may be held.
    #[inline]
    pub(super) fn terms(&self, key: &K, value: &V, options: Option<EntryOptions>) -> Terms {
        self.fixed_terms(&options)
            .unwrap_or_else(|| self.appraise(key, value, options.unwrap_or_default()))
    }

    fn appraise(&self, key: &K, value: &V, options: EntryOptions) -> Terms {
        let weight = self.weigher.as_ref().map_or(1, |weigh| weigh(key, value).max(1));
        let time_to_live = options.time_to_live.unwrap_or_else(|| {
            let own = self.expire_after.as_ref().and_then(|expire_after| expire_after(key, value));
            own.map_or(NEVER, nanos).min(self.time_to_live)
        });
        let time_to_live = self.jittered(time_to_live).min(options.expire_within.unwrap_or(NEVER));
        let derived = self.tagger.as_ref().map(|tagger| tagger(key, value)).unwrap_or_default();
        let tagged = !(options.tags.is_empty() && derived.is_empty());
        Terms {
            weight,
            time_to_live,
            tags: tagged.then(|| Box::new(Tags { given: options.tags, derived })),
        }
    }

    #[inline]
    fn jittered(&self, time_to_live: Nanos) -> Nanos {
        if time_to_live == NEVER || self.jitter == 0.0 {
            return time_to_live;
        }
        time_to_live.saturating_sub((time_to_live as f64 * self.jitter * fastrand::f64()) as Nanos)
    }
}
