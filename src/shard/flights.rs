//! The table of a shard's loads in flight, and of the callers who wait for them.

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::task::Waker;

use hashbrown::{Equivalent, HashTable};

use super::tags::is_sparse;
use crate::hash::widen;
use crate::sync::Arc;

/// A number that a shard issues once, in rising order: both an identity and a moment.
pub(crate) type Ticket = u64;

/// A loader's error. Callers of one key may each have an error type of their own, so no single
/// type can hold it.
pub(crate) type Failure = Arc<dyn Any + Send + Sync>;

/// What a waiter is left to collect.
pub(crate) enum Outcome<V> {
    Value(Arc<V>),
    Failed(Failure),
    /// The load has nothing that this caller may use: look the key up again.
    Retry,
}

/// Names a flight within its shard.
#[derive(Clone, Copy)]
pub(crate) struct FlightId {
    pub(crate) hash: u32,
    pub(crate) ticket: Ticket,
}

pub(super) enum FlightKey<K> {
    Owned(K),
    /// Lent to the leader as well, whose callbacks need the key outside the lock.
    Lent(Arc<K>),
}

impl<K> FlightKey<K> {
    #[inline]
    pub(super) fn get(&self) -> &K {
        match self {
            Self::Owned(key) => key,
            Self::Lent(key) => key,
        }
    }

    #[inline]
    pub(super) fn into_owned(self) -> K {
        match self {
            Self::Owned(key) => key,
            Self::Lent(key) => Arc::into_inner(key).expect("the leader has given the key back"),
        }
    }
}

pub(super) struct Waiter {
    /// `None` when it is bound to poll anyway: it has just joined, or has been woken.
    pub(super) waker: Option<Waker>,
    pub(super) error_type: TypeId,
    /// The shard's last tag invalidation before it joined.
    pub(super) last_tag_invalidation: Ticket,
}

/// The waiters of one flight, first come first.
#[derive(Default)]
pub(super) struct Waiters(pub(super) BTreeMap<Ticket, Waiter>);

pub(crate) struct Flight<K> {
    pub(super) id: FlightId,
    pub(super) key: FlightKey<K>,
    /// When its present leader began. `None` between one leader and the next.
    pub(super) led_since: Option<Ticket>,
    /// A write has beaten it: it stores nothing, and no one else may join.
    pub(super) superseded: bool,
    /// Allocated when a second caller arrives.
    pub(super) waiters: Option<Box<Waiters>>,
}

pub(super) struct Flights<K> {
    /// A shard seldom has two loads at once, so one is kept here and costs no hashing.
    first: Option<Flight<K>>,
    last_ticket: Ticket,
    rest: HashTable<Flight<K>>,
}

impl<K> Flights<K> {
    pub(super) fn new() -> Self {
        Self { first: None, last_ticket: 0, rest: HashTable::new() }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.first.is_none() && self.rest.is_empty()
    }

    #[inline]
    pub(super) fn issue_ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        self.last_ticket
    }

    /// Starts a flight that the caller leads.
    #[inline]
    pub(super) fn open(&mut self, hash: u32, key: K) -> FlightId {
        let id = FlightId { hash, ticket: self.issue_ticket() };
        let key = FlightKey::Owned(key);
        self.put(Flight { id, key, led_since: Some(id.ticket), superseded: false, waiters: None });
        id
    }

    #[inline]
    pub(super) fn put(&mut self, flight: Flight<K>) {
        match &mut self.first {
            free @ None => *free = Some(flight),
            Some(_) => self.put_in_rest(flight),
        }
    }

    /// The key's flight that may still be joined. There is at most one.
    #[inline]
    pub(super) fn current<Q>(&mut self, hash: u32, key: &Q) -> Option<&mut Flight<K>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.find(hash, |it| it.id.hash == hash && !it.superseded && key.equivalent(it.key.get()))
    }

    #[inline]
    pub(super) fn get(&mut self, id: FlightId) -> Option<&mut Flight<K>> {
        self.find(id.hash, |flight| flight.id.ticket == id.ticket)
    }

    #[inline]
    fn find(&mut self, hash: u32, is: impl Fn(&Flight<K>) -> bool) -> Option<&mut Flight<K>> {
        match &mut self.first {
            Some(first) if is(first) => Some(first),
            _ if self.rest.is_empty() => None,
            _ => {
                std::hint::cold_path();
                self.rest.find_mut(widen(hash), is)
            }
        }
    }

    #[inline]
    pub(super) fn take(&mut self, id: FlightId) -> Option<Flight<K>> {
        self.first.take_if(|first| first.id.ticket == id.ticket).or_else(|| self.take_from_rest(id))
    }

    #[inline(never)]
    fn put_in_rest(&mut self, flight: Flight<K>) {
        self.rest.insert_unique(widen(flight.id.hash), flight, |flight| widen(flight.id.hash));
    }

    #[inline(never)]
    fn take_from_rest(&mut self, id: FlightId) -> Option<Flight<K>> {
        let found = self.rest.find_entry(widen(id.hash), |flight| flight.id.ticket == id.ticket);
        let (flight, _) = found.ok()?.remove();
        if is_sparse(self.rest.len(), self.rest.capacity()) {
            self.rest.shrink_to_fit(|flight| widen(flight.id.hash));
        }
        Some(flight)
    }

    pub(super) fn supersede_all(&mut self) {
        self.first.iter_mut().chain(&mut self.rest).for_each(|flight| flight.superseded = true);
    }
}
