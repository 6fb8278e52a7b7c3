//! Keys that the backend recently said do not exist. Any write of a key forgets that.

use std::collections::VecDeque;

use hashbrown::{Equivalent, HashTable};

use super::aftermath::{Aftermath, Litter};
use super::flights::{FlightId, Ticket};
use super::tags::is_sparse;
use crate::clock::Nanos;
use crate::hash::widen;

struct Absence<K> {
    key: K,
    /// The load that found nothing.
    id: FlightId,
    until: Nanos,
}

pub(super) struct Absences<K> {
    table: HashTable<Absence<K>>,
    /// Oldest first, which is also the order of expiry. It still lists those that were forgotten.
    order: VecDeque<(FlightId, Nanos)>,
}

impl<K> Absences<K> {
    pub(super) fn new() -> Self {
        Self { table: HashTable::new(), order: VecDeque::new() }
    }

    #[inline]
    pub(super) fn forget<Q, V>(&mut self, hash: u32, key: &Q, after: &mut Aftermath<K, V>)
    where
        Q: Equivalent<K> + ?Sized,
    {
        if !self.table.is_empty() {
            self.remove(hash, |absence| key.equivalent(&absence.key), after);
        }
    }

    /// Drops those that have expired by `now`, and the oldest of any beyond `keep`.
    pub(super) fn trim<V>(&mut self, now: Nanos, keep: usize, after: &mut Aftermath<K, V>) {
        while let Some(&(FlightId { hash, ticket }, until)) = self.order.front()
            && (now >= until || self.order.len() > keep)
        {
            self.order.pop_front();
            self.remove(hash, |absence| absence.ticket() == ticket, after);
        }
        if is_sparse(self.order.len(), self.order.capacity()) {
            self.order.shrink_to_fit();
            self.table.shrink_to_fit(|absence| widen(absence.id.hash));
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    fn remove<V>(
        &mut self,
        hash: u32,
        is: impl Fn(&Absence<K>) -> bool,
        after: &mut Aftermath<K, V>,
    ) {
        if let Ok(found) = self.table.find_entry(widen(hash), is) {
            after.discard(Litter::Key(found.remove().0.key));
        }
    }

    pub(super) fn holds(&self, hash: u32, key: &K, now: Nanos) -> bool
    where
        K: Eq,
    {
        self.table.find(widen(hash), |absence| absence.key == *key).is_some_and(|it| now < it.until)
    }

    /// The key must have been forgotten first.
    pub(super) fn record(&mut self, id: FlightId, key: K, until: Nanos) {
        self.table
            .insert_unique(widen(id.hash), Absence { key, id, until }, |it| widen(it.id.hash));
        self.order.push_back((id, until));
    }
}

impl<K> Absence<K> {
    fn ticket(&self) -> Ticket {
        self.id.ticket
    }
}
