//! The steps that only a cache with a stored loader takes: refreshing, and finding nothing.

use super::flights::{Failure, FlightId};
use super::tags::Tag;
use super::{Commons, RemovalCause, Shard, Writer};
use crate::clock::Nanos;
use crate::column::Slot;

/// A flight that reloads a key whose value is still being served.
pub(crate) struct Refreshing {
    pub(crate) id: FlightId,
    pub(crate) slot: Slot,
    pub(crate) given_tags: Vec<Tag>,
}

/// How long, and how many keys a shard, to remember as not found.
#[derive(Clone, Copy)]
pub(crate) struct AbsenceRules {
    pub(crate) time_to_live: Nanos,
    pub(crate) per_shard: usize,
}

impl<K: Eq, V: Clone> Shard<K, V> {
    /// The key's value even if it has expired, for as long as its grace lasts.
    pub(crate) fn get_stale(&self, commons: &Commons, hash: u32, key: &K) -> Option<V> {
        let state = self.state.read();
        let (slot, entry) = state.store.find(hash, key)?;
        (commons.clock.now() < state.store.reclaim_at(slot)).then(|| entry.value.clone())
    }
}

impl<K, V> Writer<'_, K, V> {
    /// Schedules the next attempt after a refresh that stored nothing.
    pub(crate) fn back_off(&mut self, id: FlightId, slot: Slot, delay: impl FnOnce(u32) -> Nanos) {
        self.state.store.resume_refresh(slot, id.ticket as u32, self.now, delay);
    }
}

impl<K: Eq, V> Writer<'_, K, V> {
    /// The slot to refresh, if the key is due and no one else has begun.
    pub(crate) fn find_due(&mut self, hash: u32, key: &K) -> Option<Slot> {
        let slot = self.find_alive(hash, key)?;
        let due = self.state.store.is_due_for_refresh(slot, self.now);
        (due && self.state.flights.current(hash, key).is_none()).then_some(slot)
    }

    pub(crate) fn open_refresh(&mut self, slot: Slot, hash: u32, key: K) -> Refreshing {
        let id = self.state.flights.open(hash, key);
        self.state.store.suspend_refresh(slot, id.ticket as u32);
        Refreshing { id, slot, given_tags: self.given_tags(slot) }
    }

    pub(crate) fn is_known_absent(&self, hash: u32, key: &K) -> bool {
        self.state.extras.as_ref().is_some_and(|extras| extras.absences.holds(hash, key, self.now))
    }

    /// Ends a flight that found nothing. Unless a write beat it, the key's old value goes, and
    /// `key` is taken to be remembered as absent.
    pub(crate) fn commit_absence(
        &mut self,
        id: FlightId,
        key: &mut Option<K>,
        rules: Option<AbsenceRules>,
        failure: &Failure,
    ) {
        if self.state.flights.get(id).is_some_and(|flight| !flight.superseded)
            && let Some(absent) = key.as_ref()
        {
            if let Some((slot, _)) = self.state.store.find(id.hash, absent) {
                self.remove_slot(slot, RemovalCause::Explicit);
            }
            if let Some(rules) = rules {
                let now = self.read_clock();
                let absences = &mut self.state.extras().absences;
                absences.forget(id.hash, absent, self.after);
                absences.record(
                    id,
                    key.take().expect("seen above"),
                    now.saturating_add(rules.time_to_live),
                );
                absences.trim(now, rules.per_shard, self.after);
            }
        }
        self.resign(id, Some(failure));
    }
}
