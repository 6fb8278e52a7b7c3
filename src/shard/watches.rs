//! Read-modify-write without holding the lock in between: a watch on an entry lasts until the
//! entry changes, so a writer who still has one knows that what it read is what is there.

use hashbrown::Equivalent;

use super::Writer;
use super::flights::Ticket;
use super::tags::Tag;
use crate::clock::Nanos;
use crate::column::Slot;

pub(crate) struct Observed<V> {
    pub(crate) watch: Ticket,
    pub(crate) value: V,
    pub(crate) given_tags: Vec<Tag>,
    pub(crate) deadline: Nanos,
}

impl<K, V> Writer<'_, K, V> {
    /// Reads the key's value and watches it.
    pub(crate) fn observe<Q>(&mut self, hash: u32, key: &Q) -> Option<Observed<V>>
    where
        Q: Equivalent<K> + ?Sized,
        V: Clone,
    {
        let slot = self.find_alive(hash, key)?;
        let value = self.state.store.entry(slot).value.clone();
        let watch = self.state.flights.issue_ticket();
        self.state.extras().watches.push((watch, slot));
        let deadline = self.state.store.deadline(slot);
        Some(Observed { watch, value, given_tags: self.given_tags(slot), deadline })
    }

    /// Whether the key is as it was observed: under that watch, or absent if there was none.
    pub(crate) fn is_unchanged<Q>(&mut self, hash: u32, key: &Q, watch: Option<Ticket>) -> bool
    where
        Q: Equivalent<K> + ?Sized,
    {
        match (watch, self.find_alive(hash, key)) {
            (Some(watch), Some(slot)) => self.state.extras().watches.contains(&(watch, slot)),
            (watch, slot) => watch.is_none() && slot.is_none(),
        }
    }

    pub(crate) fn unwatch(&mut self, watch: Ticket) {
        self.state.extras().watches.retain(|&(held, _)| held != watch);
    }

    pub(super) fn end_watches(&mut self, slot: Slot) {
        self.state.extras().watches.retain(|&(_, watched)| watched != slot);
    }
}
