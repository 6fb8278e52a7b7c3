//! Atomic read-modify-write of one key.

use std::hash::{BuildHasher, Hash};

use hashbrown::Equivalent;

use super::{Cache, EntryOptions, Inner};
use crate::clock::NEVER;
use crate::shard::{Observed, Shard, Ticket};

/// What [`Cache::compute`] is to do with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op<V> {
    /// Leave it as it is. A load in flight goes on.
    Keep,
    /// Store this value.
    Put(V),
    /// Remove it.
    Remove,
}

/// The key's value on either side of a [`Cache::compute`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Computed<V> {
    /// The value that the decision was made on.
    pub old: Option<V>,
    /// The value that the decision left.
    pub new: Option<V>,
}

/// Ends a watch that no write used up.
struct Watch<'a, K, V, S> {
    cache: &'a Inner<K, V, S>,
    shard: &'a Shard<K, V>,
    ticket: Option<Ticket>,
}

impl<K, V, S> Drop for Watch<'_, K, V, S> {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            self.cache.clean_up(self.shard, |writer| writer.unwatch(ticket));
        }
    }
}

impl<K, V: Clone, S> Inner<K, V, S> {
    fn observe<'a, Q>(
        &'a self,
        shard: &'a Shard<K, V>,
        hash: u32,
        key: &Q,
    ) -> (Watch<'a, K, V, S>, Option<Observed<V>>)
    where
        Q: Equivalent<K> + ?Sized,
    {
        let observed = self.write(shard, |writer| writer.observe(hash, key));
        (Watch { cache: self, shard, ticket: observed.as_ref().map(|it| it.watch) }, observed)
    }
}

impl<K: Eq, V, S> Watch<'_, K, V, S> {
    /// Removes the key, unless it has changed. Returns whether it had not.
    fn erase<Q: Equivalent<K> + ?Sized>(mut self, hash: u32, key: &Q) -> bool {
        let mut sequel = self.cache.sequel();
        let mut writer = sequel.lock(self.shard);
        let unchanged = writer.is_unchanged(hash, key, self.ticket);
        if unchanged {
            writer.erase(hash, key);
            self.ticket = None;
        }
        unchanged
    }
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Reads the key's value, and keeps, replaces or removes it, in one atomic step. A put or a
    /// removal beats a load in flight, as [`insert`](Self::insert) does.
    ///
    /// `decide` runs outside every lock, so it may take its time and use the cache. If the key is
    /// written meanwhile it runs again on the new value: it should have no side effect, and must
    /// not itself write this key.
    ///
    /// A put keeps the tags that the entry was given. It starts a new lifetime if the cache has a
    /// `time_to_live` or `expire_after`, and otherwise keeps the entry's deadline.
    ///
    /// ```
    /// use tidecache::{Cache, Op};
    ///
    /// let visits = Cache::new(100);
    /// std::thread::scope(|scope| {
    ///     for _ in 0..4 {
    ///         scope.spawn(|| visits.compute("/home", |n| Op::Put(n.map_or(1, |n| n + 1))));
    ///     }
    /// });
    /// assert_eq!(visits.get("/home"), Some(4));
    /// ```
    pub fn compute(&self, key: K, mut decide: impl FnMut(Option<&V>) -> Op<V>) -> Computed<V> {
        let inner = &*self.inner;
        let (shard, hash) = inner.locate(&key);
        loop {
            let (mut watch, observed) = inner.observe(shard, hash, &key);
            let (old, tags, deadline) = match observed {
                Some(Observed { value, given_tags, deadline, .. }) => {
                    (Some(value), given_tags, deadline)
                }
                None => (None, Vec::new(), NEVER),
            };
            let new = match decide(old.as_ref()) {
                Op::Keep => {
                    // Before the result exists, which Rust would leak if one of these panicked.
                    drop((watch, key));
                    return Computed { new: old.clone(), old };
                }
                Op::Remove => {
                    if watch.erase(hash, &key) {
                        drop(key);
                        return Computed { old, new: None };
                    }
                    continue;
                }
                Op::Put(new) => new,
            };
            let mut terms = inner.appraiser.terms(&key, &new, Some(EntryOptions::with_tags(tags)));
            let stored = new.clone();
            let mut sequel = inner.sequel();
            let mut writer = sequel.lock(shard);
            if !writer.is_unchanged(hash, &key, watch.ticket) {
                continue;
            }
            if deadline != NEVER && !inner.appraiser.sets_lifetimes() {
                terms.time_to_live = deadline.saturating_sub(writer.read_clock());
            }
            writer.supersede(hash, &key);
            let occupied = writer.find(hash, &key);
            writer.put(occupied, hash, key, stored, terms);
            watch.ticket = None;
            drop(writer);
            drop(sequel);
            return Computed { old, new: Some(new) };
        }
    }

    /// Stores the value unless the key has one, which it then returns.
    ///
    /// ```
    /// let owners = tidecache::Cache::new(100);
    /// assert_eq!(owners.insert_if_absent("job", "first"), None);
    /// assert_eq!(owners.insert_if_absent("job", "second"), Some("first"));
    /// ```
    pub fn insert_if_absent(&self, key: K, value: V) -> Option<V> {
        let decide =
            |old: Option<&V>| if old.is_some() { Op::Keep } else { Op::Put(value.clone()) };
        let Computed { old, new } = self.compute(key, decide);
        drop((new, value));
        old
    }

    /// Removes and returns the key's value if `condition` holds for it. Like the closure of
    /// [`compute`](Self::compute), `condition` runs outside every lock, and perhaps more than once.
    ///
    /// ```
    /// let owners = tidecache::Cache::new(100);
    /// owners.insert("job", "first");
    /// assert_eq!(owners.remove_if("job", |&owner| owner == "second"), None);
    /// assert_eq!(owners.remove_if("job", |&owner| owner == "first"), Some("first"));
    /// ```
    pub fn remove_if<Q>(&self, key: &Q, mut condition: impl FnMut(&V) -> bool) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let (shard, hash) = self.inner.locate(key);
        loop {
            let (watch, observed) = self.inner.observe(shard, hash, key);
            let value = observed.map(|observed| observed.value).filter(&mut condition)?;
            if watch.erase(hash, key) {
                return Some(value);
            }
        }
    }
}
