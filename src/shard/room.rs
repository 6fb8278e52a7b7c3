//! A shard's dealings with the [`Budget`]: making room, and giving it up.

use super::{Budget, RemovalCause, State, Writer};
use crate::hash::reduce;

/// A shard evicts its own entries unless another has more by over one part in this many.
/// Hashing alone spreads counts about that far in small shards.
const IMBALANCE: usize = 4;
/// A shard gives up at most one part in this many of its entries before another has its turn.
const SHED_FRACTION: usize = 16;

impl<K, V> State<K, V> {
    /// Has the policy plan for an even share of the capacity, or for `weight` if that is more.
    pub(super) fn plan_for_at_least(&mut self, weight: u64, budget: &Budget) {
        self.store.set_capacity((self.max_capacity / budget.shards() as u64).max(weight));
    }

    /// Whether the shard has so few entries that another should give up room for this key.
    #[inline(always)]
    pub(super) fn is_starved(&self, index: usize, budget: &Budget, hash: u32) -> bool {
        // Any other shard will do to compare with, and the key's hash picks one at no cost.
        let other = reduce(hash, budget.shards());
        let plenty = self.store.len() + self.store.len() / IMBALANCE + 1;
        self.store.weight() == 0 || (budget.len_of(other) > plenty && other != index)
    }
}

impl<K, V> Writer<'_, K, V> {
    /// Borrows, evicts or runs into debt until `weight`, which is within the capacity, fits.
    #[inline(always)]
    pub(super) fn make_room(&mut self, hash: u32, weight: u64) {
        if self.finds_room(hash, weight) {
            let needed = self.state.store.weight() + weight;
            return self.state.plan_for_at_least(needed, &self.commons.budget);
        }
        // A shard that has to evict is as large as it will get.
        let size = self.state.granted.max(weight);
        self.state.store.set_capacity(size);
        self.sample_eviction();
        let holds_enough = |state: &State<K, V>| {
            weight <= state.granted.min(state.max_capacity).saturating_sub(state.store.weight())
        };
        while self.evict() && !holds_enough(&self.state) && !self.finds_room(hash, weight) {}
    }

    /// Tries what spares an eviction: the shard's own slack, the budget, and debt.
    #[inline(always)]
    fn finds_room(&mut self, hash: u32, weight: u64) -> bool {
        let state = &mut *self.state;
        let Some(needed) =
            state.store.weight().checked_add(weight).filter(|&sum| sum <= state.max_capacity)
        else {
            return false;
        };
        if needed > state.granted {
            state.granted += self.commons.budget.borrow(needed - state.granted, state.max_capacity);
        }
        needed <= state.granted || self.go_into_debt(hash)
    }

    #[inline]
    fn go_into_debt(&mut self, hash: u32) -> bool {
        let starved = self.state.is_starved(self.shard.index, &self.commons.budget, hash);
        if starved {
            self.after.more().debtor = Some(self.shard.index);
        }
        starved
    }

    #[inline(always)]
    fn evict(&mut self) -> bool {
        let Some(victim) = self.state.store.choose_victim() else { return false };
        self.release(victim, RemovalCause::Size);
        true
    }

    /// Borrows what it can toward the shard's debt, and returns what is still owed.
    pub(crate) fn pay_debt(&mut self) -> u64 {
        // Only a resize leaves one shard with more than the whole capacity.
        while self.state.store.weight() > self.state.max_capacity && self.evict() {}
        let state = &mut *self.state;
        let owed = state.store.weight().saturating_sub(state.granted);
        if owed == 0 {
            return 0;
        }
        let paid = self.commons.budget.borrow(owed, state.max_capacity);
        state.granted += paid;
        owed - paid
    }

    /// Evicts toward returning `wanted` to the budget, and returns how many entries went.
    pub(crate) fn shed(&mut self, wanted: u64) -> usize {
        let (len, goal) = (self.state.store.len(), self.state.granted.saturating_sub(wanted));
        let floor = len - len.div_ceil(SHED_FRACTION);
        self.apply_promotions();
        self.reclaim_some();
        while self.state.store.weight() > goal && self.state.store.len() > floor && self.evict() {}
        len - self.state.store.len()
    }

    pub(crate) fn set_max_capacity(&mut self, max_capacity: u64) {
        self.state.max_capacity = max_capacity;
        self.state.plan_for_at_least(0, &self.commons.budget);
    }

    /// Returns the room that this write freed.
    #[inline]
    pub(super) fn balance_books(&mut self) {
        let held = self.state.store.weight();
        if self.state.granted > held {
            self.commons.budget.repay(self.state.granted - held);
            self.state.granted = held;
        }
        self.commons.budget.report_len(self.shard.index, self.state.store.len());
    }
}
