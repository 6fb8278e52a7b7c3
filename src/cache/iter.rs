//! Iteration, one lock hold an item.

use std::hash::{BuildHasher, Hash};

use super::Cache;

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Clones of the entries, in no particular order and counting no hits.
    ///
    /// No lock is held between items, so the loop may use the cache. An entry that is present
    /// throughout comes exactly once; one that comes or goes meanwhile may or may not.
    ///
    /// ```
    /// let cache = tidecache::Cache::new(100);
    /// cache.insert(1, "one");
    /// cache.insert(2, "two");
    /// let mut entries: Vec<_> = cache.iter().collect();
    /// entries.sort();
    /// assert_eq!(entries, [(1, "one"), (2, "two")]);
    /// ```
    pub fn iter(&self) -> impl Iterator<Item = (K, V)>
    where
        K: Clone,
    {
        self.scan(|key, value, (key_copy, value_copy): &mut (Option<K>, Option<V>)| {
            *key_copy = Some(key.clone());
            *value_copy = Some(value.clone());
        })
        .filter_map(|(key, value)| key.zip(value))
    }

    /// The keys of [`iter`](Self::iter).
    pub fn keys(&self) -> impl Iterator<Item = K>
    where
        K: Clone,
    {
        self.scan(|key, _, copy: &mut Option<K>| *copy = Some(key.clone())).flatten()
    }

    /// The values of [`iter`](Self::iter).
    pub fn values(&self) -> impl Iterator<Item = V> {
        self.scan(|_, value, copy: &mut Option<V>| *copy = Some(value.clone())).flatten()
    }

    /// `copy` fills an item that lives outside the lock, where a panic midway then drops it.
    fn scan<T: Default>(&self, copy: impl Fn(&K, &V, &mut T)) -> impl Iterator<Item = T> {
        let mut shards = self.inner.shards.all_made();
        let (mut shard, mut cursor) = (shards.next(), 0);
        std::iter::from_fn(move || {
            let mut item = T::default();
            let mut look = |key: &K, value: &V| copy(key, value, &mut item);
            while !shard?.scan(&self.inner.commons, &mut cursor, &mut look) {
                (shard, cursor) = (shards.next(), 0);
            }
            Some(item)
        })
    }
}
