//! The load protocol. Every step happens under the shard's write lock, so steps and writes order
//! themselves.
//!
//! A caller [claims](Writer::claim) a key, and leads its flight or waits in it. A leader ends by
//! [committing](Writer::commit) or [resigning](Writer::resign). A flight with waiters but no
//! leader goes to whoever asks next, and its first waiter is woken to make sure that someone does.

use std::any::TypeId;
use std::task::Waker;

use super::aftermath::Litter;
use super::flights::{Failure, Flight, FlightId, FlightKey, Outcome, Ticket, Waiter};
use super::{Terms, Writer};
use crate::column::Slot;
use crate::sync::Arc;

/// What a caller who missed finds under the lock.
pub(crate) enum Claim<V> {
    Hit(V),
    /// No one is loading the key: [open](Writer::open) a flight.
    Vacant,
    Lead(FlightId),
    Wait(FlightId, Ticket),
}

/// What a waiter finds.
pub(crate) enum Turn<V> {
    Pending,
    Lead,
    Over(Outcome<V>),
}

/// The part of a commit that runs user code, done before anything changes.
pub(crate) struct Landing<V> {
    occupied: Option<Slot>,
    for_waiters: Option<Arc<V>>,
}

impl<K: Eq, V: Clone> Writer<'_, K, V> {
    #[inline]
    pub(crate) fn claim(&mut self, hash: u32, key: &K, error_type: TypeId) -> Claim<V> {
        if let Some(slot) = self.find_alive(hash, key) {
            return Claim::Hit(self.read_slot(slot));
        }
        let now = self.state.flights.issue_ticket();
        let Some(flight) = self.state.flights.current(hash, key) else { return Claim::Vacant };
        let id = flight.id;
        if flight.led_since.is_some() {
            return Claim::Wait(id, self.take_seat(id, error_type));
        }
        flight.led_since = Some(now);
        Claim::Lead(id)
    }

    #[inline]
    pub(crate) fn open(&mut self, hash: u32, key: K) -> FlightId {
        self.state.flights.open(hash, key)
    }

    #[inline]
    pub(crate) fn prepare_commit(&mut self, id: FlightId, value: &V) -> Landing<V> {
        let state = &mut *self.state;
        let flight = state.flights.get(id).expect("a flight outlives its leader");
        let key = flight.key.get();
        let occupied = state.store.find(id.hash, key).map(|(slot, _)| slot);
        if let Some(extras) = state.extras.as_mut().filter(|_| !flight.superseded) {
            extras.absences.forget(id.hash, key, self.after);
        }
        Landing { occupied, for_waiters: flight.waiters.as_ref().map(|_| Arc::new(value.clone())) }
    }

    /// Ends a flight with a value, and stores it unless a write or one of its tags beat the load.
    /// What was not stored comes back, to be dropped outside the lock.
    #[inline]
    pub(crate) fn commit(
        &mut self,
        id: FlightId,
        landing: Landing<V>,
        value: V,
        terms: Terms,
    ) -> Option<(K, V)> {
        let flight = self.state.flights.take(id).expect("a flight outlives its leader");
        let started = flight.led_since.expect("only the leader commits");
        let barred = (terms.tags.as_ref().zip(self.state.extras.as_ref()))
            .is_some_and(|(tags, extras)| extras.tags.invalidated_since(tags, started));
        if let Some(shared) = landing.for_waiters
            && let Some(waiters) = flight.waiters
        {
            for (ticket, waiter) in waiters.0 {
                // It could not know, when it joined, that the tag it had seen go was this load's.
                let came_late = barred && waiter.last_tag_invalidation > started;
                let outcome =
                    if came_late { Outcome::Retry } else { Outcome::Value(shared.clone()) };
                self.serve(ticket, waiter, outcome);
            }
            self.after.discard(Litter::Outcome(Outcome::Value(shared)));
        }
        let key = flight.key.into_owned();
        if flight.superseded || barred {
            return Some((key, value));
        }
        self.put(landing.occupied, id.hash, key, value, terms);
        None
    }
}

