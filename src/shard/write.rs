//! Writes: everything that holds a shard's exclusive lock.
//!
//! A step that runs user code (`Eq`, `Clone`, a predicate, the clock) comes before the step that
//! changes the store and owns no key or value, so a panic leaves the shard whole and drops nothing
//! under the lock. Whatever leaves goes to the [`Aftermath`].

use std::panic::{AssertUnwindSafe, catch_unwind};

use hashbrown::Equivalent;

use super::{Aftermath, Commons, RemovalCause, Shard, State, Tags};
use crate::clock::{NEVER, Nanos};
use crate::column::Slot;
use crate::store::Snapshot;
use crate::sync::RwLockWriteGuard;

/// Steps of the timer wheel that one write takes. An entry needs at most one a level, so this
/// outruns the writes that add entries.
const RECLAIM_STEPS: usize = 16;

/// What the callbacks and the caller decided about a value, outside the lock.
pub(crate) struct Terms {
    /// At least 1.
    pub(crate) weight: u64,
    pub(crate) time_to_live: Nanos,
    pub(crate) tags: Option<Box<Tags>>,
}

pub(crate) struct Writer<'a, K, V> {
    pub(super) shard: &'a Shard<K, V>,
    pub(super) commons: &'a Commons,
    pub(super) state: RwLockWriteGuard<'a, State<K, V>>,
    pub(super) after: &'a mut Aftermath<K, V>,
    /// The moment of this write, or 0 if nothing in the shard needs to know.
    pub(crate) now: Nanos,
    /// Whether an entry came, went or changed.
    pub(super) changed: bool,
}

impl<K, V> Shard<K, V> {
    #[inline]
    pub(crate) fn write<'a>(
        &'a self,
        commons: &'a Commons,
        after: &'a mut Aftermath<K, V>,
    ) -> Writer<'a, K, V> {
        self.write_at(commons, after, |_| commons.clock.now())
    }

    /// For a write that cleans up or finishes another, and so must happen even if the clock panics.
    /// It then finds nothing expired, and the panic is left in `after`.
    pub(crate) fn write_regardless<'a>(
        &'a self,
        commons: &'a Commons,
        after: &'a mut Aftermath<K, V>,
    ) -> Writer<'a, K, V> {
        self.write_at(commons, after, |after| {
            catch_unwind(AssertUnwindSafe(|| commons.clock.now())).unwrap_or_else(|panic| {
                after.more().panic.get_or_insert(panic);
                0
            })
        })
    }

    #[inline]
    fn write_at<'a>(
        &'a self,
        commons: &'a Commons,
        after: &'a mut Aftermath<K, V>,
        read_clock: impl FnOnce(&mut Aftermath<K, V>) -> Nanos,
    ) -> Writer<'a, K, V> {
        let state = self.state.write();
        let timed = commons.timed || state.store.keeps_time();
        let now = if timed { read_clock(after) } else { 0 };
        Writer { shard: self, commons, state, after, now, changed: false }
    }
}

