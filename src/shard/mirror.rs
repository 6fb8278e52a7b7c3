//! Publishing snapshots for lock-free reads, and deciding when that is worth the copy.
//!
//! Hits that had to take the lock earn credit, and writes spend it. A shard publishes when the
//! credit covers the copy, and withdraws its snapshot once half of it is dead.

use crossbeam_utils::CachePadded;
use hashbrown::Equivalent;

use super::aftermath::Litter;
use super::{Commons, Shard, Writer};
use crate::store::{CopyEntry, Decay, Snapshot, Store};
use crate::sync::{Arc, ArcSwapOption, AtomicU64, Ordering, fence, hint};

/// The fixed cost of a publication, in locked hits.
const BASE_PRICE: usize = 16;
/// Vacant slots that cost as much to pass as one entry does to copy.
const VACANCIES_PER_COPY: usize = 16;
/// Locked hits that one write cancels: with more than one write in nine, nothing is published.
const WRITE_PENALTY: usize = 8;
/// The most locked hits asked for each copy. The price doubles for as long as snapshots decay,
/// or are replaced with nothing to add, as when hits fall through for a refresh.
const MAX_PRICE_PER_COPY: usize = 16;
/// The generation that stands for no snapshot.
const WITHDRAWN: u64 = 0;

/// Only the holder of the shard's write lock changes anything here but `credit`.
pub(crate) struct Mirror<K, V> {
    current: ArcSwapOption<Snapshot<K, V>>,
    /// Names the current snapshot, so that a reader can check the one it holds with a plain load.
    generation: AtomicU64,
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
    publications: hint::AtomicU64,
}

/// A reader's own hold on a shard's snapshot.
pub(crate) type Pinned<K, V> = Option<Arc<Snapshot<K, V>>>;

fn update(counter: &hint::AtomicUsize, change: impl FnOnce(usize) -> usize) -> usize {
    let value = change(counter.load(Ordering::Relaxed));
    counter.store(value, Ordering::Relaxed);
    value
}

impl<K, V> Mirror<K, V> {
    pub(super) fn new(copy: CopyEntry<K, V>) -> Box<Self> {
        let pace = CachePadded::new(Pace { price_per_copy: 1.into(), ..Pace::default() });
        let generation = AtomicU64::new(WITHDRAWN);
        Box::new(Self { current: ArcSwapOption::empty(), generation, copy, pace })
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

    /// A read that comes after a write comes after every change of generation before that write, so
    /// it cannot keep using a snapshot that the write did not mark. SeqCst, as for a dead copy.
    #[inline]
    fn generation(&self) -> u64 {
        self.generation.load(Ordering::SeqCst)
    }
}

impl<K, V> Shard<K, V> {
    /// A hit without the lock. `None` says nothing about the key.
    #[inline]
    pub(super) fn get_mirrored<Q>(
        &self,
        mirror: &Mirror<K, V>,
        commons: &Commons,
        hash: u32,
        key: &Q,
    ) -> Option<V>
    where
        Q: Equivalent<K> + ?Sized,
        V: Clone,
    {
        if mirror.generation() == WITHDRAWN {
            return None;
        }
        self.hit_copy(mirror.current.load().as_ref()?, commons, hash, key).cloned()
    }

    /// The same through a snapshot that the caller keeps, which spares the swap's bookkeeping.
    #[inline]
    pub(crate) fn get_pinned<'a, Q>(
        &self,
        pinned: &'a mut Pinned<K, V>,
        commons: &Commons,
        hash: u32,
        key: &Q,
    ) -> Option<&'a V>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let mirror = self.mirror.as_ref()?;
        if pinned.as_ref().map_or(WITHDRAWN, |held| held.generation) != mirror.generation() {
            repin(pinned, mirror);
        }
        self.hit_copy(pinned.as_ref()?, commons, hash, key)
    }

    #[inline]
    fn hit_copy<'a, Q>(
        &self,
        snapshot: &'a Snapshot<K, V>,
        commons: &Commons,
        hash: u32,
        key: &Q,
    ) -> Option<&'a V>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let copy = snapshot.find(hash, key)?;
        if copy.timed && !snapshot.admits_read(copy.slot, commons.clock.now()) {
            return None;
        }
        self.promotions.record(&commons.hit_mode, &copy.hits, copy.slot);
        commons.sampler.note_hit(hash);
        Some(&copy.value)
    }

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

#[cold]
fn repin<K, V>(pinned: &mut Pinned<K, V>, mirror: &Mirror<K, V>) {
    *pinned = mirror.current.load_full();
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
        let next = next.map(|mut snapshot| {
            snapshot.generation = self.pace.publications.fetch_add(1, Ordering::Relaxed) + 1;
            self.pace.credit.store(0, Ordering::Relaxed);
            self.pace.writes_since_publication.store(0, Ordering::Relaxed);
            Arc::new(snapshot)
        });
        let generation = next.as_ref().map_or(WITHDRAWN, |snapshot| snapshot.generation);
        self.current.store(next.clone());
        self.generation.store(generation, Ordering::Relaxed);
        // This retires every copy at once, and needs the same fence as marking one dead.
        fence(Ordering::SeqCst);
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
