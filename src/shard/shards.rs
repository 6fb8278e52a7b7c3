//! A cache's shards, each made when a key first needs it.
//!
//! Writers meet less often the more shards there are, and an empty cache should stay small.

use std::ops::Index;

use super::Shard;
use super::mirror::Mirror;
use super::windows::{Window, Windows};
use crate::policy::Policy;
use crate::store::CopyEntry;
use crate::sync::{Mutex, OnceLock};

type Place<K, V> = OnceLock<Box<Shard<K, V>>>;

pub(crate) struct Shards<K, V> {
    shards: Box<[Place<K, V>]>,
    pub(super) windows: Windows<K, V>,
    /// Held while a shard is made.
    making: Mutex<()>,
    /// As the cache was built. Whoever changes one of these first makes every shard.
    max_capacity: u64,
    policy: Policy,
    mirror: Option<CopyEntry<K, V>>,
}

impl<K, V> Shards<K, V> {
    pub(crate) fn new(
        count: usize,
        max_capacity: u64,
        policy: Policy,
        mirror: Option<CopyEntry<K, V>>,
    ) -> Self {
        let shards = (0..count).map(|_| OnceLock::new()).collect();
        let windows = (0..mirror.map_or(0, |_| count)).map(|_| Window::new()).collect();
        Self { shards, windows, making: Mutex::new(()), max_capacity, policy, mirror }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.shards.len()
    }

    /// A shard that has not been made holds no entry and no load.
    #[inline]
    pub(crate) fn made(&self, index: usize) -> Option<&Shard<K, V>> {
        self.shards.get(index)?.get().map(Box::as_ref)
    }

    /// A shard that this skips is made after the call, so its loads see whatever the caller did
    /// before, such as changing their source.
    pub(crate) fn all_made(&self) -> impl Iterator<Item = &Shard<K, V>> {
        drop(self.making.lock());
        (0..self.len()).filter_map(|index| self.made(index))
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Shard<K, V>> {
        (0..self.len()).map(|index| &self[index])
    }

    #[cold]
    fn make(&self, index: usize) -> &Shard<K, V> {
        let _making = self.making.lock();
        self.shards[index].get_or_init(|| {
            let mirror = self.mirror.map(|copy| Mirror::new(self.windows.clone(), index, copy));
            Box::new(Shard::new(index, self.len(), self.max_capacity, self.policy, mirror))
        })
    }
}

impl<K, V> Index<usize> for Shards<K, V> {
    type Output = Shard<K, V>;

    #[inline]
    fn index(&self, index: usize) -> &Shard<K, V> {
        self.made(index).unwrap_or_else(|| self.make(index))
    }
}
