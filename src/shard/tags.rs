//! Tags: which entries carry each one, and which were invalidated while loads were in flight.

use std::sync::OnceLock;

use super::flights::Ticket;
use super::{RemovalCause, Writer};
use crate::column::Slot;
use crate::sync::{Arc, ConcurrentMap, Ordering, hint};

type HashMap<K, V> = hashbrown::HashMap<K, V, ahash::RandomState>;
type HashSet<T> = hashbrown::HashSet<T, ahash::RandomState>;

pub(crate) type Tag = Arc<str>;

/// An entry's shard and slot.
pub(crate) type Place = (u32, Slot);

/// Tags that may leave the index before it is worth seeing whether it can shrink.
const SHRINK_AFTER: usize = 64;
/// Invalidated tags that a shard remembers for its loads in flight. Past this it forgets them,
/// and stores no tagged result of those loads.
const REMEMBERED_INVALIDATIONS: usize = 1024;

/// The tags of one entry.
#[derive(Default)]
pub(crate) struct Tags {
    /// From the caller. `compute` and a refresh keep these.
    pub(crate) given: Vec<Tag>,
    /// From the cache's tagger.
    pub(crate) derived: Vec<Tag>,
}

impl Tags {
    fn iter(&self) -> impl Iterator<Item = &Tag> {
        self.given.iter().chain(&self.derived)
    }
}

/// The cache-wide index. It changes only under the lock of the entry's shard, so it is exact; its
/// own guards last for one call, and nothing is locked while one is held.
#[derive(Default)]
pub(crate) struct TagIndex {
    places: OnceLock<ConcurrentMap<Tag, HashSet<Place>>>,
    departures: hint::AtomicUsize,
    shrink_at: hint::AtomicUsize,
}

impl TagIndex {
    /// The entries that carry a tag, in shard order.
    pub(crate) fn places_of(&self, tag: &str) -> Vec<Place> {
        let copy = |places: &HashSet<Place>| places.iter().copied().collect::<Vec<_>>();
        let mut places = self.places.get().and_then(|map| map.read(tag, copy)).unwrap_or_default();
        places.sort_unstable();
        places
    }

    fn add(&self, tag: Tag, place: Place) {
        self.places.get_or_init(ConcurrentMap::new).edit(tag, |places| {
            places.insert(place);
            true
        });
    }

    /// Returns whether it is time to [`shrink`](Self::shrink).
    fn remove(&self, tag: Tag, place: Place) -> bool {
        let Some(map) = self.places.get() else { return false };
        let mut emptied = false;
        map.edit(tag, |places| {
            places.remove(&place);
            if is_sparse(places.len(), places.capacity()) {
                places.shrink_to_fit();
            }
            emptied = places.is_empty();
            !emptied
        });
        // Shrinking visits every tag, so it waits until half as many have left.
        let due = emptied
            && self.departures.fetch_add(1, Ordering::Relaxed)
                >= self.shrink_at.load(Ordering::Relaxed);
        if due {
            // Now and not after the unlock, or every writer until then would shrink it too.
            self.departures.store(0, Ordering::Relaxed);
        }
        due
    }

    /// A pass over the whole index, so the caller holds no shard's lock.
    pub(crate) fn shrink(&self) {
        if let Some(map) = self.places.get() {
            self.shrink_at.store(SHRINK_AFTER.max(map.len() / 2), Ordering::Relaxed);
            map.shrink_to_fit();
        }
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.places.get().map_or(0, ConcurrentMap::len)
    }
}

/// Whether a table has emptied enough that shrinking it is paid for.
pub(super) fn is_sparse(len: usize, capacity: usize) -> bool {
    /// A smaller table is not worth allocating again.
    const KEPT_CAPACITY: usize = 16;
    capacity > KEPT_CAPACITY && len < capacity / 8
}

/// One shard's part.
#[derive(Default)]
pub(super) struct ShardTags {
    by_slot: HashMap<Slot, Box<Tags>>,
    /// A load's tags are known only when it ends, so it looks here then.
    invalidated_at: HashMap<Tag, Ticket>,
    forgotten_at: Ticket,
    pub(super) last_invalidation: Ticket,
}

impl ShardTags {
    /// Whether no entry of the shard has a tag.
    pub(super) fn is_unused(&self) -> bool {
        self.by_slot.is_empty()
    }

    pub(super) fn invalidated_since(&self, tags: &Tags, start: Ticket) -> bool {
        let at = |tag| self.invalidated_at.get(tag).copied().unwrap_or(self.forgotten_at);
        self.last_invalidation > start && tags.iter().any(|tag| at(tag) > start)
    }

    #[cfg(test)]
    pub(super) fn audit(&self, shard: usize, index: &TagIndex) -> Vec<(Tag, Place)> {
        let pairs = self.by_slot.iter().flat_map(|(&slot, tags)| {
            tags.iter().map(move |tag| (tag.clone(), (shard as u32, slot)))
        });
        pairs.inspect(|(tag, place)| assert!(index.places_of(tag).contains(place))).collect()
    }
}

impl<K, V> Writer<'_, K, V> {
    pub(super) fn tag(&mut self, slot: Slot, tags: Box<Tags>) {
        for tag in tags.iter() {
            self.commons.tags.add(tag.clone(), (self.shard.index as u32, slot));
        }
        self.state.extras().tags.by_slot.insert(slot, tags);
    }

    /// Comes after the entry's copy is marked dead: once it is out of the index, `invalidate_tag`
    /// no longer waits for this write. For the same reason, the tags that the slot's `next` value
    /// shares never leave the index.
    pub(super) fn untag(&mut self, slot: Slot, next: Option<&Tags>) {
        let by_slot = &mut self.state.extras().tags.by_slot;
        let Some(tags) = by_slot.remove(&slot) else { return };
        if is_sparse(by_slot.len(), by_slot.capacity()) {
            by_slot.shrink_to_fit();
        }
        let kept: HashSet<&Tag> = next.into_iter().flat_map(Tags::iter).collect();
        for tag in tags.given.into_iter().chain(tags.derived).filter(|tag| !kept.contains(tag)) {
            if self.commons.tags.remove(tag, (self.shard.index as u32, slot)) {
                self.after.more().shrink_tags = true;
            }
        }
    }

    pub(super) fn given_tags(&self, slot: Slot) -> Vec<Tag> {
        let tags = self.state.extras.as_ref().and_then(|extras| extras.tags.by_slot.get(&slot));
        tags.map(|tags| tags.given.clone()).unwrap_or_default()
    }

    /// Stops the loads now in flight from storing a result that has this tag.
    pub(crate) fn bar_tag(&mut self, tag: &Tag) {
        if self.state.flights.is_empty() {
            if let Some(extras) = &mut self.state.extras {
                extras.tags.invalidated_at = HashMap::default();
            }
            return;
        }
        let now = self.state.flights.issue_ticket();
        let tags = &mut self.state.extras().tags;
        if tags.invalidated_at.len() == REMEMBERED_INVALIDATIONS {
            tags.invalidated_at.clear();
            tags.forgotten_at = tags.last_invalidation;
        }
        tags.invalidated_at.insert(tag.clone(), now);
        tags.last_invalidation = now;
    }

    /// Removes the entry in `slot`, if it is still one that carries the tag.
    pub(crate) fn remove_tagged(&mut self, slot: Slot, tag: &Tag) {
        let tags = self.state.extras().tags.by_slot.get(&slot);
        if tags.is_some_and(|tags| tags.iter().any(|held| held == tag)) {
            self.remove_slot(slot, RemovalCause::Explicit);
        }
    }
}
