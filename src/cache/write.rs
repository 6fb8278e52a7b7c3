//! Inserting, removing and maintenance.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use hashbrown::Equivalent;

use super::sequel::Sequel;
use super::{Cache, EntryOptions, Inner};
use crate::clock::NEVER;
use crate::shard::{Tag, Writer};
use crate::store::Snapshot;
use crate::sync::Ordering;

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Stores a value, and returns the one that it replaces. A load of the key that is in flight
    /// will not store its result.
    ///
    /// It evicts as needed, but never its own value. A value that outweighs the whole cache is not
    /// stored: the key's old value goes, and the listener gets the new one as
    /// [`Size`](crate::RemovalCause::Size).
    ///
    /// ```
    /// let cache = tidecache::Cache::new(100);
    /// assert_eq!(cache.insert("tide", "low"), None);
    /// assert_eq!(cache.insert("tide", "high"), Some("low"));
    /// ```
    #[inline(never)]
    pub fn insert(&self, key: K, value: V) -> Option<V> {
        let inner = &*self.inner;
        if !inner.plain_writes {
            return self.store(key, value, None);
        }
        let (shard, hash) = inner.locate(&key);
        match shard.try_insert(&inner.commons, hash, key, value) {
            Ok(taken) => inner.finish_shortcut(taken, hash),
            Err((key, value)) => self.store(key, value, None),
        }
    }

    /// [`insert`](Self::insert) with a lifetime of its own, in place of the cache's `time_to_live`
    /// and `expire_after`. The time to idle and jitter still apply.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tidecache::{Cache, ManualClock};
    ///
    /// let clock = ManualClock::new();
    /// let cache = Cache::builder().clock(clock.clone()).build();
    /// cache.insert_with_ttl("code", 1234, Duration::from_secs(30));
    /// clock.advance(Duration::from_secs(30));
    /// assert_eq!(cache.get("code"), None);
    /// ```
    pub fn insert_with_ttl(&self, key: K, value: V, time_to_live: Duration) -> Option<V> {
        self.insert_with_options(key, value, EntryOptions::new().time_to_live(time_to_live))
    }

    /// [`insert`](Self::insert) with tags for [`invalidate_tag`](Self::invalidate_tag). Tags belong
    /// to the value: a later insert replaces them too.
    pub fn insert_with_tags(
        &self,
        key: K,
        value: V,
        tags: impl IntoIterator<Item: AsRef<str>>,
    ) -> Option<V> {
        self.insert_with_options(key, value, EntryOptions::new().tags(tags))
    }

    /// [`insert`](Self::insert) with a lifetime, tags or both.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tidecache::{Cache, EntryOptions};
    ///
    /// let cache = Cache::new(100);
    /// let options = EntryOptions::new().time_to_live(Duration::from_secs(60)).tags(["user:7"]);
    /// cache.insert_with_options("/inbox", "3 unread", options);
    /// assert_eq!(cache.get("/inbox"), Some("3 unread"));
    /// ```
    pub fn insert_with_options(&self, key: K, value: V, options: EntryOptions) -> Option<V> {
        self.store(key, value, Some(options))
    }

    #[inline(never)]
    fn store(&self, key: K, value: V, options: Option<EntryOptions>) -> Option<V> {
        let inner = &*self.inner;
        let (shard, hash) = inner.locate(&key);
        let terms = inner.appraiser.terms(&key, &value, options);
        let mut sequel = inner.sequel();
        {
            let mut writer = sequel.lock(shard);
            if terms.time_to_live != NEVER {
                writer.read_clock();
            }
            writer.supersede(hash, &key);
            let occupied = writer.find(hash, &key);
            writer.put(occupied, hash, key, value, terms);
        }
        sequel.finish_with_old_value()
    }

    /// Removes the key and returns its value. A load of the key that is in flight will not store
    /// its result.
    ///
    /// ```
    /// let cache = tidecache::Cache::new(100);
    /// cache.insert(1, "one");
    /// assert_eq!(cache.remove(&1), Some("one"));
    /// assert_eq!(cache.remove(&1), None);
    /// ```
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.erase(key).finish_with_old_value()
    }

    /// [`remove`](Self::remove) without the value. Call it after changing the source: once it
    /// returns, no load that began earlier stores its result, and no new caller receives it.
    ///
    /// ```
    /// let cache = tidecache::Cache::new(100);
    /// let row = cache.get_with_blocking(1, || {
    ///     cache.invalidate(&1); // The row changes while the query runs.
    ///     "old row"
    /// });
    /// assert_eq!(row, "old row");
    /// assert_eq!(cache.get(&1), None);
    /// ```
    pub fn invalidate<Q>(&self, key: &Q)
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.erase(key).finish();
    }

    fn erase<Q>(&self, key: &Q) -> Sequel<'_, K, V, S>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let (shard, hash) = self.inner.locate(key);
        let mut sequel = self.inner.sequel();
        sequel.lock(shard).erase(hash, key);
        sequel
    }

    /// Removes every entry, and beats every load in flight. It takes the shards in turn, so a
    /// write that races it may stay.
    ///
    /// ```
    /// let cache = tidecache::Cache::new(100);
    /// cache.insert(1, "one");
    /// cache.invalidate_all();
    /// assert!(cache.is_empty());
    /// ```
    pub fn invalidate_all(&self) {
        self.inner.write_all(|writer| writer.clear());
    }

    /// Removes the entries for which `keep` returns false, and beats every load in flight.
    ///
    /// `keep` runs under a shard's lock, so it must not use the cache.
    ///
    /// ```
    /// let cache = tidecache::Cache::new(100);
    /// cache.insert("ebb", 1);
    /// cache.insert("flood", 2);
    /// cache.retain(|_, &level| level > 1);
    /// assert_eq!(cache.keys().collect::<Vec<_>>(), ["flood"]);
    /// ```
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.inner.write_all(|writer| writer.retain(&mut keep));
    }

    /// Removes every entry that has the tag. A load in flight will not store a result that turns
    /// out to have it, and a caller who arrives afterwards will not receive one.
    ///
    /// Tags come from [`insert_with_tags`](Self::insert_with_tags), from [`EntryOptions`] and from
    /// the cache's [`tagger`](crate::CacheBuilder::tagger).
    ///
    /// ```
    /// let cache = tidecache::Cache::new(100);
    /// cache.insert_with_tags("/profile/7", "Ada", ["user:7"]);
    /// cache.insert_with_tags("/team/1", "Ada, Grace", ["user:7", "user:8"]);
    /// cache.insert_with_tags("/profile/8", "Grace", ["user:8"]);
    /// cache.invalidate_tag("user:7");
    /// assert_eq!(cache.keys().collect::<Vec<_>>(), ["/profile/8"]);
    /// ```
    pub fn invalidate_tag(&self, tag: &str) {
        let (inner, tag) = (&*self.inner, Tag::from(tag));
        // Loads first: one that commits before its shard is reached is then in the index.
        inner.write_all(|writer| writer.bar_tag(&tag));
        let mut sequel = inner.sequel();
        for places in inner.commons.tags.places_of(&tag).chunk_by(|a, b| a.0 == b.0) {
            let mut writer = sequel.lock(&inner.shards[places[0].0 as usize]);
            places.iter().for_each(|&(_, slot)| writer.remove_tagged(slot, &tag));
        }
    }

    /// Sets the capacity, evicts down to it, and returns how many entries went.
    ///
    /// The number of [shards](crate::CacheBuilder::shards) stays as it was built. Evicted keys and
    /// values are dropped, but the tables keep their size, for the cache to grow into again.
    ///
    /// ```
    /// let cache = tidecache::Cache::new(100);
    /// for n in 0..100 {
    ///     cache.insert(n, n);
    /// }
    /// assert_eq!(cache.resize(40), 60);
    /// assert_eq!((cache.len(), cache.max_capacity()), (40, 40));
    /// ```
    pub fn resize(&self, max_capacity: u64) -> usize {
        let inner = &*self.inner;
        let mut sequel = inner.sequel();
        let resizing = inner.resizing.lock();
        inner.max_capacity.store(max_capacity, Ordering::Relaxed);
        for shard in inner.shards.all() {
            sequel.lock_regardless(shard).set_max_capacity(max_capacity);
        }
        drop(resizing);
        let mut evicted = 0;
        // A later resize takes over the goal.
        while let excess @ 1.. = self.weighted_size().saturating_sub(self.max_capacity()) {
            evicted += sequel.shed_from_fullest(None, excess);
        }
        sequel.finish();
        // A sample that suited the old size may hold none of the keys that come now.
        inner.tune(None);
        evicted
    }

    /// Does now what later writes would: applies queued hits to the policy, reclaims every expired
    /// entry, and drops the mirror's dead copies. Nothing depends on your calling it.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tidecache::{Cache, ManualClock};
    ///
    /// let clock = ManualClock::new();
    /// let cache = Cache::builder().clock(clock.clone()).build();
    /// cache.insert_with_ttl(1, "one", Duration::from_secs(1));
    /// clock.advance(Duration::from_secs(1));
    /// cache.run_pending_tasks();
    /// assert_eq!(cache.len(), 0);
    /// ```
    pub fn run_pending_tasks(&self) {
        self.inner.run_pending_tasks();
    }
}

impl<K, V, S> Inner<K, V, S> {
    /// Writes each shard in turn. Callbacks wait for the last, so that one that panics cannot
    /// leave the write half done.
    fn write_all(&self, mut write: impl FnMut(&mut Writer<'_, K, V>)) {
        let mut sequel = self.sequel();
        for shard in self.shards.all_made() {
            write(&mut sequel.lock(shard));
        }
    }

    pub(super) fn run_pending_tasks(&self) {
        let mut draft = Snapshot::new();
        self.write_all(|writer| writer.run_pending_tasks(&mut draft));
        self.tune(None);
    }
}
