//! How a reader, who holds no exclusive lock, leaves word of a hit: the promotion queue.
//!
//! A hit bumps a counter on the entry and queues the slot only on the step from zero, so repeated
//! hits merge and a hot key costs no write. The counter is the truth. A slot that the queue loses
//! keeps its count, which the policy finds before it would evict the entry.

use crate::column::Slot;
use crate::policy::{Eviction, Evictor, HitMode, Policy};
use crate::sync::{AtomicU8, AtomicU32, OnceLock, Ordering, hint};

/// Slots a ring holds, and so the most promotions that one write applies: 1 KiB of them.
const RING_SLOTS: usize = if cfg!(tidecache_loom) { 2 } else { 255 };

/// About as many cache lines as a core can be fetching at once.
const PEEKED_SLOTS: usize = 8;

/// A lossy buffer of slots. Pushes use plain loads and stores, so two that race may lose one, and
/// a drain may see a slot twice. Relaxed throughout, since whoever drains it trusts none of them.
struct Ring {
    len: AtomicU32,
    slots: [AtomicU32; RING_SLOTS],
}

impl Ring {
    fn new() -> Box<Self> {
        Box::new(Self { len: AtomicU32::new(0), slots: std::array::from_fn(|_| AtomicU32::new(0)) })
    }

    #[inline]
    fn push(&self, slot: Slot) {
        let len = self.len.load(Ordering::Relaxed);
        if let Some(place) = self.slots.get(len as usize) {
            place.store(slot, Ordering::Relaxed);
            self.len.store(len + 1, Ordering::Relaxed);
        }
    }

    #[inline]
    fn drain(&self, mut each: impl FnMut(Slot)) {
        let len = self.len.load(Ordering::Relaxed) as usize;
        if len != 0 {
            self.slots[..len].iter().for_each(|place| each(place.load(Ordering::Relaxed)));
            self.len.store(0, Ordering::Relaxed);
        }
    }
}

/// The active policy's [`HitMode`]. Every shard follows the one, which a hit finds beside the rest
/// of what it reads of the cache. While a switch goes round, a shard that has the other policy gets
/// at worst a count that is too high, or loses a few hits.
pub(crate) struct SharedHitMode {
    limit: hint::AtomicU8,
    queued: hint::AtomicBool,
}

impl SharedHitMode {
    pub(crate) fn of(policy: Policy) -> Self {
        let HitMode { limit, queued } = Evictor::new(policy, 0).hit_mode();
        Self { limit: limit.into(), queued: queued.into() }
    }

    /// Counts a hit, and returns whether its slot is to be queued.
    #[inline(always)]
    pub(super) fn count(&self, counter: &AtomicU8) -> bool {
        let hits = counter.load(Ordering::Relaxed);
        if hits >= self.limit.load(Ordering::Relaxed) {
            return false;
        }
        counter.store(hits + 1, Ordering::Relaxed);
        self.queued.load(Ordering::Relaxed) && hits == 0
    }

    pub(super) fn set(&self, mode: HitMode) {
        self.limit.store(mode.limit, Ordering::Relaxed);
        self.queued.store(mode.queued, Ordering::Relaxed);
    }
}

/// Allocated by the first write, so that neither an empty cache nor a hit does it.
pub(super) struct Promotions(OnceLock<Box<Ring>>);

impl Default for Promotions {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl Promotions {
    #[inline(always)]
    pub(super) fn record(&self, mode: &SharedHitMode, counter: &AtomicU8, slot: Slot) {
        if mode.count(counter) {
            self.push(slot);
        }
    }

    #[cold]
    #[inline(never)]
    pub(super) fn push(&self, slot: Slot) {
        if let Some(ring) = self.0.get() {
            ring.push(slot);
        }
    }

    /// The first few slots that the next drain will give.
    #[inline]
    pub(super) fn peek(&self, each: impl FnMut(Slot)) {
        if let Some(ring) = self.0.get() {
            let len = (ring.len.load(Ordering::Relaxed) as usize).min(PEEKED_SLOTS);
            ring.slots[..len].iter().map(|place| place.load(Ordering::Relaxed)).for_each(each);
        }
    }

    /// For the holder of the shard's write lock.
    #[inline(always)]
    pub(super) fn drain(&self, mode: &SharedHitMode, each: impl FnMut(Slot)) {
        if mode.queued.load(Ordering::Relaxed) {
            self.drain_ring(each);
        }
    }

    #[inline(never)]
    fn drain_ring(&self, each: impl FnMut(Slot)) {
        self.0.get_or_init(Ring::new).drain(each);
    }
}
