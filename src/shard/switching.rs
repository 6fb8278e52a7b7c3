//! A shard's part in adaptive selection: reporting its writes, and changing its policy.

use super::{RemovalCause, Writer};
use crate::adaptive::Migration;
use crate::policy::{Eviction, Policy};

impl<K, V> Writer<'_, K, V> {
    #[inline]
    pub(super) fn sample_write(&mut self, hash: u32, weight: u64) {
        if self.commons.sampler.note_write(hash, weight) {
            self.after.more().tune = true;
        }
        if let Some(more) = &mut self.after.more {
            more.written = Some(hash);
        }
    }

    #[inline]
    pub(super) fn sample_eviction(&mut self) {
        if self.commons.sampler.note_eviction() {
            self.after.more().tune = true;
        }
    }

    /// A cold migration keeps the entries whose hash is `spared`, so that the write that brought it
    /// on does not lose its own value.
    pub(crate) fn switch_policy(
        &mut self,
        policy: Policy,
        migration: Migration,
        spared: Option<u32>,
    ) {
        self.apply_promotions();
        if migration == Migration::Cold {
            self.withdraw_mirror();
            let doomed =
                self.state.store.iter_from(0).filter(|(_, entry)| Some(entry.hash) != spared);
            for slot in doomed.map(|(slot, _)| slot).collect::<Vec<_>>() {
                self.state.store.disown(slot);
                self.release(slot, RemovalCause::Size);
            }
        }
        self.state.store.begin_migration(policy, migration != Migration::Cold);
        if migration != Migration::Gradual {
            self.finish_migration();
        }
        self.commons.hit_mode.set(self.state.store.policy().hit_mode());
        // The queue is made by the first drain, and hits need it from now on.
        self.apply_promotions();
    }

    pub(crate) fn finish_migration(&mut self) {
        self.state.store.finish_migration();
    }
}
