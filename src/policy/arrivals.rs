//! When recent keys last entered the cache: ghosts at one cache line a miss.
//!
//! A key is written down as it arrives, in the bucket that is being searched for it anyway, so its
//! eviction has nothing to record. A full bucket forgets its oldest arrival.

use crate::cpu::{matching_words, prefetch};
use crate::hash::reduce;

/// Arrivals to a bucket: as many as fill a 64-byte cache line.
const WAYS: usize = 8;

/// A time, which moves on with each arrival. It wraps, so only ages can be compared.
pub(super) type Stamp = u32;
/// The time between arrivals. It leaves the holder of a stamp its two lowest bits.
const TICK: Stamp = 4;

/// Newest first. A hash of zero marks an unused way.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket {
    hashes: [u32; WAYS],
    stamps: [Stamp; WAYS],
}

#[derive(Default)]
pub(super) struct Arrivals {
    buckets: Vec<Bucket>,
    now: Stamp,
}

impl Arrivals {
    #[inline]
    pub(super) fn now(&self) -> Stamp {
        self.now
    }

    /// How many keys have arrived since `stamp`.
    #[inline]
    pub(super) fn age(&self, stamp: Stamp) -> u32 {
        self.now.wrapping_sub(stamp) / TICK
    }

    /// A hint that this key will soon be recorded.
    #[inline]
    pub(super) fn expect(&self, hash: u32) {
        prefetch(self.buckets.get(self.bucket(hash)));
    }

    /// Notes an arrival, keeping about `room` in all, and returns the key's previous one.
    #[inline(always)]
    pub(super) fn record(&mut self, hash: u32, room: usize) -> Option<Stamp> {
        if room >= self.buckets.len() * WAYS {
            self.grow(room);
        }
        self.now = self.now.wrapping_add(TICK);
        let (hash, index) = (hash.max(1), self.bucket(hash));
        let bucket = &mut self.buckets[index];
        let matches = matching_words(&bucket.hashes, hash);
        let previous = bucket.stamps.get(matches.trailing_zeros() as usize).copied();
        bucket.hashes.copy_within(..WAYS - 1, 1);
        bucket.stamps.copy_within(..WAYS - 1, 1);
        (bucket.hashes[0], bucket.stamps[0]) = (hash, self.now);
        previous
    }

    pub(super) fn record_all(&mut self, hashes: &[u32]) {
        for &hash in hashes {
            self.record(hash, hashes.len());
        }
    }

    /// The hashes that arrived within the last `span` arrivals, oldest first.
    pub(super) fn latest(&self, span: usize) -> Vec<u32> {
        let mut by_age = vec![0; span];
        for (hash, stamp) in self.buckets.iter().flat_map(Bucket::iter) {
            if let Some(place) = by_age.get_mut(self.age(stamp) as usize) {
                *place = hash;
            }
        }
        by_age.into_iter().rev().filter(|&hash| hash != 0).collect()
    }

    #[inline]
    fn bucket(&self, hash: u32) -> usize {
        reduce(hash, self.buckets.len())
    }

    #[cold]
    fn grow(&mut self, room: usize) {
        let len = crate::column::with_headroom(room).div_ceil(WAYS);
        let old = std::mem::replace(&mut self.buckets, vec![Bucket::default(); len]);
        for (hash, stamp) in old.iter().flat_map(Bucket::iter) {
            let index = self.bucket(hash);
            let Bucket { mut hashes, mut stamps } = self.buckets[index];
            let is_older =
                |&way: &usize| hashes[way] == 0 || self.age(stamps[way]) > self.age(stamp);
            if let Some(way) = (0..WAYS).find(is_older) {
                hashes.copy_within(way..WAYS - 1, way + 1);
                stamps.copy_within(way..WAYS - 1, way + 1);
                (hashes[way], stamps[way]) = (hash, stamp);
                self.buckets[index] = Bucket { hashes, stamps };
            }
        }
    }
}

impl Bucket {
    fn iter(&self) -> impl Iterator<Item = (u32, Stamp)> {
        self.hashes.into_iter().zip(self.stamps).filter(|&(hash, _)| hash != 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn remembers_the_latest_arrival_across_growth_and_wrapping() {
        let hash = |key: u32| key.wrapping_mul(0x9e37_79b9);
        let mut arrivals = Arrivals { now: Stamp::MAX - 243, ..Arrivals::default() };
        for key in 1..=100 {
            assert_eq!(arrivals.record(hash(key), 8 * key as usize), None);
        }
        for key in (1..=100).chain(1..=100) {
            let previous = arrivals.record(hash(key), 800 + 8 * key as usize);
            assert_eq!(previous.map(|stamp| arrivals.age(stamp)), Some(100));
        }
        assert_eq!(arrivals.latest(3), [hash(98), hash(99), hash(100)]);
    }
}
