//! How a reader, who holds no exclusive lock, leaves word of a hit: the promotion queue.
//!
//! A hit bumps a counter on the entry and queues the slot only on the step from zero, so repeated
//! hits merge and a hot key costs no write. The counter is the truth. A slot that the queue loses
//! keeps its count, which the policy finds before it would evict the entry.

use crate::column::Slot;
use crate::policy::HitMode;
use crate::sync::{AtomicU8, AtomicU32, OnceLock, Ordering, hint};

/// Slots a ring holds, and so the most promotions that one write applies: 1 KiB of them.
const RING_SLOTS: usize = if cfg!(tidecache_loom) { 2 } else { 255 };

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

pub(crate) struct HitLog {
    limit: hint::AtomicU8,
    queued: hint::AtomicBool,
    /// Allocated by the first write, so that neither an empty cache nor a hit does it.
    promotions: OnceLock<Box<Ring>>,
}

impl HitLog {
    pub(super) fn new(mode: HitMode) -> Self {
        Self {
            limit: hint::AtomicU8::new(mode.limit),
            queued: hint::AtomicBool::new(mode.queued),
            promotions: OnceLock::new(),
        }
    }

    /// For the holder of the shard's write lock. A reader that still follows the old mode leaves
    /// at worst a count that is too high, or a slot in a queue that is no longer read.
    pub(super) fn set_mode(&self, mode: HitMode) {
        self.limit.store(mode.limit, Ordering::Relaxed);
        self.queued.store(mode.queued, Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn record(&self, counter: &AtomicU8, slot: Slot) {
        let hits = counter.load(Ordering::Relaxed);
        if hits < self.limit.load(Ordering::Relaxed) {
            counter.store(hits + 1, Ordering::Relaxed);
            if self.queued.load(Ordering::Relaxed)
                && hits == 0
                && let Some(promotions) = self.promotions.get()
            {
                promotions.push(slot);
            }
        }
    }

    /// For the holder of the shard's write lock.
    #[inline]
    pub(super) fn drain_promotions(&self, each: impl FnMut(Slot)) {
        if self.queued.load(Ordering::Relaxed) {
            self.promotions.get_or_init(Ring::new).drain(each);
        }
    }
}
