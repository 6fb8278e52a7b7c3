//! A hierarchical timer wheel over slots.
//!
//! A tick is written in base 64, and a slot waits at the level of the highest digit in which its
//! tick differs from the wheel's. Each time its bucket comes up it drops at least a level.

use crate::clock::{NEVER, Nanos};
use crate::column::Slot;
use crate::policy::list::{Links, List};

/// A tick is 2^20 ns, about a millisecond.
const TICK_BITS: u32 = 20;
/// 64 buckets a level, so that one word says which are occupied.
const DIGIT_BITS: u32 = 6;
const BUCKETS: usize = 1 << DIGIT_BITS;
/// Enough for every tick that fits in [`Nanos`].
const LEVELS: usize = (Nanos::BITS - TICK_BITS).div_ceil(DIGIT_BITS) as usize;

pub(super) struct Wheel {
    /// Each slot is tagged with its bucket.
    links: Links<u16>,
    buckets: [List; LEVELS * BUCKETS],
    occupied: [u64; LEVELS],
    /// No occupied bucket has ended by this tick.
    tick: u64,
    /// Nothing is due before this moment.
    quiet_until: Nanos,
}

impl Wheel {
    pub(super) fn new(now: Nanos) -> Self {
        Self {
            links: Links::default(),
            buckets: [List::default(); LEVELS * BUCKETS],
            occupied: [0; LEVELS],
            tick: now >> TICK_BITS,
            quiet_until: NEVER,
        }
    }

    pub(super) fn schedule(&mut self, slot: Slot, due: Nanos) {
        let bucket = self.bucket_for(due);
        self.links.push(&mut self.buckets[bucket], slot, 0, bucket as u16);
        self.occupied[bucket / BUCKETS] |= 1 << (bucket % BUCKETS);
        self.quiet_until = self.quiet_until.min(self.start_of(bucket) << TICK_BITS);
    }

    pub(super) fn cancel(&mut self, slot: Slot) {
        let bucket = usize::from(self.links.tag(slot));
        self.links.unlink(&mut self.buckets[bucket], slot, 0);
        if self.buckets[bucket].is_empty() {
            self.occupied[bucket / BUCKETS] &= !(1 << (bucket % BUCKETS));
        }
    }

    /// Moves a slot to the bucket for `due`. False if it is there already: it falls due within
    /// the current tick.
    pub(super) fn reschedule(&mut self, slot: Slot, due: Nanos) -> bool {
        let moves = self.bucket_for(due) != usize::from(self.links.tag(slot));
        if moves {
            self.cancel(slot);
            self.schedule(slot, due);
        }
        moves
    }

    /// The first slot of the earliest bucket that has come up, to be cancelled or rescheduled.
    #[inline]
    pub(super) fn first_up(&mut self, now: Nanos) -> Option<Slot> {
        if now < self.quiet_until { None } else { self.turn(now) }
    }

    fn turn(&mut self, now: Nanos) -> Option<Slot> {
        // Highest level first, so that of two buckets that start together the coarser empties
        // before the wheel moves into it.
        let levels = (0..LEVELS).rev().filter(|&level| self.occupied[level] != 0);
        let firsts =
            levels.map(|level| level * BUCKETS + self.occupied[level].trailing_zeros() as usize);
        let Some(bucket) = firsts.min_by_key(|&bucket| self.start_of(bucket)) else {
            self.quiet_until = NEVER;
            return None;
        };
        let start = self.start_of(bucket);
        self.quiet_until = start << TICK_BITS;
        if now < self.quiet_until {
            return None;
        }
        self.tick = self.tick.max(start);
        self.buckets[bucket].oldest()
    }

    fn bucket_for(&self, due: Nanos) -> usize {
        let tick = (due >> TICK_BITS).max(self.tick);
        let level = ((tick ^ self.tick) | 1).ilog2() / DIGIT_BITS;
        level as usize * BUCKETS + (tick >> (level * DIGIT_BITS)) as usize % BUCKETS
    }

    fn start_of(&self, bucket: usize) -> u64 {
        let shift = (bucket / BUCKETS) as u32 * DIGIT_BITS;
        let higher_digits = self.tick >> shift >> DIGIT_BITS << DIGIT_BITS;
        (higher_digits | (bucket % BUCKETS) as u64) << shift
    }

    #[cfg(test)]
    pub(super) fn audit(&self) -> Vec<Slot> {
        let mut all = Vec::new();
        for (bucket, list) in self.buckets.iter().enumerate() {
            assert_eq!(
                self.occupied[bucket / BUCKETS] >> (bucket % BUCKETS) & 1 == 0,
                list.is_empty()
            );
            if !list.is_empty() {
                let slots = self.links.audit(list, |_| 0);
                assert!(slots.iter().all(|&slot| usize::from(self.links.tag(slot)) == bucket));
                assert!(self.quiet_until <= self.start_of(bucket) << TICK_BITS);
                all.extend(slots);
            }
        }
        all
    }
}
