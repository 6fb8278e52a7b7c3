//! Whichever policy was chosen at run time.

use super::{ArcPolicy, CarPolicy, Entries, Eviction, Heat, HitMode, Policy};
use crate::column::Slot;

pub(crate) enum Evictor {
    Arc(ArcPolicy),
    Car(CarPolicy),
}

macro_rules! dispatch {
    ($evictor:expr, $policy:ident => $call:expr) => {
        match $evictor {
            Evictor::Arc($policy) => $call,
            Evictor::Car($policy) => $call,
        }
    };
}

impl Evictor {
    pub(crate) fn new(policy: Policy, capacity: u64) -> Self {
        match policy {
            Policy::Arc => Self::Arc(ArcPolicy::new(capacity)),
            Policy::Car => Self::Car(CarPolicy::new(capacity)),
        }
    }
}

impl Eviction for Evictor {
    fn hit_mode(&self) -> HitMode {
        dispatch!(self, policy => policy.hit_mode())
    }

    #[inline]
    fn prepare(&mut self, hash: u32, weight: u64, entries: &impl Entries) {
        dispatch!(self, policy => policy.prepare(hash, weight, entries));
    }

    #[inline]
    fn insert(&mut self, slot: Slot, entries: &mut impl Entries) {
        dispatch!(self, policy => policy.insert(slot, entries));
    }

    #[inline]
    fn hit(&mut self, slot: Slot, count: u8, entries: &mut impl Entries) {
        dispatch!(self, policy => policy.hit(slot, count, entries));
    }

    #[inline]
    fn evict(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        dispatch!(self, policy => policy.evict(entries))
    }

    fn remove(&mut self, slot: Slot, entries: &impl Entries) -> Heat {
        dispatch!(self, policy => policy.remove(slot, entries))
    }

    fn adopt(&mut self, slot: Slot, heat: Heat, entries: &mut impl Entries) {
        dispatch!(self, policy => policy.adopt(slot, heat, entries));
    }

    #[cfg(test)]
    fn audit(&self, entries: &impl Entries) -> Vec<Slot> {
        dispatch!(self, policy => policy.audit(entries))
    }
}
