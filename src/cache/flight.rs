//! A caller's two parts in a load, each a guard that cleans up however its owner goes away:
//! [`Join`] until it has an answer or the lead, and [`Lead`] while it loads.

use std::any::TypeId;
use std::cell::RefCell;
use std::ops::Deref;
use std::task::{Poll, Waker};

use super::{EntryOptions, Inner};
use crate::clock::{NEVER, Nanos};
use crate::shard::{Claim, Failure, FlightId, Outcome, Shard, Ticket, Turn, Writer};
use crate::sync::{Arc, thread_local};

/// A flight, across all caches: its shard's address and its ticket.
type Identity = (usize, Ticket);

thread_local! {
    /// The flights whose loaders this thread is inside, outermost first.
    static LOADING: RefCell<Vec<Identity>> = const { RefCell::new(Vec::new()) };
}

fn identity<K, V>(shard: &Shard<K, V>, id: FlightId) -> Identity {
    (std::ptr::from_ref(shard).addr(), id.ticket)
}

/// While it lives, this thread is inside a flight's loader. Marks must nest.
pub(crate) struct LoaderMark(());

impl Drop for LoaderMark {
    #[inline]
    fn drop(&mut self) {
        let _ = LOADING.try_with(|loading| loading.borrow_mut().pop());
    }
}

/// How a miss ends for a caller.
pub(crate) enum Role<V> {
    Value(V),
    Failed(Failure),
    /// The caller is to load: see [`Join::lead`].
    Leader,
    /// An earlier load found that the key does not exist.
    #[cfg(feature = "tokio")]
    Absent,
}

#[derive(Clone, Copy)]
enum Seat {
    None,
    Waiting(FlightId, Ticket),
    Leading(FlightId),
}

/// A caller who missed.
pub(crate) struct Join<'a, K, V, S> {
    cache: &'a Inner<K, V, S>,
    shard: &'a Shard<K, V>,
    hash: u32,
    /// Moves into the flight that this caller opens.
    key: Option<K>,
    seat: Seat,
    counted: bool,
    /// Whether the load that it waits for is its own, run elsewhere.
    awaits_own_load: bool,
}

/// Which answers, besides a value, a caller can take from the loads of others.
#[derive(Clone, Copy)]
pub(crate) struct Accepts {
    pub(crate) error_type: TypeId,
    #[cfg(feature = "tokio")]
    pub(crate) absence: bool,
}

impl Accepts {
    #[inline]
    pub(crate) fn errors<E: 'static>() -> Self {
        Self {
            error_type: TypeId::of::<E>(),
            #[cfg(feature = "tokio")]
            absence: false,
        }
    }
}

impl<'a, K: Eq, V: Clone, S> Join<'a, K, V, S> {
    #[inline]
    pub(crate) fn new(
        cache: &'a Inner<K, V, S>,
        shard: &'a Shard<K, V>,
        hash: u32,
        key: K,
    ) -> Self {
        Self {
            cache,
            shard,
            hash,
            key: Some(key),
            seat: Seat::None,
            counted: false,
            awaits_own_load: false,
        }
    }

    #[inline]
    pub(crate) fn poll(&mut self, accepts: Accepts, waker: &Waker) -> Poll<Role<V>> {
        loop {
            let answer = match self.seat {
                Seat::None => self.claim(accepts),
                Seat::Waiting(id, ticket) => std::task::ready!(self.wait(id, ticket, waker)),
                Seat::Leading(_) => Some(Role::Leader),
            };
            if let Some(role) = answer {
                return Poll::Ready(role);
            }
        }
    }

    /// Takes up the duty of a [`Role::Leader`].
    #[inline]
    pub(crate) fn lead<H: Handle>(&mut self, cache: H) -> Lead<H> {
        let Seat::Leading(id) = std::mem::replace(&mut self.seat, Seat::None) else {
            unreachable!("only a leader leads")
        };
        Lead::new(cache, self.shard.index(), id)
    }

