//! The usual writes of a cache that uses no optional feature, without the steps that it would skip.
//!
//! Every entry here weighs 1 and has no lifetime, tag or mirrored copy, and no one listens. Each
//! shortcut either does all that [`Writer`](super::Writer) would, in about half the instructions,
//! or changes nothing and leaves the write to it.

use super::{Commons, FlightId, Shard, State};

/// What a shortcut leaves to be done after the unlock.
pub(crate) struct Taken<K, V> {
    /// The key that was passed, and the value that it had.
    pub(crate) replaced: Option<(K, V)>,
    pub(crate) evicted: Option<(K, V)>,
    pub(crate) tune: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Room {
    Borrowed,
    ByEviction,
}

impl<K: Eq, V> Shard<K, V> {
    #[inline(always)]
    pub(crate) fn try_insert(
        &self,
        commons: &Commons,
        hash: u32,
        key: K,
        value: V,
    ) -> Result<Taken<K, V>, (K, V)> {
        let state = &mut *self.state.write();
        if !(state.is_bare() && state.flights.is_empty()) {
            return Err((key, value));
        }
        if let Some((slot, _)) = state.store.find(hash, &key) {
            self.promotions.drain(&commons.hit_mode, |slot| state.store.promote(slot));
            self.promotions.record(&commons.hit_mode, &state.store.entry(slot).hits, slot);
            let replaced = Some((key, state.store.replace_value(slot, value)));
            return Ok(Taken {
                replaced,
                evicted: None,
                tune: commons.sampler.note_write(hash, 1),
            });
        }
        match self.find_room(state, commons, hash) {
            Some(room) => Ok(self.admit(state, commons, room, hash, key, value)),
            None => Err((key, value)),
        }
    }

    /// For a load that no one waits for and no write has beaten, so that its key is still absent.
    #[inline(always)]
    pub(crate) fn try_commit(
        &self,
        commons: &Commons,
        id: FlightId,
        value: V,
    ) -> Result<Taken<K, V>, V> {
        let state = &mut *self.state.write();
        let alone = state.flights.get(id).is_some_and(|it| it.waiters.is_none() && !it.superseded);
        if alone
            && state.is_bare()
            && let Some(room) = self.find_room(state, commons, id.hash)
        {
            let key = state.flights.take(id).expect("seen above").key.into_owned();
            return Ok(self.admit(state, commons, room, id.hash, key, value));
        }
        Err(value)
    }

    #[inline(always)]
    fn find_room(&self, state: &mut State<K, V>, commons: &Commons, hash: u32) -> Option<Room> {
        // In debt, or caught by a resize.
        if state.store.weight() != state.granted || state.granted > state.max_capacity {
            return None;
        }
        if commons.budget.borrow(1, state.max_capacity) == 1 {
            return Some(Room::Borrowed);
        }
        (!state.is_starved(self.index, &commons.budget, hash)).then_some(Room::ByEviction)
    }

    #[inline(always)]
    fn admit(
        &self,
        state: &mut State<K, V>,
        commons: &Commons,
        room: Room,
        hash: u32,
        key: K,
        value: V,
    ) -> Taken<K, V> {
        self.promotions.drain(&commons.hit_mode, |slot| state.store.promote(slot));
        state.store.prepare(hash, 1);
        let evicted = if room == Room::ByEviction {
            state.store.set_capacity(state.granted);
            Some(state.store.exchange(hash, key, value))
        } else {
            self.grow(state, commons, hash, key, value);
            None
        };
        let tune = (evicted.is_some() && commons.sampler.note_eviction())
            | commons.sampler.note_write(hash, 1);
        Taken { replaced: None, evicted, tune }
    }

    #[inline(never)]
    fn grow(&self, state: &mut State<K, V>, commons: &Commons, hash: u32, key: K, value: V) {
        state.granted += 1;
        state.plan_for_at_least(state.granted, &commons.budget);
        state.store.insert(hash, key, value, 1);
        commons.budget.report_len(self.index, state.store.len());
    }
}

impl<K, V> State<K, V> {
    /// Whether no single call has brought in what the cache's settings rule out.
    #[inline(always)]
    fn is_bare(&self) -> bool {
        !self.store.keeps_time()
            && self.extras.as_ref().is_none_or(|it| {
                it.watches.is_empty() && it.tags.is_unused() && it.absences.is_empty()
            })
    }
}
