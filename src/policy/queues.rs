//! Two first-in, first-out queues of slots, kept in arrays.
//!
//! A clock hand that walks an array knows its next slots in advance, so their cache misses overlap;
//! along a linked list each would wait for the one before.

use std::collections::VecDeque;

use super::Entries;
use crate::column::{NO_SLOT, Slot, cell, with_headroom};
use crate::cpu::prefetch;

/// How many items ahead of the hand to start fetching: enough for the fetch to finish.
const LOOK_AHEAD: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    /// Where newcomers prove themselves.
    Cold,
    Hot,
}

#[derive(Clone, Copy)]
pub(super) struct Item {
    pub(super) slot: Slot,
    /// The owner's to use.
    pub(super) note: u32,
}

/// A removed item leaves a hole, marked [`NO_SLOT`]. The oldest item is never one.
#[derive(Default)]
struct Queue {
    items: VecDeque<Item>,
    /// Items are numbered as they enter. The numbers wrap.
    oldest_number: u32,
    holes: usize,
    weight: u64,
}

impl Queue {
    #[inline]
    fn skip_holes(&mut self) {
        while self.holes > 0 && self.items.front().is_some_and(|item| item.slot == NO_SLOT) {
            self.items.pop_front();
            self.oldest_number = self.oldest_number.wrapping_add(1);
            self.holes -= 1;
        }
    }

    #[inline(always)]
    fn look_ahead(&self, numbers: &[u32], entries: &impl Entries) {
        if let Some(item) = self.items.get(LOOK_AHEAD) {
            entries.expect_visit(item.slot);
            prefetch(numbers.get(item.slot as usize));
        }
    }

    /// Closes the holes, and leaves enough room to pay for doing so.
    #[cold]
    fn make_room(&mut self, numbers: &mut [u32]) {
        // A queue that is full of holes will be again, and closing them renumbers every item.
        let for_holes = (2 * self.holes).min(self.items.len() - self.holes);
        if self.holes > 0 {
            self.items.retain(|item| item.slot != NO_SLOT);
            (self.holes, self.oldest_number) = (0, 0);
            for (number, item) in (0..).zip(&self.items) {
                numbers[item.slot as usize] = number;
            }
        }
        self.items
            .reserve_exact((with_headroom(self.items.len()) - self.items.len()).max(for_holes));
    }

    #[inline]
    fn index(&self, number: u32) -> usize {
        number.wrapping_sub(self.oldest_number) as usize
    }
}

#[derive(Default)]
pub(super) struct Queues {
    queues: [Queue; 2],
    /// Each slot's number in whichever queue holds it.
    numbers: Vec<u32>,
}

impl Queues {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len_of(Tier::Cold) + self.len_of(Tier::Hot)
    }

    #[inline]
    pub(super) fn len_of(&self, tier: Tier) -> usize {
        let queue = &self.queues[tier as usize];
        queue.items.len() - queue.holes
    }

    #[inline]
    pub(super) fn weight(&self, tier: Tier) -> u64 {
        self.queues[tier as usize].weight
    }

    #[inline]
    pub(super) fn oldest(&self, tier: Tier) -> Option<Item> {
        self.queues[tier as usize].items.front().copied()
    }

    /// The oldest cold slot or, failing that, the oldest hot one.
    pub(super) fn coldest(&self) -> Option<Slot> {
        self.oldest(Tier::Cold).or(self.oldest(Tier::Hot)).map(|item| item.slot)
    }

    #[inline(always)]
    pub(super) fn push(&mut self, tier: Tier, slot: Slot, note: u32, entries: &impl Entries) {
        let queue = &mut self.queues[tier as usize];
        if queue.items.len() == queue.items.capacity() {
            queue.make_room(&mut self.numbers);
        }
        let number = queue.oldest_number.wrapping_add(queue.items.len() as u32);
        queue.items.push_back(Item { slot, note });
        queue.weight += entries.weight(slot);
        *cell(&mut self.numbers, slot, || 0) = number;
    }

    #[inline(always)]
    pub(super) fn pop(&mut self, tier: Tier, entries: &impl Entries) -> Option<Item> {
        let queue = &mut self.queues[tier as usize];
        let item = queue.items.pop_front()?;
        queue.oldest_number = queue.oldest_number.wrapping_add(1);
        queue.weight -= entries.weight(item.slot);
        queue.skip_holes();
        queue.look_ahead(&self.numbers, entries);
        Some(item)
    }

    /// [`pop`](Self::pop) for a victim. The item behind it is likely the next.
    #[inline(always)]
    pub(super) fn evict(&mut self, tier: Tier, entries: &impl Entries) -> Option<Slot> {
        let victim = self.pop(tier, entries)?.slot;
        if let Some(next) = self.oldest(tier) {
            entries.expect_eviction(next.slot);
        }
        Some(victim)
    }

    /// Makes the oldest item the newest, with a new note.
    #[inline(always)]
    pub(super) fn rotate(&mut self, tier: Tier, note: u32, entries: &impl Entries) {
        let queue = &mut self.queues[tier as usize];
        let Some(Item { slot, .. }) = queue.items.pop_front() else { return };
        queue.oldest_number = queue.oldest_number.wrapping_add(1);
        self.numbers[slot as usize] = queue.oldest_number.wrapping_add(queue.items.len() as u32);
        queue.items.push_back(Item { slot, note });
        queue.skip_holes();
        queue.look_ahead(&self.numbers, entries);
    }

    /// A hint that this slot, which need not be held, will soon be removed.
    #[inline]
    pub(super) fn expect_removal(&self, slot: Slot) {
        prefetch(self.numbers.get(slot as usize));
    }

    /// Takes out a slot that one of the queues holds, and returns which, and its note.
    #[inline]
    pub(super) fn remove(&mut self, slot: Slot, entries: &impl Entries) -> (Tier, u32) {
        let number = self.numbers[slot as usize];
        let cold = &self.queues[Tier::Cold as usize];
        let is_cold = cold.items.get(cold.index(number)).is_some_and(|item| item.slot == slot);
        let tier = if is_cold { Tier::Cold } else { Tier::Hot };
        let queue = &mut self.queues[tier as usize];
        let index = queue.index(number);
        let item = std::mem::replace(&mut queue.items[index], Item { slot: NO_SLOT, note: 0 });
        queue.holes += 1;
        queue.weight -= entries.weight(slot);
        queue.skip_holes();
        (tier, item.note)
    }

    #[cfg(test)]
    pub(super) fn audit(&self, entries: &impl Entries) -> Vec<Slot> {
        let audit_queue = |queue: &Queue| {
            assert!(queue.items.front().is_none_or(|item| item.slot != NO_SLOT));
            let mut slots = Vec::new();
            for (index, item) in queue.items.iter().enumerate() {
                if item.slot != NO_SLOT {
                    assert_eq!(queue.index(self.numbers[item.slot as usize]), index);
                    slots.push(item.slot);
                }
            }
            assert_eq!(slots.len() + queue.holes, queue.items.len());
            assert_eq!(queue.weight, slots.iter().map(|&slot| entries.weight(slot)).sum());
            slots
        };
        self.queues.iter().flat_map(audit_queue).collect()
    }
}
