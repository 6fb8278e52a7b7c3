//! An immutable flat table of copies of a store's entries, which can be read without its lock.
//!
//! A snapshot is a subset of the truth: the store marks a copy dead before the entry changes, and
//! marks the whole snapshot retired before it stops doing so.

use hashbrown::Equivalent;

use super::Store;
use super::flat::FlatTable;
use super::slots::Entry;
use crate::clock::{NEVER, Nanos, Timekeeper};
use crate::column::{Slot, cell};
use crate::policy::Entries;
use crate::sync::{Arc, AtomicBool, AtomicU8, AtomicU64, Ordering, fence};

/// How to clone keys and values, which only a mirrored cache can be sure to do.
pub(crate) type CopyEntry<K, V> = (fn(&K) -> K, fn(&V) -> V);

pub(crate) struct Copied<K, V> {
    key: K,
    pub(crate) value: V,
    pub(crate) slot: Slot,
    /// Apart from `dead`, so that a reader's plain store cannot revive the copy.
    pub(crate) hits: AtomicU8,
    dead: AtomicBool,
    pub(crate) timed: bool,
}

// What every hit reads comes first, to share a cache line.
#[repr(C)]
pub(crate) struct Snapshot<K, V> {
    retired: AtomicBool,
    /// Holds the copies themselves. The store's way, an index of slots, costs a hit a quarter more.
    copies: FlatTable<Copied<K, V>>,
    /// By slot: until when a timed copy may be served.
    plain_until: Vec<Nanos>,
    /// By slot, with a time to idle: the last read through this snapshot.
    last_read: Vec<AtomicU64>,
    time_to_idle: Nanos,
    /// A key whose value is being cloned, kept where a panic will not drop it under the lock.
    half_copied: Option<K>,
}

impl<K, V> Snapshot<K, V> {
    pub(crate) fn new() -> Self {
        let (copies, plain_until, last_read) = Default::default();
        Self {
            retired: AtomicBool::new(false),
            copies,
            plain_until,
            last_read,
            time_to_idle: NEVER,
            half_copied: None,
        }
    }

    /// A reader asks this first. SeqCst, as for a dead copy.
    #[inline(always)]
    pub(crate) fn is_retired(&self) -> bool {
        self.retired.load(Ordering::SeqCst)
    }

    #[inline(always)]
    pub(crate) fn find<Q>(&self, hash: u32, key: &Q) -> Option<&Copied<K, V>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let copy = self.copies.find(hash, |copy| key.equivalent(&copy.key))?;
        // SeqCst, to pair with the fence in `mark_dead`. The copy itself never changes.
        (!copy.dead.load(Ordering::SeqCst)).then_some(copy)
    }

    /// Whether a timed copy may be served now. If so, this counts as a read of it.
    #[inline(never)]
    pub(crate) fn admits_read(&self, slot: Slot, clock: &Timekeeper) -> bool {
        let plain_until = self.plain_until[slot as usize];
        if self.time_to_idle == NEVER && clock.is_long_before(plain_until) {
            return true;
        }
        let now = clock.now();
        if now >= plain_until {
            return false;
        }
        let Some(last_read) = self.last_read.get(slot as usize) else { return true };
        let before = last_read.load(Ordering::Relaxed);
        let alive = now < before.saturating_add(self.time_to_idle);
        // Not `fetch_max`, which a mirror hit must avoid. Of two racing reads the earlier may
        // land last, and the entry then expires a moment early.
        if alive && now > before {
            last_read.store(now, Ordering::Relaxed);
        }
        alive
    }

    pub(super) fn copy_of(&self, slot: Slot, hash: u32) -> Option<&Copied<K, V>> {
        self.copies.find(hash, |copy| copy.slot == slot)
    }
}

/// How much of the current snapshot is dead.
#[derive(Clone, Copy, Default)]
pub(crate) struct Decay {
    pub(crate) copies: usize,
    pub(crate) weight: u64,
    pub(crate) dead_copies: usize,
    pub(crate) dead_weight: u64,
}

impl<K, V, P> Store<K, V, P> {
    pub(crate) fn decay(&self) -> Decay {
        self.decay
    }