impl<K, V> Writer<'_, K, V> {
    /// Waits in a flight that has a leader.
    #[cold]
    pub(crate) fn take_seat(&mut self, id: FlightId, error_type: TypeId) -> Ticket {
        let ticket = self.state.flights.issue_ticket();
        let last_tag_invalidation = self.state.extras().tags.last_invalidation;
        let flight = self.state.flights.get(id).expect("a flight outlives its leader");
        let waiter = Waiter { waker: None, error_type, last_tag_invalidation };
        flight.waiters.get_or_insert_default().0.insert(ticket, waiter);
        ticket
    }

    /// Lends the flight's key to its leader, who drops it before the commit.
    pub(crate) fn lend_key(&mut self, id: FlightId) -> Arc<K> {
        let flight = self.state.flights.take(id).expect("a flight outlives its leader");
        let key = match flight.key {
            FlightKey::Owned(key) => Arc::new(key),
            FlightKey::Lent(key) => key,
        };
        self.state.flights.put(Flight { key: FlightKey::Lent(key.clone()), ..flight });
        key
    }

    /// Gives up the lead: with a failure, which goes to the waiters who can take it, or without.
    pub(crate) fn resign(&mut self, id: FlightId, failure: Option<&Failure>) {
        let Some(mut flight) = self.state.flights.take(id) else { return };
        flight.led_since = None;
        if let Some((waiters, failure)) = flight.waiters.as_mut().zip(failure) {
            let error_type = (**failure).type_id();
            for (ticket, waiter) in waiters.0.extract_if(.., |_, it| it.error_type == error_type) {
                self.serve(ticket, waiter, Outcome::Failed(failure.clone()));
            }
        }
        self.pass_on(flight);
    }

    /// A pending waiter's `waker` is swapped for the one it gave before, if any.
    pub(crate) fn poll_waiter(
        &mut self,
        id: FlightId,
        ticket: Ticket,
        waker: &mut Option<Waker>,
    ) -> Turn<V> {
        if let Some(outcome) = self.state.extras().served.remove(&ticket) {
            return Turn::Over(outcome);
        }
        let now = self.state.flights.issue_ticket();
        let flight = self.state.flights.get(id).expect("an unserved waiter has a flight");
        let waiters = &mut flight.waiters.as_mut().expect("the flight has this waiter").0;
        if flight.led_since.is_some() {
            let waiter = waiters.get_mut(&ticket).expect("the flight has this waiter");
            std::mem::swap(&mut waiter.waker, waker);
            return Turn::Pending;
        }
        if flight.superseded {
            self.leave(id, ticket);
            return Turn::Over(Outcome::Retry);
        }
        flight.led_since = Some(now);
        if let Some(unused) = waiters.remove(&ticket).and_then(|waiter| waiter.waker) {
            self.after.discard(Litter::Waker(unused));
        }
        Turn::Lead
    }

    /// Withdraws a waiter. It may have been the one woken to take over.
    pub(crate) fn leave(&mut self, id: FlightId, ticket: Ticket) {
        if let Some(outcome) = self.state.extras().served.remove(&ticket) {
            return self.after.discard(Litter::Outcome(outcome));
        }
        let Some(mut flight) = self.state.flights.take(id) else { return };
        let waiter = flight.waiters.as_mut().and_then(|waiters| waiters.0.remove(&ticket));
        if let Some(unused) = waiter.and_then(|waiter| waiter.waker) {
            self.after.discard(Litter::Waker(unused));
        }
        if flight.led_since.is_some() {
            self.state.flights.put(flight)
        } else {
            self.pass_on(flight)
        }
    }

    /// Finds a flight its next leader, or ends it if none can follow.
    fn pass_on(&mut self, mut flight: Flight<K>) {
        if flight.superseded {
            for (ticket, waiter) in flight.waiters.take().into_iter().flat_map(|waiters| waiters.0)
            {
                self.serve(ticket, waiter, Outcome::Retry);
            }
        }
        match flight.waiters.as_mut().and_then(|waiters| waiters.0.values_mut().next()) {
            Some(first) => {
                self.after.wake(first.waker.take());
                self.state.flights.put(flight);
            }
            None => self.after.discard(Litter::Flight(flight)),
        }
    }

    fn serve(&mut self, ticket: Ticket, waiter: Waiter, outcome: Outcome<V>) {
        self.state.extras().served.insert(ticket, outcome);
        self.after.wake(waiter.waker);
    }
}
