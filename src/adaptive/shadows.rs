//! Every arm, run on hashes alone.
//!
//! The arms share one table of the keys that any of them holds, so a request is looked up once.

use hashbrown::HashTable;

use super::Score;
use super::sampler::Event;
use crate::column::{Slot, cell};
use crate::hash::widen;
use crate::policy::{Entries, Eviction, Evictor, HitMode, Policy, remix};

#[derive(Clone, Copy, Default)]
struct Key {
    hash: u32,
    /// A bit for each arm that holds the key.
    holders: u32,
    weight: u64,
}

#[derive(Default)]
struct Keys {
    index: HashTable<Slot>,
    by_slot: Vec<Key>,
    vacant: Vec<Slot>,
}

impl Keys {
    #[inline]
    fn find(&self, hash: u32) -> Option<Slot> {
        self.index.find(widen(hash), |&slot| self.by_slot[slot as usize].hash == hash).copied()
    }

    fn add(&mut self, hash: u32, weight: u64) -> Slot {
        let slot = self.vacant.pop().unwrap_or(self.by_slot.len() as Slot);
        *cell(&mut self.by_slot, slot, Key::default) = Key { hash, holders: 0, weight };
        self.index
            .insert_unique(widen(hash), slot, |&slot| widen(self.by_slot[slot as usize].hash));
        slot
    }

    fn forget_if_unheld(&mut self, slot: Slot) {
        let key = self.by_slot[slot as usize];
        if key.holders == 0
            && let Ok(entry) = self.index.find_entry(widen(key.hash), |&held| held == slot)
        {
            entry.remove();
            self.vacant.push(slot);
        }
    }
}

/// One arm's view of the keys.
struct View<'a> {
    keys: &'a [Key],
    hits: &'a mut [u8],
    capacity: u64,
}

impl Entries for View<'_> {
    #[inline]
    fn capacity(&self) -> u64 {
        self.capacity
    }

    #[inline]
    fn weight(&self, slot: Slot) -> u64 {
        self.keys[slot as usize].weight
    }

    #[inline]
    fn hash(&self, slot: Slot) -> u32 {
        self.keys[slot as usize].hash
    }

    #[inline]
    fn take_hits(&mut self, slot: Slot) -> u8 {
        std::mem::take(&mut self.hits[slot as usize])
    }
}

struct Shadow {
    policy: Evictor,
    mode: HitMode,
    /// This arm's bit in [`Key::holders`].
    bit: u32,
    hits: Vec<u8>,
    weight: u64,
    capacity: u64,
    score: Score,
}

impl Shadow {
    #[inline]
    fn holds(&self, slot: Slot, keys: &Keys) -> bool {
        keys.by_slot[slot as usize].holders & self.bit != 0
    }

    #[inline]
    fn with_view<R>(
        &mut self,
        keys: &Keys,
        call: impl FnOnce(&mut Evictor, &mut View<'_>) -> R,
    ) -> R {
        call(
            &mut self.policy,
            &mut View { keys: &keys.by_slot, hits: &mut self.hits, capacity: self.capacity },
        )
    }

    #[inline]
    fn hit(&mut self, slot: Slot, keys: &Keys) {
        if self.mode.queued {
            self.with_view(keys, |policy, view| policy.hit(slot, 1, view));
        } else {
            let hits = &mut self.hits[slot as usize];
            *hits = self.mode.limit.min(*hits + 1);
        }
    }

    fn insert(&mut self, slot: Slot, keys: &mut Keys) {
        let Key { hash, weight, .. } = keys.by_slot[slot as usize];
        if weight <= self.capacity {
            self.with_view(keys, |policy, view| policy.prepare(hash, weight, view));
            self.take_in(slot, keys);
            self.with_view(keys, |policy, view| policy.insert(slot, view));
        }
    }

    /// Makes room for a key that can fit, and counts it in. The caller tells the policy.
    fn take_in(&mut self, slot: Slot, keys: &mut Keys) {
        let weight = keys.by_slot[slot as usize].weight;
        while self.weight > self.capacity - weight
            && let Some(victim) = self.with_view(keys, |policy, view| policy.evict(view))
        {
            self.let_go(victim, keys);
            keys.forget_if_unheld(victim);
        }
        keys.by_slot[slot as usize].holders |= self.bit;
        *cell(&mut self.hits, slot, || 0) = 0;
        self.weight += weight;
    }

    fn let_go(&mut self, slot: Slot, keys: &mut Keys) {
        let key = &mut keys.by_slot[slot as usize];
        key.holders &= !self.bit;
        self.weight -= key.weight;
    }

    /// Returns the key's heat, if this arm held it.
    fn remove(&mut self, slot: Slot, keys: &mut Keys) -> Option<u8> {
        self.holds(slot, keys).then(|| {
            self.let_go(slot, keys);
            self.with_view(keys, |policy, view| policy.remove(slot, view))
        })
    }
}

pub(super) struct Shadows {
    keys: Keys,
    arms: Vec<Shadow>,
    /// A hit does not say what its key weighs. If no arm knows either, this stands in.
    last_weight: u64,
}

impl Shadows {
    pub(super) fn new(arms: &[Policy], capacity: u64, typical_weight: u64) -> Self {
        let shadow = |(place, &arm): (usize, _)| {
            let policy = Evictor::new(arm, capacity);
            let (mode, score) = (policy.hit_mode(), Score::default());
            Shadow { policy, mode, bit: 1 << place, hits: Vec::new(), weight: 0, capacity, score }
        };
        let arms = arms.iter().enumerate().map(shadow).collect();
        Self { keys: Keys::default(), arms, last_weight: typical_weight }
    }