    /// Fills an empty snapshot. The caller owns it, so that if a `Clone` panics the copies made so
    /// far drop outside the lock.
    pub(crate) fn copy_into(
        &self,
        snapshot: &mut Snapshot<K, V>,
        (copy_key, copy_value): CopyEntry<K, V>,
    ) {
        let hashes: Vec<u32> = self.iter_from(0).map(|(_, entry)| entry.hash).collect();
        snapshot.copies = FlatTable::planned_for(&hashes);
        for (slot, entry) in self.iter_from(0) {
            if let Some(times) = self.lifetimes.as_ref().filter(|_| entry.timed) {
                snapshot.time_to_idle = times.rules.time_to_idle;
                *cell(&mut snapshot.plain_until, slot, || 0) = times.plain_until(slot);
                if let Some(own) = times.last_read(slot) {
                    let latest =
                        own.load(Ordering::Relaxed).max(self.last_mirrored_read(slot, entry));
                    *cell(&mut snapshot.last_read, slot, AtomicU64::default) =
                        AtomicU64::new(latest);
                }
            }
            snapshot.half_copied = Some(copy_key(&entry.key));
            let value = copy_value(&entry.value);
            let key = snapshot.half_copied.take().expect("set above");
            let (hits, dead) = (AtomicU8::new(0), AtomicBool::new(false));
            let copied = Copied { key, value, slot, hits, dead, timed: entry.timed };
            snapshot.copies.insert(entry.hash, copied);
        }
    }

    /// Makes `next`, which was just filled, the snapshot that writes keep truthful. What readers
    /// left on the one before moves to the entries.
    pub(crate) fn replace_snapshot(
        &mut self,
        next: Option<Arc<Snapshot<K, V>>>,
    ) -> Option<Arc<Snapshot<K, V>>> {
        let retired = self.slots.snapshot.take();
        if let Some(retired) = &retired {
            // Release, so that a reader who sees this also finds the successor.
            retired.retired.store(true, Ordering::Release);
            // This retires every copy at once, and needs the same fence as marking one dead.
            fence(Ordering::SeqCst);
            for copy in retired.copies.iter().filter(|copy| !copy.dead.load(Ordering::Relaxed)) {
                let entry = self.slots.at_mut(copy.slot);
                entry.mirrored = false;
                let hits =
                    copy.hits.load(Ordering::Relaxed).max(entry.hits.load(Ordering::Relaxed));
                entry.hits.store(hits, Ordering::Relaxed);
                if let Some(last_read) = retired.last_read.get(copy.slot as usize) {
                    self.note_read(copy.slot, last_read.load(Ordering::Relaxed));
                }
            }
        }
        self.decay = Decay::default();
        if next.is_some() {
            self.slots.entries_mut().for_each(|entry| entry.mirrored = true);
            self.decay = Decay { copies: self.len(), weight: self.weight, ..self.decay };
        }
        self.slots.snapshot = next;
        retired
    }

    #[inline]
    pub(super) fn kill_copy(&mut self, slot: Slot) {
        let entry = self.slots.at_mut(slot);
        if entry.mirrored {
            entry.mirrored = false;
            let hash = entry.hash;
            self.mark_dead(slot, hash);
        }
    }

    #[inline(never)]
    fn mark_dead(&mut self, slot: Slot, hash: u32) {
        let copy = self.slots.snapshot.as_ref().and_then(|snapshot| snapshot.copy_of(slot, hash));
        copy.expect("a mirrored entry has a copy").dead.store(true, Ordering::Relaxed);
        // An unlock only releases, so the writer's next read could overtake this store. Two threads
        // that each write one key and read the other's could then both see an old value.
        fence(Ordering::SeqCst);
        self.decay.dead_copies += 1;
        self.decay.dead_weight += self.slots.weight(slot);
    }

    #[inline]
    pub(super) fn last_mirrored_read(&self, slot: Slot, entry: &Entry<K, V>) -> Nanos {
        let snapshot = self.slots.snapshot.as_ref().filter(|_| entry.mirrored);
        snapshot.map_or(0, |snapshot| snapshot.last_read[slot as usize].load(Ordering::Relaxed))
    }

    #[cfg(test)]
    pub(super) fn audit_snapshot(&self) {
        let mut mirrored = 0;
        for (slot, entry) in self.iter_from(0) {
            let copy = self.slots.snapshot.as_ref().and_then(|it| it.copy_of(slot, entry.hash));
            assert_eq!(entry.mirrored, copy.is_some_and(|copy| !copy.dead.load(Ordering::Relaxed)));
            mirrored += usize::from(entry.mirrored);
        }
        let copies = self.slots.snapshot.iter().flat_map(|snapshot| snapshot.copies.iter());
        assert_eq!(copies.filter(|copy| !copy.dead.load(Ordering::Relaxed)).count(), mirrored);
        assert_eq!(self.decay.copies - self.decay.dead_copies, mirrored);
    }
}
