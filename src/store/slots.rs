//! The entries themselves, by slot number and by hash: the view that a policy gets of a store.

use super::index::Index;
use super::snapshot::Snapshot;
use crate::column::{NO_SLOT, Slot, cell};
use crate::cpu::prefetch;
use crate::policy::Entries;
use crate::sync::{Arc, AtomicU8, Ordering};

/// Everything that a hit reads or writes, side by side.
pub(crate) struct Entry<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) hash: u32,
    /// Hits that the policy has not heard of. Relaxed throughout: a lost one costs only accuracy.
    pub(crate) hits: AtomicU8,
    /// Whether the entry can expire or fall due, so that a read needs the clock.
    pub(crate) timed: bool,
    /// Whether the current snapshot holds a live copy.
    pub(crate) mirrored: bool,
}

impl<K, V> Entry<K, V> {
    #[inline]
    pub(super) fn new(hash: u32, key: K, value: V) -> Self {
        Self { key, value, hash, hits: AtomicU8::new(0), timed: false, mirrored: false }
    }
}

// The fields that a hit reads come first, to share a cache line with the lock word.
#[repr(C)]
pub(crate) struct Slots<K, V> {
    pub(super) index: Index,
    entries: Vec<Option<Entry<K, V>>>,
    pub(super) vacant: Vec<Slot>,
    /// Slots past the end weigh 1, so an unweighted cache keeps this empty.
    weights: Vec<u64>,
    pub(super) capacity: u64,
    pub(super) snapshot: Option<Arc<Snapshot<K, V>>>,
    /// How many more copies a sweep may find hit. Readers of a snapshot take no lock, and could
    /// otherwise keep a sweep going for ever.
    pub(super) patience: usize,
}

impl<K, V> Slots<K, V> {
    pub(super) fn new(capacity: u64) -> Self {
        let (index, entries, vacant, weights) = Default::default();
        Self { index, entries, vacant, weights, capacity, snapshot: None, patience: 0 }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.entries.len() - self.vacant.len()
    }

    #[inline]
    pub(super) fn get(&self, slot: Slot) -> Option<&Entry<K, V>> {
        self.entries.get(slot as usize)?.as_ref()
    }

    #[inline]
    pub(super) fn at(&self, slot: Slot) -> &Entry<K, V> {
        self.get(slot).expect("the slot is live")
    }

    #[inline(always)]
    pub(super) fn at_mut(&mut self, slot: Slot) -> &mut Entry<K, V> {
        self.entries[slot as usize].as_mut().expect("the slot is live")
    }

    #[inline]
    pub(super) fn occupy(&mut self, entry: Entry<K, V>) -> Slot {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            assert!(self.entries.len() < NO_SLOT as usize, "a shard holds under 2^32 entries");
            self.entries.len() as Slot
        });
        let hash = cell(&mut self.entries, slot, || None).insert(entry).hash;
        if self.len() <= self.index.capacity() {
            self.index.insert(hash, slot)
        } else {
            self.reindex()
        }
        slot
    }

    #[cold]
    fn reindex(&mut self) {
        let mut index = Index::with_room_beyond(self.len());
        self.iter_from(0).for_each(|(slot, entry)| index.insert(entry.hash, slot));
        self.index = index;
    }

    #[inline]
    pub(super) fn vacate(&mut self, slot: Slot) -> Entry<K, V> {
        self.vacant.push(slot);
        let entry = self.entries[slot as usize].take().expect("the slot is live");
        self.index.remove(entry.hash, slot);
        entry
    }

    /// [`vacate`](Self::vacate) and [`occupy`](Self::occupy) in one.
    #[inline(always)]
    pub(super) fn exchange(&mut self, slot: Slot, entry: Entry<K, V>) -> Entry<K, V> {
        let hash = entry.hash;
        let old = std::mem::replace(self.at_mut(slot), entry);
        self.index.remove(old.hash, slot);
        self.index.insert(hash, slot);
        old
    }

    #[inline]
    pub(super) fn set_weight(&mut self, slot: Slot, weight: u64) {
        if weight != self.weight(slot) {
            *cell(&mut self.weights, slot, || 1) = weight;
        }
    }

    /// The entries in slot order, from `first` on.
    pub(super) fn iter_from(&self, first: Slot) -> impl Iterator<Item = (Slot, &Entry<K, V>)> {
        let rest = self.entries.get(first as usize..).unwrap_or_default();
        rest.iter().zip(first..).filter_map(|(entry, slot)| Some((slot, entry.as_ref()?)))
    }

    pub(super) fn entries_mut(&mut self) -> impl Iterator<Item = &mut Entry<K, V>> {
        self.entries.iter_mut().flatten()
    }

    #[inline(never)]
    fn take_mirrored_hits(&mut self, slot: Slot, hash: u32) -> u8 {
        let copy = self.snapshot.as_ref().and_then(|snapshot| snapshot.copy_of(slot, hash));
        let hits = copy.map_or(0, |copy| take(&copy.hits));
        if hits == 0 || self.patience == 0 {
            return 0;
        }
        self.patience -= 1;
        hits
    }
}

#[inline]
fn take(counter: &AtomicU8) -> u8 {
    let hits = counter.load(Ordering::Relaxed);
    if hits != 0 {
        counter.store(0, Ordering::Relaxed);
    }
    hits
}

impl<K, V> Entries for Slots<K, V> {
    #[inline]
    fn capacity(&self) -> u64 {
        self.capacity
    }

    #[inline]
    fn weight(&self, slot: Slot) -> u64 {
        self.weights.get(slot as usize).copied().unwrap_or(1)
    }

    #[inline]
    fn hash(&self, slot: Slot) -> u32 {
        self.at(slot).hash
    }

    #[inline]
    fn expect_visit(&self, slot: Slot) {
        prefetch(self.entries.get(slot as usize));
    }

    #[inline]
    fn expect_eviction(&self, slot: Slot) {
        self.index.expect(self.at(slot).hash);
    }

    #[inline]
    fn take_hits(&mut self, slot: Slot) -> u8 {
        let entry = self.at(slot);
        let hits = take(&entry.hits);
        if entry.mirrored { hits.max(self.take_mirrored_hits(slot, entry.hash)) } else { hits }
    }
}
