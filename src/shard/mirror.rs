//! Publishing snapshots for lock-free reads, and deciding when that is worth the copy.
//!
//! Hits that had to take the lock earn credit, and writes spend it. A shard publishes when the
//! credit covers the copy, and withdraws its snapshot once half of it is dead.

use crossbeam_utils::CachePadded;

use super::aftermath::Litter;
use super::windows::{Pinned, Windows};
use super::{Shard, Writer};
use crate::store::{CopyEntry, Decay, Snapshot, Store};
use crate::sync::{Arc, Ordering, hint};

/// The fixed cost of a publication, in locked hits.
const BASE_PRICE: usize = 16;
/// Vacant slots that cost as much to pass as one entry does to copy.
const VACANCIES_PER_COPY: usize = 16;
/// Locked hits that one write cancels: with more than one write in nine, nothing is published.
const WRITE_PENALTY: usize = 8;
/// The most locked hits asked for each copy. The price doubles for as long as snapshots decay,
/// or are replaced with nothing to add, as when hits fall through for a refresh.
const MAX_PRICE_PER_COPY: usize = 16;

/// Only the holder of the shard's write lock changes anything here but `credit`.
pub(crate) struct Mirror<K, V> {
    windows: Windows<K, V>,
    shard: usize,
    copy: CopyEntry<K, V>,
    pace: CachePadded<Pace>,
}

#[derive(Default)]
struct Pace {
    /// Plain loads and stores: a lost count only delays a publication.
    credit: hint::AtomicUsize,
    price_per_copy: hint::AtomicUsize,
    /// The cost of passing the vacant slots, in copies.
    vacancy_cost: hint::AtomicUsize,
    writes_since_publication: hint::AtomicUsize,
}

fn update(counter: &hint::AtomicUsize, change: impl FnOnce(usize) -> usize) -> usize {
    let value = change(counter.load(Ordering::Relaxed));
    counter.store(value, Ordering::Relaxed);
    value
}

impl<K, V> Mirror<K, V> {
    pub(super) fn new(windows: Windows<K, V>, shard: usize, copy: CopyEntry<K, V>) -> Box<Self> {
        let pace = CachePadded::new(Pace { price_per_copy: 1.into(), ..Pace::default() });
        Box::new(Self { windows, shard, copy, pace })
    }

    /// Counts a hit that took the lock, and returns whether a publication is now paid for.
    #[inline]
    pub(super) fn earn(&self, entries: usize) -> bool {
        update(&self.pace.credit, |credit| credit.saturating_add(1)) >= self.price(entries)
    }

    #[inline]
    fn price(&self, entries: usize) -> usize {
        (self.cost(entries) + BASE_PRICE) * self.pace.price_per_copy.load(Ordering::Relaxed)
    }

    #[inline]
    fn cost(&self, entries: usize) -> usize {
        entries + self.pace.vacancy_cost.load(Ordering::Relaxed)
    }
}

impl<K, V> Shard<K, V> {
    /// Publishes, unless another reader just did.
    #[cold]
    pub(super) fn publish_if_paid(&self, mirror: &Mirror<K, V>) {
        // Both outlive the guard, so that their copies drop outside the lock.
        let mut draft = Snapshot::new();
        let _retired;
        let mut state = self.state.write();
        if mirror.pace.credit.load(Ordering::Relaxed) >= mirror.price(state.store.len()) {
            // Spent first, or a `Clone` that panics would have every later hit try again.
            mirror.pace.credit.store(0, Ordering::Relaxed);
            state.store.copy_into(&mut draft, mirror.copy);
            _retired = mirror.switch(&mut state.store, Some(draft));
        }
    }
}

impl<K, V> Mirror<K, V> {
    /// Returns the retired snapshot, to be dropped outside the lock.
    fn switch(&self, store: &mut Store<K, V>, next: Option<Snapshot<K, V>>) -> Pinned<K, V> {
        let Decay { copies, dead_copies, .. } = store.decay();
        if copies > 0 {
            let dearer = |price: usize| (price * 2).min(MAX_PRICE_PER_COPY);
            update(&self.pace.price_per_copy, |price| {
                if dead_copies == 0 && store.len() > copies { 1 } else { dearer(price) }
            });
        }
        let next = next.map(|snapshot| {
            self.pace.credit.store(0, Ordering::Relaxed);
            self.pace.writes_since_publication.store(0, Ordering::Relaxed);
            Arc::new(snapshot)
        });
        self.windows[self.shard].show(next.clone());
        store.replace_snapshot(next)
    }
}

impl<K, V> Writer<'_, K, V> {
    /// Charges the mirror for a write, and bounds its dead copies.
    #[inline(never)]
    pub(super) fn charge_mirror(&mut self, mirror: &Mirror<K, V>) {
        update(&mirror.pace.writes_since_publication, |writes| writes.saturating_add(1));
        update(&mirror.pace.credit, |credit| credit.saturating_sub(WRITE_PENALTY));
        update(&mirror.pace.vacancy_cost, |_| self.state.store.vacancies() / VACANCIES_PER_COPY);
        let decay = self.state.store.decay();
        if decay.dead_copies > decay.copies / 2 || decay.dead_weight > decay.weight / 2 {
            self.switch_snapshot(mirror, None);
        }
    }

    /// Leaves no dead copy. It publishes only if the operations since the last time cover the
    /// copy, so that calling it often cannot make the copying dominate.
    pub(super) fn tidy_mirror(&mut self, draft: &mut Snapshot<K, V>) {
        let Some(mirror) = self.shard.mirror.as_deref() else { return };
        let (decay, entries) = (self.state.store.decay(), self.state.store.len());
        let writes = mirror.pace.writes_since_publication.load(Ordering::Relaxed);
        let paid = writes.saturating_add(mirror.pace.credit.load(Ordering::Relaxed)) + BASE_PRICE
            >= mirror.cost(entries);
        if paid && entries > 0 && (decay.dead_copies > 0 || decay.copies < entries) {
            self.state.store.copy_into(draft, mirror.copy);
            self.switch_snapshot(mirror, Some(std::mem::replace(draft, Snapshot::new())));
        } else if decay.dead_copies > 0 {
            self.switch_snapshot(mirror, None);
        }
    }

    /// For a shard that is about to be emptied, and so starts afresh.
    pub(super) fn withdraw_mirror(&mut self) {
        if let Some(mirror) = self.shard.mirror.as_deref() {
            self.switch_snapshot(mirror, None);
            mirror.pace.price_per_copy.store(1, Ordering::Relaxed);
        }
    }

    fn switch_snapshot(&mut self, mirror: &Mirror<K, V>, next: Option<Snapshot<K, V>>) {
        if let Some(retired) = mirror.switch(&mut self.state.store, next) {
            self.after.discard(Litter::Snapshot(retired));
        }
    }
}
