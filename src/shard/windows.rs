//! Lock-free reads. Each shard shows its snapshot in a window, and the windows stand side by side,
//! so that a mirror hit touches nothing of the shard itself.

use hashbrown::Equivalent;

use super::{Commons, Shards};
use crate::column::Slot;
use crate::hash::KeyHash;
use crate::store::Snapshot;
use crate::sync::{Arc, ArcSwapOption, Ordering, hint};

/// A reader's own hold on a shard's snapshot.
pub(crate) type Pinned<K, V> = Option<Arc<Snapshot<K, V>>>;

/// One for each shard of a mirrored cache, and none otherwise.
pub(super) type Windows<K, V> = Arc<[Window<K, V>]>;

pub(super) struct Window<K, V> {
    current: ArcSwapOption<Snapshot<K, V>>,
    /// Only spares readers the swap when it is empty.
    showing: hint::AtomicBool,
}

impl<K, V> Window<K, V> {
    pub(super) fn new() -> Self {
        Self { current: ArcSwapOption::empty(), showing: false.into() }
    }

    /// For the holder of the shard's write lock.
    pub(super) fn show(&self, snapshot: Pinned<K, V>) {
        let showing = snapshot.is_some();
        self.current.store(snapshot);
        self.showing.store(showing, Ordering::Relaxed);
    }
}

impl<K, V> Shards<K, V> {
    #[inline(always)]
    fn showing(&self, hash: KeyHash) -> Option<&Window<K, V>> {
        let window = self.windows.get(hash.shard(self.windows.len()))?;
        window.showing.load(Ordering::Relaxed).then_some(window)
    }

    /// A hit without the lock. `None` says nothing about the key.
    #[inline(always)]
    pub(crate) fn get_mirrored<Q>(&self, commons: &Commons, hash: KeyHash, key: &Q) -> Option<V>
    where
        Q: Equivalent<K> + ?Sized,
        V: Clone,
    {
        let current = self.showing(hash)?.current.load();
        let snapshot = current.as_ref().filter(|snapshot| !snapshot.is_retired())?;
        self.hit_copy(snapshot, commons, hash, key).cloned()
    }

    /// The same through snapshots that the caller keeps, one place for each window, which spares the
    /// swap's bookkeeping.
    #[inline(always)]
    pub(crate) fn get_pinned<'a, Q>(
        &self,
        pins: &'a mut [Pinned<K, V>],
        commons: &Commons,
        hash: KeyHash,
        key: &Q,
    ) -> Option<&'a V>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let pinned = pins.get_mut(hash.shard(pins.len()))?;
        let snapshot = if pinned.as_ref().is_some_and(|held| !held.is_retired()) {
            pinned.as_deref()
        } else {
            self.repin(pinned, hash)
        };
        self.hit_copy(snapshot?, commons, hash, key)
    }

    pub(crate) fn empty_pins(&self) -> Box<[Pinned<K, V>]> {
        self.windows.iter().map(|_| None).collect()
    }

    #[cold]
    #[inline(never)]
    fn repin<'a>(&self, pinned: &'a mut Pinned<K, V>, hash: KeyHash) -> Option<&'a Snapshot<K, V>> {
        let current = self.showing(hash).and_then(|window| window.current.load_full());
        *pinned = current.filter(|snapshot| !snapshot.is_retired());
        pinned.as_deref()
    }

    #[inline(always)]
    fn hit_copy<'a, Q>(
        &self,
        snapshot: &'a Snapshot<K, V>,
        commons: &Commons,
        hash: KeyHash,
        key: &Q,
    ) -> Option<&'a V>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let copy = snapshot.find(hash.local(), key)?;
        if copy.timed {
            std::hint::cold_path();
            if !snapshot.admits_read(copy.slot, &commons.clock) {
                return None;
            }
        }
        if commons.hit_mode.count(&copy.hits) {
            self.queue_hit(hash, copy.slot);
        }
        commons.sampler.note_hit(hash.local());
        Some(&copy.value)
    }

    #[cold]
    #[inline(never)]
    fn queue_hit(&self, hash: KeyHash, slot: Slot) {
        self[hash.shard(self.len())].promotions.push(slot);
    }
}
