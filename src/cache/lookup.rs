//! The way of a hit, which depends on whether there is a mirror to try or statistics to keep.

use std::hash::{BuildHasher, Hash};

use hashbrown::Equivalent;

use super::Inner;
use crate::hash::KeyHash;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ReadPath {
    Plain,
    Counted,
    Mirrored,
}

/// Whether a lookup that finds nothing is to be counted.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Miss {
    Final,
    /// The caller looks again under the lock, and counts that.
    Provisional,
}

impl<K, V: Clone, S: BuildHasher> Inner<K, V, S> {
    /// Returns the key's value and counts a hit. `on_due` is called, under the shard's lock, if it is
    /// time for a refresh.
    #[inline(always)]
    pub(crate) fn get<Q>(&self, key: &Q, miss: Miss, on_due: impl FnOnce()) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        match self.read_path {
            ReadPath::Plain => self.get_plain(key, on_due),
            ReadPath::Counted => self.get_counted(key, miss, on_due),
            ReadPath::Mirrored => self.get_mirrored(key, miss, on_due),
        }
    }

    /// Small enough to inline, which lets the processor overlap one lookup's waits with the next's.
    #[inline(always)]
    fn get_plain<Q>(&self, key: &Q, on_due: impl FnOnce()) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = KeyHash::of(key, &self.hasher);
        let shard = self.shards.made(hash.shard(self.shards.len()))?;
        shard.get_locked(&self.commons, hash.local(), key, on_due)
    }

    #[inline(never)]
    fn get_counted<Q>(&self, key: &Q, miss: Miss, on_due: impl FnOnce()) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.counted(self.get_plain(key, on_due), miss)
    }

    #[inline(always)]
    fn get_mirrored<Q>(&self, key: &Q, miss: Miss, on_due: impl FnOnce()) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = KeyHash::of(key, &self.hasher);
        match self.shards.get_mirrored(&self.commons, hash, key) {
            hit @ Some(_) => self.counted(hit, miss),
            None => self.get_past_mirror(hash, key, miss, on_due),
        }
    }

    /// The rest of a lookup that the mirror, if there is one, could not answer.
    #[inline(never)]
    pub(super) fn get_past_mirror<Q: Equivalent<K> + ?Sized>(
        &self,
        hash: KeyHash,
        key: &Q,
        miss: Miss,
        on_due: impl FnOnce(),
    ) -> Option<V> {
        let shard = self.shards.made(hash.shard(self.shards.len()));
        let value =
            shard.and_then(|it| it.get_past_mirror(&self.commons, hash.local(), key, on_due));
        self.counted(value, miss)
    }

    #[inline(always)]
    fn counted(&self, value: Option<V>, miss: Miss) -> Option<V> {
        if value.is_some() || miss == Miss::Final {
            self.count_lookup(value.is_some());
        }
        value
    }
}