    /// The number of keys that some arm holds.
    pub(super) fn len(&self) -> usize {
        self.keys.index.len()
    }

    /// An arm that is now too heavy sheds at its next insert.
    pub(super) fn set_capacity(&mut self, capacity: u64) {
        self.arms.iter_mut().for_each(|arm| arm.capacity = capacity);
    }

    /// Each arm's score since the last call.
    pub(super) fn take_scores(&mut self) -> Vec<Score> {
        self.arms.iter_mut().map(|arm| std::mem::take(&mut arm.score)).collect()
    }

    #[inline]
    pub(super) fn replay(&mut self, hash: u32, event: Event) {
        // Sampled hashes are all small.
        let hash = remix(hash);
        let known = self.keys.find(hash);
        match (event, known) {
            (Event::Removal, None) => {}
            (Event::Removal, Some(slot)) => {
                for arm in &mut self.arms {
                    arm.remove(slot, &mut self.keys);
                }
                self.keys.forget_if_unheld(slot);
            }
            (Event::Hit, _) => self.request(hash, known),
            (Event::Write { weight }, _) => {
                self.last_weight = weight;
                if let Some(slot) =
                    known.filter(|&slot| self.keys.by_slot[slot as usize].weight != weight)
                {
                    self.reweigh(slot, weight);
                }
                self.request(hash, known);
            }
        }
    }

    #[inline]
    fn request(&mut self, hash: u32, known: Option<Slot>) {
        let slot = known.unwrap_or_else(|| self.keys.add(hash, self.last_weight));
        for arm in &mut self.arms {
            let held = arm.holds(slot, &self.keys);
            arm.score.count(held);
            match held {
                true => arm.hit(slot, &self.keys),
                false => arm.insert(slot, &mut self.keys),
            }
        }
        self.keys.forget_if_unheld(slot);
    }

    /// Leaves the key in the table even if no arm has room for it any more.
    #[cold]
    fn reweigh(&mut self, slot: Slot, weight: u64) {
        let heats: Vec<_> =
            self.arms.iter_mut().map(|arm| arm.remove(slot, &mut self.keys)).collect();
        self.keys.by_slot[slot as usize].weight = weight;
        for (arm, heat) in self.arms.iter_mut().zip(heats) {
            if let Some(heat) = heat.filter(|_| weight <= arm.capacity) {
                arm.take_in(slot, &mut self.keys);
                arm.with_view(&self.keys, |policy, view| policy.adopt(slot, heat, view));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arms_stay_sound_and_score_as_they_would_alone() {
        for (capacity, heaviest) in [(0, 1), (20, 1), (60, 70), (u64::MAX, u64::MAX)] {
            let mut rng = fastrand::Rng::with_seed(capacity);
            let mut together = Shadows::new(Policy::FIXED, capacity, 1);
            let mut lru_alone = Shadows::new(&[Policy::Lru], capacity, 1);
            for _ in 0..2_000 {
                let hash = rng.u32(..60).min(rng.u32(..60));
                let write = Event::Write { weight: rng.u64(1..=heaviest) };
                let event = if rng.u8(..10) == 0 { Event::Removal } else { write };
                together.replay(hash, event);
                lru_alone.replay(hash, event);
                let Shadows { keys, arms, .. } = &mut together;
                assert!(keys.index.iter().all(|&slot| keys.by_slot[slot as usize].holders != 0));
                for arm in arms {
                    let held = arm.with_view(keys, |policy, view| policy.audit(view));
                    assert!(
                        held.iter().all(|&slot| arm.holds(slot, keys)) && arm.weight <= capacity
                    );
                    assert_eq!(
                        arm.weight,
                        held.iter().map(|&slot| keys.by_slot[slot as usize].weight).sum::<u64>()
                    );
                }
            }
            let lru = Policy::FIXED.iter().position(|&policy| policy == Policy::Lru).unwrap();
            assert_eq!(together.take_scores()[lru], lru_alone.take_scores()[0]);
        }
    }
}