    /// Takes up the duty for another task to carry out, and waits for that like any caller.
    #[cfg(feature = "tokio")]
    pub(crate) fn delegate<H: Handle>(&mut self, cache: H, key: K, accepts: Accepts) -> Lead<H> {
        let lead = self.lead(cache);
        (self.key, self.awaits_own_load) = (Some(key), true);
        let ticket =
            self.cache.write(self.shard, |writer| writer.take_seat(lead.id, accepts.error_type));
        self.seat = Seat::Waiting(lead.id, ticket);
        lead
    }

    /// Finds an answer or takes a seat.
    #[inline]
    fn claim(&mut self, accepts: Accepts) -> Option<Role<V>> {
        let Self { cache, shard, hash, key, seat, counted, .. } = self;
        let answer = cache.write(shard, |writer| {
            let wanted = key.as_ref().expect("a caller without a flight has its key");
            #[cfg(feature = "tokio")]
            if accepts.absence && writer.is_known_absent(*hash, wanted) {
                return Some(Role::Absent);
            }
            *seat = match writer.claim(*hash, wanted, accepts.error_type) {
                Claim::Hit(value) => return Some(Role::Value(value)),
                Claim::Vacant => Seat::Leading(writer.open(*hash, key.take().expect("seen above"))),
                Claim::Lead(id) => Seat::Leading(id),
                Claim::Wait(id, ticket) => Seat::Waiting(id, ticket),
            };
            None
        });
        if !std::mem::replace(counted, true) {
            cache.count_lookup(answer.is_some());
        }
        answer
    }

    /// Collects an answer, or moves to another seat.
    #[cold]
    fn wait(&mut self, id: FlightId, ticket: Ticket, waker: &Waker) -> Poll<Option<Role<V>>> {
        let flight = identity(self.shard, id);
        let inside_it = LOADING.try_with(|loading| loading.borrow().contains(&flight));
        assert!(
            !inside_it.unwrap_or(false),
            "tidecache: a loader awaited its own key, which would deadlock: the load is waiting for itself"
        );
        let mut waker = Some(waker.clone());
        let turn = self.cache.write(self.shard, |writer| {
            let turn = writer.poll_waiter(id, ticket, &mut waker);
            match turn {
                Turn::Pending => {}
                Turn::Lead => self.seat = Seat::Leading(id),
                Turn::Over(_) => self.seat = Seat::None,
            }
            turn
        });
        let answer = match turn {
            Turn::Pending => return Poll::Pending,
            Turn::Lead | Turn::Over(Outcome::Retry) => return Poll::Ready(None),
            Turn::Over(Outcome::Value(value)) => Role::Value(Arc::unwrap_or_clone(value)),
            Turn::Over(Outcome::Failed(failure)) => Role::Failed(failure),
        };
        if !self.awaits_own_load {
            self.cache.count_shared_load();
        }
        Poll::Ready(Some(answer))
    }
}

impl<K, V, S> Drop for Join<'_, K, V, S> {
    #[inline]
    fn drop(&mut self) {
        if !matches!(self.seat, Seat::None) {
            self.give_up_seat();
        }
    }
}

impl<K, V, S> Join<'_, K, V, S> {
    #[cold]
    fn give_up_seat(&self) {
        self.cache.clean_up(self.shard, |writer| match self.seat {
            Seat::None => {}
            Seat::Waiting(id, ticket) => writer.leave(id, ticket),
            Seat::Leading(id) => writer.resign(id, None),
        });
    }
}

/// A way to reach a cache: borrowed by a caller's future, or owned by a spawned task.
pub(crate) trait Handle: Deref<Target = Inner<Self::K, Self::V, Self::S>> {
    type K;
    type V;
    type S;
}

impl<K, V, S, T: Deref<Target = Inner<K, V, S>>> Handle for T {
    type K = K;
    type V = V;
    type S = S;
}

/// The duty to end a flight. Dropped unused, it hands the flight to a waiter.
pub(crate) struct Lead<H: Handle> {
    cache: H,
    shard: usize,
    id: FlightId,
    start: Nanos,
    ended: bool,
}

