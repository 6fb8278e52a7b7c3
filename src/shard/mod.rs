//! A shard: one lock around a store and its loads in flight, a promotion queue and a mirror.
//!
//! Contents, weights and loads are exact under the lock. Hit counts, promotions and the pace of
//! publication are best effort, and no guarantee rests on them.

#[cfg_attr(not(feature = "tokio"), expect(dead_code, reason = "only a stored loader records any"))]
mod absences;
mod aftermath;
mod budget;
mod flights;
mod hits;
mod loads;
mod mirror;
mod read;
#[cfg(feature = "tokio")]
mod reloads;
mod room;
mod shards;
mod shortcut;
mod switching;
mod tags;
mod watches;
mod windows;
mod write;

use std::collections::BTreeMap;

use absences::Absences;
pub use aftermath::RemovalCause;
pub(crate) use aftermath::{Aftermath, More, Removal};
pub(crate) use budget::Budget;
use flights::Flights;
pub(crate) use flights::{Failure, FlightId, Outcome, Ticket};
use hits::Promotions;
pub(crate) use hits::SharedHitMode;
pub(crate) use loads::{Claim, Turn};
use mirror::Mirror;
pub use read::EntryInfo;
#[cfg(feature = "tokio")]
pub(crate) use reloads::{AbsenceRules, Refreshing};
pub(crate) use shards::Shards;
pub(crate) use shortcut::Taken;
use tags::ShardTags;
pub(crate) use tags::{Tag, TagIndex, Tags};
pub(crate) use watches::Observed;
pub(crate) use windows::Pinned;
pub(crate) use write::{Terms, Writer};

use crate::adaptive::Sampler;
use crate::clock::Timekeeper;
use crate::column::Slot;
use crate::policy::{Evictor, Policy};
use crate::store::{Store, TimeRules};
use crate::sync::RwLock;

/// What the shards of one cache share.
pub(crate) struct Commons {
    pub(crate) budget: Budget,
    pub(crate) hit_mode: SharedHitMode,
    pub(crate) sampler: Sampler,
    pub(crate) clock: Timekeeper,
    pub(crate) time_rules: TimeRules,
    /// Whether some rule of the cache's own needs the time of every write.
    pub(crate) timed: bool,
    pub(crate) tags: TagIndex,
}

/// Aligned so that no two shards share a cache line.
#[repr(C, align(128))]
pub(crate) struct Shard<K, V> {
    state: RwLock<State<K, V>>,
    promotions: Promotions,
    mirror: Option<Box<Mirror<K, V>>>,
    index: usize,
}

#[repr(C)]
struct State<K, V> {
    store: Store<K, V>,
    flights: Flights<K>,
    /// The weight that the budget has lent to this shard.
    granted: u64,
    /// The whole cache's capacity. Each shard has a copy, so that a resize is ordered with writes.
    max_capacity: u64,
    extras: Option<Box<Extras<K, V>>>,
}

/// What many shards never need.
struct Extras<K, V> {
    /// What each waiter of an ended flight has yet to collect.
    served: BTreeMap<Ticket, Outcome<V>>,
    /// One for each `compute` in progress, so about one a thread.
    watches: Vec<(Ticket, Slot)>,
    tags: ShardTags,
    absences: Absences<K>,
}

impl<K, V> State<K, V> {
    fn extras(&mut self) -> &mut Extras<K, V> {
        self.extras.get_or_insert_with(|| {
            let (served, watches, tags) = Default::default();
            Box::new(Extras { served, watches, tags, absences: Absences::new() })
        })
    }
}

impl<K, V> Shard<K, V> {
    fn new(
        index: usize,
        shards: usize,
        max_capacity: u64,
        policy: Policy,
        mirror: Option<Box<Mirror<K, V>>>,
    ) -> Self {
        let share = max_capacity / shards as u64;
        let evictor = Evictor::new(policy, share);
        let state = State {
            store: Store::new(evictor, share),
            flights: Flights::new(),
            granted: 0,
            max_capacity,
            extras: None,
        };
        Self { state: RwLock::new(state), promotions: Promotions::default(), mirror, index }
    }

    #[inline]
    pub(crate) fn index(&self) -> usize {
        self.index
    }

    /// Asserts that a shard with no operation in progress is sound and has nothing left over.
    /// Returns its weight and its entries' tags.
    #[cfg(test)]
    pub(crate) fn audit(&self, commons: &Commons, loading: bool) -> (u64, Vec<(Tag, tags::Place)>) {
        let state = self.state.read();
        state.store.audit();
        assert_eq!(state.granted, state.store.weight());
        assert_eq!(commons.budget.len_of(self.index), state.store.len());
        assert!(loading || state.flights.is_empty());
        let decay = state.store.decay();
        assert!(decay.dead_copies <= decay.copies / 2 && decay.dead_weight <= decay.weight / 2);
        let tags = state.extras.as_ref().map(|extras| {
            assert!(extras.watches.is_empty() && (loading || extras.served.is_empty()));
            extras.tags.audit(self.index, &commons.tags)
        });
        (state.granted, tags.unwrap_or_default())
    }
}