impl<K, V> Writer<'_, K, V> {
    /// Reads the clock, if taking the lock did not.
    #[inline]
    pub(crate) fn read_clock(&mut self) -> Nanos {
        if self.now == 0 {
            self.now = self.commons.clock.now();
        }
        self.now
    }

    #[inline]
    fn has_expired(&self, slot: Slot) -> bool {
        let store = &self.state.store;
        store.keeps_time() && self.now >= store.expiry(slot, store.entry(slot))
    }

    #[inline]
    pub(crate) fn find_alive<Q>(&self, hash: u32, key: &Q) -> Option<Slot>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let (slot, _) = self.state.store.find(hash, key)?;
        (!self.has_expired(slot)).then_some(slot)
    }

    /// Returns a living entry's value and counts a hit.
    pub(crate) fn read_slot(&self, slot: Slot) -> V
    where
        V: Clone,
    {
        let entry = self.state.store.entry(slot);
        self.state.store.note_read(slot, self.now);
        self.shard.promotions.record(&self.commons.hit_mode, &entry.hits, slot);
        self.commons.sampler.note_hit(entry.hash);
        entry.value.clone()
    }

    /// The slot that holds the key, expired or not.
    #[inline]
    pub(crate) fn find<Q: Equivalent<K> + ?Sized>(&self, hash: u32, key: &Q) -> Option<Slot> {
        self.state.store.find(hash, key).map(|(slot, _)| slot)
    }

    /// Makes this write beat the key's load in flight, and what an earlier load failed to find.
    #[inline]
    pub(crate) fn supersede<Q: Equivalent<K> + ?Sized>(&mut self, hash: u32, key: &Q) {
        if let Some(flight) = self.state.flights.current(hash, key) {
            flight.superseded = true;
        }
        if let Some(extras) = &mut self.state.extras {
            extras.absences.forget(hash, key, self.after);
        }
    }

    /// Stores a value. `occupied` is what [`find`](Self::find) gave for the key. The value that it
    /// displaces is the first removal.
    #[inline]
    pub(crate) fn put(
        &mut self,
        occupied: Option<Slot>,
        hash: u32,
        key: K,
        value: V,
        terms: Terms,
    ) {
        self.changed = true;
        let Terms { weight, time_to_live, tags } = terms;
        let rules = &self.commons.time_rules;
        if weight > self.state.max_capacity || (time_to_live == 0 && rules.grace == 0) {
            return self.refuse(occupied, key, value, weight);
        }
        self.apply_promotions();
        let slot = match occupied {
            Some(slot) if !self.has_expired(slot) => {
                self.overwrite(slot, key, value, weight, tags.as_deref());
                slot
            }
            _ => {
                if let Some(expired) = occupied {
                    self.remove_slot(expired, RemovalCause::Expired);
                }
                self.reclaim_some();
                self.state.store.prepare(hash, weight);
                self.make_room(hash, weight);
                self.state.store.insert(hash, key, value, weight)
            }
        };
        self.sample_write(hash, weight);
        self.state.store.start_lifetime(slot, self.now, time_to_live, rules);
        if let Some(tags) = tags {
            self.tag(slot, tags);
        }
    }

    /// A value that could never be read evicts nothing, but still displaces the old one.
    #[cold]
    fn refuse(&mut self, occupied: Option<Slot>, key: K, value: V, weight: u64) {
        if let Some(slot) = occupied {
            self.remove_slot(slot, RemovalCause::Replaced);
        }
        let too_heavy = weight > self.state.max_capacity;
        self.after.removed(
            key,
            value,
            if too_heavy { RemovalCause::Size } else { RemovalCause::Expired },
        );
    }

    #[inline]
    fn overwrite(&mut self, slot: Slot, key: K, value: V, weight: u64, tags: Option<&Tags>) {
        let old = self.state.store.replace_value(slot, value);
        self.forget_slot(slot, tags);
        self.after.removed(key, old, RemovalCause::Replaced);
        self.reclaim_some();
        if weight != self.state.store.weight_of(slot) {
            let heat = self.state.store.set_aside(slot);
            self.make_room(self.state.store.entry(slot).hash, weight);
            self.state.store.reweigh(slot, weight, heat);
        }
        let entry = self.state.store.entry(slot);
        self.shard.promotions.record(&self.commons.hit_mode, &entry.hits, slot);
    }

    /// Removes the key. Its value, if it has one, is the first removal.
    pub(crate) fn erase<Q: Equivalent<K> + ?Sized>(&mut self, hash: u32, key: &Q) {
        self.supersede(hash, key);
        if let Some(slot) = self.find(hash, key) {
            self.remove_slot(slot, RemovalCause::Explicit);
        } else {
            self.commons.sampler.note_removal(hash);
        }
        self.reclaim_some();
    }

    pub(super) fn remove_slot(&mut self, slot: Slot, cause: RemovalCause) {
        self.commons.sampler.note_removal(self.state.store.entry(slot).hash);
        self.state.store.disown(slot);
        self.release(slot, cause);
    }

    /// Takes out an entry that the policy has let go of.
    #[inline]
    pub(super) fn release(&mut self, slot: Slot, cause: RemovalCause) {
        self.changed = true;
        let cause = if self.has_expired(slot) { RemovalCause::Expired } else { cause };
        let entry = self.state.store.release(slot);
        self.forget_slot(slot, None);
        self.after.removed(entry.key, entry.value, cause);
    }

    /// Drops what was attached to the value that a slot held.
    #[inline]
    fn forget_slot(&mut self, slot: Slot, next_tags: Option<&Tags>) {
        if self.state.extras.is_some() {
            self.untag(slot, next_tags);
            self.end_watches(slot);
        }
    }

    /// Removes the entries that `keep` rejects and those that have expired, and beats every load.
    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&K, &V) -> bool) {
        self.state.flights.supersede_all();
        if let Some(extras) = &mut self.state.extras {
            extras.absences.trim(NEVER, 0, self.after);
        }
        let entries = self.state.store.iter_from(0);
        let doomed = entries
            .filter(|&(slot, entry)| self.has_expired(slot) || !keep(&entry.key, &entry.value));
        for slot in doomed.map(|(slot, _)| slot).collect::<Vec<_>>() {
            self.remove_slot(slot, RemovalCause::Explicit);
        }
    }

    pub(crate) fn clear(&mut self) {
        self.withdraw_mirror();
        self.retain(|_, _| false);
        self.state.store.shrink_if_empty();
        self.changed = true;
    }

    /// `draft` is for the mirror's copies, and must outlive the lock.
    pub(crate) fn run_pending_tasks(&mut self, draft: &mut Snapshot<K, V>) {
        self.apply_promotions();
        self.finish_migration();
        for slot in self.state.store.all_expired(self.now) {
            self.remove_slot(slot, RemovalCause::Expired);
        }
        if let Some(extras) = self.state.extras.as_mut().filter(|it| !it.absences.is_empty()) {
            extras.absences.trim(self.now, usize::MAX, self.after);
        }
        self.tidy_mirror(draft);
    }

    #[inline]
    pub(super) fn apply_promotions(&mut self) {
        self.shard.promotions.drain(&self.commons.hit_mode, |slot| self.state.store.promote(slot));
    }

    #[inline]
    pub(super) fn reclaim_some(&mut self) {
        if self.state.store.keeps_time() {
            self.reclaim(RECLAIM_STEPS);
        }
    }

    #[inline(never)]
    fn reclaim(&mut self, mut steps: usize) {
        while let Some(slot) = self.state.store.next_expired(self.now, &mut steps) {
            self.remove_slot(slot, RemovalCause::Expired);
        }
    }
}

impl<K, V> Drop for Writer<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.changed {
            self.balance_books();
            if let Some(mirror) = &self.shard.mirror {
                self.charge_mirror(mirror);
            }
        }
    }
}
