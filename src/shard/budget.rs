//! One capacity, lent to the shards.
//!
//! A shard is granted exactly the weight that it holds. One that finds nothing left to borrow
//! evicts its own entries, and writes nothing here. If it has too few of them it runs into debt,
//! and its writer evicts from the fullest shard before it returns.

use crossbeam_utils::CachePadded;

use crate::sync::{AtomicU64, AtomicUsize, Ordering};

pub(crate) struct Budget {
    /// The sum of the grants. Relaxed throughout: it guards no other memory, and every change is
    /// one read-modify-write.
    lent: CachePadded<AtomicU64>,
    /// How many entries each shard had at the end of its last write.
    lens: Box<[AtomicUsize]>,
}

impl Budget {
    pub(crate) fn new(shards: usize) -> Self {
        let lens = (0..shards).map(|_| AtomicUsize::new(0)).collect();
        Self { lent: CachePadded::new(AtomicU64::new(0)), lens }
    }

    pub(crate) fn lent(&self) -> u64 {
        self.lent.load(Ordering::Relaxed)
    }

    /// Grants as much of `wanted` as is free.
    #[inline]
    pub(super) fn borrow(&self, wanted: u64, capacity: u64) -> u64 {
        let grant = |lent: u64| wanted.min(capacity.saturating_sub(lent));
        let raise = |lent| (lent < capacity).then(|| lent + grant(lent));
        self.lent.fetch_update(Ordering::Relaxed, Ordering::Relaxed, raise).map_or(0, grant)
    }

    pub(super) fn repay(&self, amount: u64) {
        self.lent.fetch_sub(amount, Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn shards(&self) -> usize {
        self.lens.len()
    }

    #[inline]
    pub(super) fn len_of(&self, shard: usize) -> usize {
        self.lens[shard].load(Ordering::Relaxed)
    }

    #[inline]
    pub(super) fn report_len(&self, shard: usize, len: usize) {
        if self.len_of(shard) != len {
            self.lens[shard].store(len, Ordering::Relaxed);
        }
    }

    pub(crate) fn total_len(&self) -> usize {
        (0..self.shards()).map(|shard| self.len_of(shard)).sum()
    }

    /// The shard with the most entries. Hashing spreads entries evenly but not their weights, so
    /// equal counts are what a single unsharded policy would leave.
    pub(crate) fn fullest(&self, except: Option<usize>) -> Option<usize> {
        let others = (0..self.shards()).filter(|&shard| Some(shard) != except);
        others.max_by_key(|&shard| self.len_of(shard)).filter(|&shard| self.len_of(shard) > 0)
    }
}
