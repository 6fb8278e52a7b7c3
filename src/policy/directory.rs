//! The four lists and the moving target that ARC and CAR have in common.

use super::ghosts::Ghosts;
use super::list::{Links, List};
use super::{Entries, Heat};
use crate::column::Slot;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Side {
    /// Seen once: T1, with ghosts in B1.
    #[default]
    Recent,
    /// Seen again: T2, with ghosts in B2.
    Frequent,
}

pub(crate) struct Directory {
    links: Links<Side>,
    residents: [List; 2],
    ghosts: [Ghosts; 2],
    /// The weight that the recent side aims for: `p` in the papers.
    target: f64,
}

impl Directory {
    pub(super) fn new(capacity: u64) -> Self {
        Self {
            links: Links::default(),
            residents: Default::default(),
            ghosts: Default::default(),
            target: (capacity / 2) as f64,
        }
    }

    #[inline]
    pub(crate) fn residents(&self, side: Side) -> &List {
        &self.residents[side as usize]
    }

    #[inline]
    pub(crate) fn ghost_weight(&self, side: Side) -> u64 {
        self.ghosts[side as usize].weight()
    }

    #[inline]
    pub(crate) fn target(&self) -> f64 {
        self.target
    }

    /// Returns the side that a new key enters. A ghost is consumed, and pulls the target toward
    /// the side that evicted it too soon.
    #[inline]
    pub(super) fn recall(&mut self, hash: u32, capacity: u64) -> Side {
        let [b1, b2] = &mut self.ghosts;
        let (b1_weight, b2_weight) = (b1.weight() as f64, b2.weight() as f64);
        let (step, side) = if let Some(weight) = b1.remove(hash) {
            (weight as f64 * (b2_weight / b1_weight).max(1.0), Side::Frequent)
        } else if let Some(weight) = b2.remove(hash) {
            (-(weight as f64) * (b1_weight / b2_weight).max(1.0), Side::Frequent)
        } else {
            (0.0, Side::Recent)
        };
        self.target = (self.target + step).clamp(0.0, capacity as f64);
        side
    }

    /// Adds a new resident, then drops the ghosts that take T1 and B1 past `c`, or all four lists
    /// past `2c`. The papers drop the same ghosts just before.
    #[inline]
    pub(super) fn admit(&mut self, slot: Slot, side: Side, entries: &impl Entries) {
        self.push(slot, side, entries);
        let capacity = entries.capacity();
        let [t1, t2] = self.residents.map(|list| list.weight());
        let [b1, b2] = &mut self.ghosts;
        while b1.weight() > capacity.saturating_sub(t1) && b1.drop_oldest() {}
        let room = capacity.saturating_add(capacity.saturating_sub(t1 + t2));
        while b2.weight() > room.saturating_sub(b1.weight()) && b2.drop_oldest() {}
    }

    /// Moves a resident to the newest end of the frequent side.
    #[inline]
    pub(super) fn promote(&mut self, slot: Slot, entries: &impl Entries) {
        self.unlink(slot, entries);
        self.push(slot, Side::Frequent, entries);
    }

    /// Evicts the oldest resident of the side that `choose` names, asking anew each time that
    /// the oldest turns out to have been hit and is promoted instead.
    #[inline]
    pub(super) fn replace(
        &mut self,
        entries: &mut impl Entries,
        choose: impl Fn(&Self) -> Side,
    ) -> Option<Slot> {
        loop {
            let side = choose(self);
            let slot = self.residents(side).oldest()?;
            if entries.take_hits(slot) == 0 {
                self.unlink(slot, entries);
                self.ghosts[side as usize].push(entries.hash(slot), entries.weight(slot));
                return Some(slot);
            }
            self.promote(slot, entries);
        }
    }

    pub(super) fn remove(&mut self, slot: Slot, entries: &impl Entries) -> Heat {
        Heat::from(self.unlink(slot, entries) == Side::Frequent)
    }

    pub(super) fn adopt(&mut self, slot: Slot, heat: Heat, entries: &impl Entries) {
        self.admit(slot, if heat == 0 { Side::Recent } else { Side::Frequent }, entries);
    }

    pub(super) fn coldest(&self) -> Option<Slot> {
        self.residents.iter().find_map(List::oldest)
    }

    pub(super) fn history(&self) -> Vec<u32> {
        self.ghosts.iter().rev().flat_map(Ghosts::hashes).collect()
    }

    /// The next admission drops those that are too many.
    pub(super) fn learn(&mut self, history: &[u32], weight: u64) {
        history.iter().for_each(|&hash| self.ghosts[Side::Recent as usize].push(hash, weight));
    }

    #[inline]
    fn push(&mut self, slot: Slot, side: Side, entries: &impl Entries) {
        self.links.push(&mut self.residents[side as usize], slot, entries.weight(slot), side);
    }

    #[inline]
    fn unlink(&mut self, slot: Slot, entries: &impl Entries) -> Side {
        let side = self.links.tag(slot);
        self.links.unlink(&mut self.residents[side as usize], slot, entries.weight(slot));
        side
    }

    #[cfg(test)]
    pub(super) fn audit(&self, entries: &impl Entries) -> Vec<Slot> {
        assert!(self.target >= 0.0);
        let audit_side = |side| {
            let slots = self.links.audit(self.residents(side), |slot| entries.weight(slot));
            assert!(slots.iter().all(|&slot| self.links.tag(slot) == side));
            slots
        };
        [audit_side(Side::Recent), audit_side(Side::Frequent)].concat()
    }
}
