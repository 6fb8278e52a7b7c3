//! Every policy against a table of slots, with a structural check after each step.

use super::*;

/// A store with no keys or values: a slot's number stands for its key.
struct Table {
    policy: Evictor,
    cells: Cells,
}

struct Cells {
    capacity: u64,
    /// Zero for a vacant slot.
    weights: Vec<u64>,
    hits: Vec<u8>,
    /// Fewer than there are keys makes hashes collide.
    distinct_hashes: u32,
}

impl Entries for Cells {
    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn weight(&self, slot: Slot) -> u64 {
        assert_ne!(self.weights[slot as usize], 0, "slot {slot} is vacant");
        self.weights[slot as usize]
    }

    fn hash(&self, slot: Slot) -> u32 {
        remix(slot % self.distinct_hashes)
    }

    fn take_hits(&mut self, slot: Slot) -> u8 {
        self.weight(slot);
        std::mem::take(&mut self.hits[slot as usize])
    }
}

const KEYS: u32 = 64;

impl Table {
    fn new(policy: Policy, capacity: u64) -> Self {
        let (weights, hits) = (vec![0; KEYS as usize], vec![0; KEYS as usize]);
        let cells = Cells { capacity, weights, hits, distinct_hashes: KEYS };
        Self { policy: Evictor::new(policy, capacity), cells }
    }

    fn residents(&self) -> Vec<Slot> {
        (0..KEYS).filter(|&slot| self.holds(slot)).collect()
    }

    fn holds(&self, slot: Slot) -> bool {
        self.cells.weights[slot as usize] != 0
    }

    fn vacate(&mut self, slot: Slot) {
        assert!(self.holds(slot));
        (self.cells.weights[slot as usize], self.cells.hits[slot as usize]) = (0, 0);
    }

    fn make_room(&mut self, weight: u64) {
        while self.cells.weights.iter().sum::<u64>() > self.cells.capacity - weight {
            let victim = self.policy.evict(&mut self.cells).expect("the policy holds something");
            self.vacate(victim);
        }
    }

    fn leave_hit(&mut self, slot: Slot) {
        let hits = &mut self.cells.hits[slot as usize];
        *hits = self.policy.hit_mode().limit.min(*hits + 1);
    }

    fn request(&mut self, slot: Slot, weight: u64) {
        if !self.holds(slot) {
            self.policy.prepare(self.cells.hash(slot), weight, &self.cells);
            self.make_room(weight);
            self.cells.weights[slot as usize] = weight;
            return self.policy.insert(slot, &mut self.cells);
        }
        self.leave_hit(slot);
        if self.policy.hit_mode().queued {
            self.policy.hit(slot, self.cells.take_hits(slot), &mut self.cells);
        }
    }

    fn request_all(&mut self, slots: impl IntoIterator<Item = Slot>) {
        slots.into_iter().for_each(|slot| self.request(slot, 1));
    }

    fn remove(&mut self, slot: Slot) -> Heat {
        let heat = self.policy.remove(slot, &self.cells);
        self.vacate(slot);
        heat
    }

    fn switch(&mut self, policy: Policy) {
        let mut successor = Evictor::new(policy, self.cells.capacity);
        successor.learn(&self.policy.history(), 1);
        self.policy.begin_handover(successor, &mut self.cells);
    }

    fn audit(&self) {
        let mut held = self.policy.audit(&self.cells);
        held.sort_unstable();
        assert_eq!(held, self.residents());
        assert_eq!(self.policy.coldest().is_none(), held.is_empty());
    }
}

#[test]
fn every_policy_stays_sound_under_any_mix_of_calls() {
    let sizes =
        [(1, 1), (3, 1), (30, 1), (100, 20), (u64::MAX, u64::MAX / 8), (u64::MAX, u64::MAX)];
    for (seed, &policy) in (0..).zip(Policy::FIXED) {
        for (round, (capacity, heaviest)) in (0..).zip(sizes.repeat(3)) {
            let mut rng = fastrand::Rng::with_seed(seed * 100 + round);
            let mut table = Table::new(policy, capacity);
            table.cells.distinct_hashes = if round / 6 == 1 { 2 } else { KEYS };
            for _ in 0..1_000 {
                let slot = rng.u32(..KEYS).min(rng.u32(..KEYS));
                let weight = rng.u64(1..=heaviest).min(table.cells.capacity);
                match rng.u8(..100) {
                    0..10 if table.holds(slot) => table.leave_hit(slot),
                    10..18 if table.holds(slot) => drop(table.remove(slot)),
                    18..24 if table.holds(slot) => {
                        let heat = table.remove(slot);
                        table.make_room(weight);
                        table.cells.weights[slot as usize] = weight;
                        table.policy.adopt(slot, heat, &mut table.cells);
                    }
                    24 => {
                        table.cells.capacity = rng.u64(..=capacity) * u64::from(rng.bool());
                        table.make_room(0);
                        table.cells.capacity = capacity;
                    }
                    25..29 if round >= 12 => table.switch(*rng.choice(Policy::FIXED).unwrap()),
                    29 => table.policy.finish_handover(&mut table.cells),
                    _ => table.request(slot, weight),
                }
                table.audit();
            }
        }
    }
}