impl<H: Handle> Lead<H> {
    #[inline]
    pub(crate) fn new(cache: H, shard: usize, id: FlightId) -> Self {
        let mut lead = Self { cache, shard, id, start: NEVER, ended: false };
        lead.start = lead.cache.load_start();
        lead
    }

    #[inline]
    fn shard(&self) -> &Shard<H::K, H::V> {
        &self.cache.shards[self.shard]
    }

    /// Lets a loader that awaits its own key be told so.
    #[inline]
    pub(crate) fn mark_thread(&self) -> LoaderMark {
        let _ =
            LOADING.try_with(|loading| loading.borrow_mut().push(identity(self.shard(), self.id)));
        LoaderMark(())
    }

    /// Hands the value to the waiters, and stores it unless a write beat the load.
    #[inline]
    pub(crate) fn commit(&mut self, value: &H::V, options: Option<EntryOptions>)
    where
        H::K: Eq,
        H::V: Clone,
    {
        let (cache, mut stored) = (&*self.cache, value.clone());
        if cache.plain_writes && options.is_none() {
            match cache.shards[self.shard].try_commit(&cache.commons, self.id, stored) {
                Ok(taken) => {
                    self.ended = true;
                    cache.finish_shortcut(taken, self.id.hash);
                    return;
                }
                Err(declined) => stored = declined,
            }
        }
        self.commit_in_full(value, stored, options);
    }

    #[inline(never)]
    fn commit_in_full(&mut self, value: &H::V, stored: H::V, options: Option<EntryOptions>)
    where
        H::K: Eq,
        H::V: Clone,
    {
        let (cache, id) = (&*self.cache, self.id);
        let shard = &cache.shards[self.shard];
        let terms = cache.appraiser.fixed_terms(&options).unwrap_or_else(|| {
            let key = cache.write(shard, |writer| writer.lend_key(id));
            cache.appraiser.terms(&key, value, options)
        });
        let mut sequel = cache.sequel();
        let _unstored;
        {
            let mut writer = sequel.lock(shard);
            if terms.time_to_live != NEVER {
                writer.read_clock();
            }
            let landing = writer.prepare_commit(id, value);
            self.ended = true;
            _unstored = writer.commit(id, landing, stored, terms);
            cache.count_load(self.start, writer.now, true);
        }
        sequel.finish();
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn has_ended(&self) -> bool {
        self.ended
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn write(&self, write: impl FnOnce(&mut Writer<'_, H::K, H::V>, FlightId)) {
        self.cache.clean_up(self.shard(), |writer| write(writer, self.id));
    }

    /// Hands the failure to the waiters who can take it, and the lead to one who cannot.
    pub(crate) fn fail(&mut self, failure: &Failure) {
        self.end_with(|writer, id| writer.resign(id, Some(failure)));
    }

    /// `end` must end the flight, and stores no value.
    pub(crate) fn end_with(&mut self, end: impl FnOnce(&mut Writer<'_, H::K, H::V>, FlightId)) {
        let cache = &*self.cache;
        cache.clean_up(&cache.shards[self.shard], |writer| {
            end(writer, self.id);
            self.ended = true;
            cache.count_load(self.start, writer.now, false);
        });
    }

    #[cold]
    fn abandon(&mut self) {
        self.end_with(|writer, id| writer.resign(id, None));
    }
}

impl<H: Handle> Drop for Lead<H> {
    #[inline]
    fn drop(&mut self) {
        if !self.ended {
            self.abandon();
        }
    }
}

pub(crate) fn downcast<E: Send + Sync + 'static>(failure: Failure) -> Arc<E> {
    failure.downcast().expect("a waiter is served only its own error type")
}

/// The span that a load runs in.
#[cfg(feature = "tracing")]
pub(crate) fn load_span<K>(kind: &'static str, keys: usize) -> tracing::Span {
    tracing::debug_span!(target: "tidecache", "load", kind, keys, key_type = std::any::type_name::<K>())
}
