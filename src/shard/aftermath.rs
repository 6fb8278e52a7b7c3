//! What a write leaves to be done once its lock is released.

use std::any::Any;
use std::task::Waker;

use super::flights::{Flight, Outcome};
use crate::store::Snapshot;
use crate::sync::Arc;

/// Why a value left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// It was removed or invalidated.
    Explicit,
    /// Its key was given another value.
    Replaced,
    /// Its time was up, whatever then found it.
    Expired,
    /// It was evicted to make room, or outweighed the whole cache.
    Size,
}

impl RemovalCause {
    /// Whether the cache, rather than a caller, decided on the removal.
    pub fn was_evicted(&self) -> bool {
        matches!(self, Self::Expired | Self::Size)
    }
}

pub(crate) struct Removal<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) cause: RemovalCause,
}

/// Something whose `Drop` may run user code.
#[expect(dead_code, reason = "the fields are held only to be dropped later")]
pub(crate) enum Litter<K, V> {
    Key(K),
    Flight(Flight<K>),
    Outcome(Outcome<V>),
    Snapshot(Arc<Snapshot<K, V>>),
    Waker(Waker),
}

/// The usual write evicts at most one entry, and allocates nothing here.
pub(crate) struct Aftermath<K, V> {
    pub(crate) first_removal: Option<Removal<K, V>>,
    pub(crate) more: Option<Box<More<K, V>>>,
}

pub(crate) struct More<K, V> {
    pub(crate) removals: Vec<Removal<K, V>>,
    pub(crate) wakers: Vec<Waker>,
    pub(crate) litter: Vec<Litter<K, V>>,
    /// The shard that took more than it was granted.
    pub(crate) debtor: Option<usize>,
    /// The clock's panic, from a write that had to finish all the same.
    pub(crate) panic: Option<Box<dyn Any + Send>>,
    /// Whether the sampler called for the tuner.
    pub(crate) tune: bool,
    /// The hash of the key that was stored.
    pub(crate) written: Option<u32>,
    /// Whether the tag index is due to shrink.
    pub(crate) shrink_tags: bool,
}

impl<K, V> Aftermath<K, V> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { first_removal: None, more: None }
    }

    #[inline]
    pub(super) fn removed(&mut self, key: K, value: V, cause: RemovalCause) {
        let removal = Removal { key, value, cause };
        match &mut self.first_removal {
            none @ None => *none = Some(removal),
            Some(_) => self.more().removals.push(removal),
        }
    }

    pub(super) fn wake(&mut self, waker: Option<Waker>) {
        self.more().wakers.extend(waker);
    }

    pub(super) fn discard(&mut self, litter: Litter<K, V>) {
        self.more().litter.push(litter);
    }

    #[cold]
    pub(super) fn more(&mut self) -> &mut More<K, V> {
        self.more.get_or_insert_default()
    }
}

impl<K, V> Default for More<K, V> {
    fn default() -> Self {
        Self {
            removals: Vec::new(),
            wakers: Vec::new(),
            litter: Vec::new(),
            debtor: None,
            panic: None,
            tune: false,
            written: None,
            shrink_tags: false,
        }
    }
}
