//! Giving a store another policy. No entry moves.

use super::Store;
use crate::policy::{Eviction, Evictor, Policy};

impl<K, V> Store<K, V> {
    /// From here on entries cross a few at a time, until [`finish_migration`](Self::finish_migration).
    pub(crate) fn begin_migration(&mut self, policy: Policy, keep_history: bool) {
        self.finish_migration();
        let mut successor = Evictor::new(policy, self.slots.capacity);
        if keep_history {
            let typical_weight = (self.weight / self.len().max(1) as u64).max(1);
            successor.learn(&self.policy.history(), typical_weight);
        }
        self.policy.begin_handover(successor, &mut self.slots);
    }

    pub(crate) fn finish_migration(&mut self) {
        self.slots.patience = self.len();
        self.policy.finish_handover(&mut self.slots);
    }
}
