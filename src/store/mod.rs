//! A single-threaded store: a hash table, slots, weights, deadlines and one policy.
//!
//! It knows no lock and decides no budget. It runs user code only to compare and to copy, never
//! midway through a change, and hands out whatever leaves so that the caller can drop it.

pub(crate) mod cores;
mod flat;
mod index;
mod lifetimes;
mod migrate;
mod slots;
mod snapshot;
mod wheel;

use hashbrown::Equivalent;
use lifetimes::Lifetimes;
pub(crate) use lifetimes::TimeRules;
pub(crate) use slots::Entry;
use slots::Slots;
pub(crate) use snapshot::{CopyEntry, Decay, Snapshot};

use crate::column::Slot;
use crate::policy::{Entries, Eviction, Evictor, Heat};

// `slots` comes first, for the sake of its own first fields.
#[repr(C)]
pub(crate) struct Store<K, V, P = Evictor> {
    slots: Slots<K, V>,
    lifetimes: Option<Box<Lifetimes>>,
    weight: u64,
    policy: P,
    decay: Decay,
}

impl<K, V, P> Store<K, V, P> {
    pub(crate) fn new(policy: P, capacity: u64) -> Self {
        let (lifetimes, weight, decay) = Default::default();
        Self { slots: Slots::new(capacity), lifetimes, weight, policy, decay }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    /// Slots that held an entry once, which a pass over the store still visits.
    #[inline]
    pub(crate) fn vacancies(&self) -> usize {
        self.slots.vacant.len()
    }

    #[inline]
    pub(crate) fn weight(&self) -> u64 {
        self.weight
    }

    #[inline]
    pub(crate) fn weight_of(&self, slot: Slot) -> u64 {
        self.slots.weight(slot)
    }

    pub(crate) fn policy(&self) -> &P {
        &self.policy
    }

    /// Tells the policy how much room to plan for.
    #[inline]
    pub(crate) fn set_capacity(&mut self, capacity: u64) {
        self.slots.capacity = capacity;
    }

    /// Finds the key's entry, expired or not.
    #[inline(always)]
    pub(crate) fn find<Q>(&self, hash: u32, key: &Q) -> Option<(Slot, &Entry<K, V>)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.slots.index.find(hash, |slot| {
            let entry = self.slots.get(slot)?;
            key.equivalent(&entry.key).then_some((slot, entry))
        })
    }

    #[inline]
    pub(crate) fn entry(&self, slot: Slot) -> &Entry<K, V> {
        self.slots.at(slot)
    }

    /// The entries in slot order, from `first` on.
    pub(crate) fn iter_from(&self, first: Slot) -> impl Iterator<Item = (Slot, &Entry<K, V>)> {
        self.slots.iter_from(first)
    }

    /// Swaps in a new value. The caller starts its lifetime.
    #[inline]
    pub(crate) fn replace_value(&mut self, slot: Slot, value: V) -> V {
        self.kill_copy(slot);
        self.end_lifetime(slot);
        std::mem::replace(&mut self.slots.at_mut(slot).value, value)
    }

    /// Takes out an entry that the policy has let go of. Every entry leaves through here, but for
    /// those of [`exchange`](Self::exchange), which have nothing attached.
    #[inline]
    pub(crate) fn release(&mut self, slot: Slot) -> Entry<K, V> {
        self.kill_copy(slot);
        self.end_lifetime(slot);
        self.weight -= self.slots.weight(slot);
        self.slots.vacate(slot)
    }

    /// Frees the memory of a store that has no entries and no snapshot left.
    pub(crate) fn shrink_if_empty(&mut self) {
        if self.len() == 0 && self.slots.snapshot.is_none() {
            self.slots = Slots::new(self.slots.capacity);
            self.lifetimes = None;
        }
    }
}

impl<K, V, P: Eviction> Store<K, V, P> {
    /// Announces the key that the next [`insert`](Self::insert) brings, before room is made.
    #[inline(always)]
    pub(crate) fn prepare(&mut self, hash: u32, weight: u64) {
        self.policy.prepare(hash, weight, &self.slots);
    }

    /// Adds a key that is not here. The caller has made room.
    #[inline]
    pub(crate) fn insert(&mut self, hash: u32, key: K, value: V, weight: u64) -> Slot {
        let slot = self.slots.occupy(Entry::new(hash, key, value));
        self.slots.set_weight(slot, weight);
        self.weight += weight;
        self.policy.insert(slot, &mut self.slots);
        slot
    }

    /// Evicts an entry and puts a new key in its slot, in a store that is not empty and has no
    /// weights, lifetimes or snapshot.
    #[inline(always)]
    pub(crate) fn exchange(&mut self, hash: u32, key: K, value: V) -> (K, V) {
        let slot = self.policy.evict(&mut self.slots).expect("the store is not empty");
        let victim = self.slots.exchange(slot, Entry::new(hash, key, value));
        self.policy.insert(slot, &mut self.slots);
        (victim.key, victim.value)
    }

    /// Has the policy let go of a victim, which the caller must [`release`](Self::release).
    #[inline]
    pub(crate) fn choose_victim(&mut self) -> Option<Slot> {
        self.slots.patience = self.len();
        self.policy.evict(&mut self.slots)
    }

    /// Has the policy let go of an entry, which the caller must [`release`](Self::release).
    #[inline]
    pub(crate) fn disown(&mut self, slot: Slot) {
        self.policy.remove(slot, &self.slots);
    }

    /// Hides an entry from the policy and the total weight until [`reweigh`](Self::reweigh), so
    /// that making room for its new value cannot evict it.
    pub(crate) fn set_aside(&mut self, slot: Slot) -> Heat {
        self.weight -= self.slots.weight(slot);
        self.policy.remove(slot, &self.slots)
    }

    pub(crate) fn reweigh(&mut self, slot: Slot, weight: u64, heat: Heat) {
        self.slots.set_weight(slot, weight);
        self.weight += weight;
        self.policy.adopt(slot, heat, &mut self.slots);
    }

    /// Tells the policy of the hits that wait on a slot. The slot may have been vacated or reused
    /// since it was queued: the counter is the truth, and the queue only says where to look.
    #[inline]
    pub(crate) fn promote(&mut self, slot: Slot) {
        if self.slots.get(slot).is_some() {
            self.slots.patience = self.len();
            let hits = self.slots.take_hits(slot);
            if hits != 0 {
                self.policy.hit(slot, hits, &mut self.slots);
            }
        }
    }

    /// Asserts that the table, the policy, the wheel and the snapshot agree with the slots.
    #[cfg(test)]
    pub(crate) fn audit(&self) {
        let sorted = |mut slots: Vec<Slot>| {
            slots.sort_unstable();
            slots
        };
        let live: Vec<Slot> = self.iter_from(0).map(|(slot, _)| slot).collect();
        assert_eq!(self.len(), live.len());
        assert_eq!(self.weight, live.iter().map(|&slot| self.weight_of(slot)).sum::<u64>());
        assert_eq!(sorted(self.policy.audit(&self.slots)), live);
        for &slot in &live {
            let indexed =
                self.slots.index.find(self.entry(slot).hash, |it| (it == slot).then_some(()));
            assert!(indexed.is_some());
        }
        let timed: Vec<Slot> = live.into_iter().filter(|&slot| self.entry(slot).timed).collect();
        assert_eq!(sorted(self.lifetimes.iter().flat_map(|it| it.wheel.audit()).collect()), timed);
        self.audit_snapshot();
    }
}