#[test]
fn a_hit_that_missed_the_queue_still_saves_its_entry() {
    // 2Q ignores hits on newcomers, and random all hits.
    let heeds_hits = |policy: &&Policy| !matches!(policy, Policy::TwoQueue | Policy::Random);
    for &policy in Policy::FIXED.iter().filter(heeds_hits) {
        let filled = || {
            let mut table = Table::new(policy, 20);
            table.request_all(0..25);
            table
        };
        let (mut unhit, mut hit) = (filled(), filled());
        let victim = unhit.policy.evict(&mut unhit.cells).unwrap();
        hit.leave_hit(victim);
        assert_ne!(hit.policy.evict(&mut hit.cells), Some(victim), "{policy}");
    }
}

#[test]
fn lru_and_lfu_keep_exactly_what_their_definitions_say() {
    for policy in [Policy::Lru, Policy::Lfu] {
        let mut rng = fastrand::Rng::with_seed(7);
        let mut table = Table::new(policy, 12);
        // Each key and its hits, least recent first.
        let mut model: Vec<(Slot, u64)> = Vec::new();
        for _ in 0..5_000 {
            let slot = rng.u32(..20);
            table.request(slot, 1);
            let place = model.iter().position(|entry| entry.0 == slot);
            let hits = place.map_or(0, |place| model.remove(place).1 + 1);
            if model.len() == 12 {
                let rank = |&place: &usize| if policy == Policy::Lfu { model[place].1 } else { 0 };
                model.remove((0..12).min_by_key(rank).unwrap());
            }
            model.push((slot, hits));
            assert!(model.iter().all(|entry| table.holds(entry.0)), "{policy}");
        }
    }
}

#[test]
fn two_queue_protects_only_keys_that_return_as_ghosts() {
    let mut table = Table::new(Policy::TwoQueue, 8);
    table.request_all((0..8).chain([1, 1, 8, 0]).chain(20..40));
    assert!(table.holds(0) && !table.holds(1));
}

#[test]
fn a_warm_handover_keeps_order_and_history() {
    let mut table = Table::new(Policy::Lru, 10);
    table.request_all((0..10).chain([3, 1]));
    table.switch(Policy::Lfu);
    table.switch(Policy::Lru);
    table.policy.finish_handover(&mut table.cells);
    assert_eq!(table.policy.audit(&table.cells), [0, 2, 4, 5, 6, 7, 8, 9, 3, 1]);

    // Key 13 leaves a ghost in the first policy, and so survives a scan in the second.
    let mut table = Table::new(Policy::S3Fifo, 10);
    table.request_all(8..24);
    assert!(!table.holds(13));
    table.switch(Policy::TwoQueue);
    table.policy.finish_handover(&mut table.cells);
    table.request_all([13].into_iter().chain(30..60));
    assert!(table.holds(13));
}

#[test]
fn a_gradual_handover_ends_by_itself() {
    let mut table = Table::new(Policy::Lru, 40);
    table.request_all(0..40);
    table.switch(Policy::Car);
    table.request(40, 1);
    assert!(matches!(table.policy, Evictor::Handover(_)));
    table.request_all(41..46);
    assert!(matches!(table.policy, Evictor::Car(_)));
}

#[test]
fn an_empty_policy_is_small() {
    assert!(size_of::<Evictor>() <= 384, "{}", size_of::<Evictor>());
}

#[test]
fn dual_strict_decays_no_more_often_while_a_shrink_is_under_way() {
    let (mut policy, mut cells) = (DualStrictPolicy::default(), Table::new(Policy::Lru, 64).cells);
    cells.weights.fill(1);
    (0..KEYS).for_each(|slot| policy.insert(slot, &mut cells));
    cells.capacity = 0;
    (0..KEYS).for_each(|slot| policy.hit(slot, 1, &mut cells));
    assert_eq!(policy.ranks.counter_sum(), 2 * u64::from(KEYS));
}
