//! Eviction policies, over slot numbers and hashes only: no keys, values, locks or clock.

mod arc;
mod arrivals;
mod car;
mod directory;
mod dual;
mod dual_strict;
mod evictor;
mod ghosts;
mod handover;
mod lfu;
mod lirs;
pub(crate) mod list;
mod lru;
mod name;
mod queues;
mod random;
mod ranks;
mod s3_fifo;
mod sketch;
#[cfg(test)]
mod tests;
mod tiny_lfu;
mod two_queue;

pub(crate) use arc::ArcPolicy;
pub(crate) use car::CarPolicy;
pub(crate) use directory::{FREQUENT, RECENT};
pub(crate) use dual::DualPolicy;
pub(crate) use dual_strict::DualStrictPolicy;
pub(crate) use evictor::Evictor;
pub use name::{ParsePolicyError, Policy};
pub(crate) use ranks::Ranks;

use crate::column::Slot;

/// What a policy may know about the entries that it orders.
pub(crate) trait Entries {
    /// The weight that the entries may reach. It can differ from one call to the next, as shards
    /// lend each other room, and can be anything from 0 to `u64::MAX`.
    fn capacity(&self) -> u64;

    /// At least 1, and constant while the policy holds the slot. The sum fits in a `u64`.
    fn weight(&self, slot: Slot) -> u64;

    /// Well mixed, though a poor hasher may give every key the same one.
    fn hash(&self, slot: Slot) -> u32;

    /// Returns and clears the hits that the policy has not heard of, at most [`HitMode::limit`].
    fn take_hits(&mut self, slot: Slot) -> u8;

    /// A hint that the policy will soon ask about this slot, which need not be live.
    #[inline]
    fn expect_visit(&self, _slot: Slot) {}

    /// A hint that this slot, for which a visit was expected a while ago, may be the next victim.
    #[inline]
    fn expect_eviction(&self, _slot: Slot) {}
}

/// How readers, who cannot touch the policy, leave word of their hits on an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HitMode {
    /// An entry's counter stops here, after which its hits write nothing.
    pub(crate) limit: u8,
    /// Whether hits go through the promotion queue to [`Eviction::hit`]. If not, or if the queue
    /// is full, they wait on the entry for [`Entries::take_hits`].
    pub(crate) queued: bool,
}

/// For policies that count hits. A key hit more often than this between two writes is hot enough
/// for the rest not to matter, and costs its readers no more writes.
const COUNTED_HITS: HitMode = HitMode { limit: 15, queued: true };

/// Scrambles a hash, one to one, so that hashes alike in some bits are not alike in any.
#[inline]
pub(crate) fn remix(hash: u32) -> u32 {
    /// 2^32 over the golden ratio: odd, with its bits well spread.
    const MULTIPLIER: u32 = 0x9e37_79b9;
    let product = (hash ^ hash >> 16).wrapping_mul(MULTIPLIER);
    product ^ product >> 16
}

/// How well an entry has done, in terms that any policy can use: 0 if it has not been reused,
/// otherwise roughly how often.
pub(crate) type Heat = u8;

/// An eviction order.
///
/// The caller decides when to evict, and passes only slots that are live in `entries`. A new key
/// arrives as `prepare`, any number of `evict`s, then `insert`; `evict` also comes alone.
/// The policy does amortized O(1) work a call, and copes with any of its lists being empty.
pub(crate) trait Eviction {
    /// How this policy wants to hear of hits.
    fn hit_mode(&self) -> HitMode;

    /// A hint that a key was missed, and may soon be inserted.
    #[inline]
    fn expect_key(&self, _hash: u32) {}

    /// A hint that this slot, which need not be live, is in the promotion queue.
    #[inline]
    fn expect_hit(&self, _slot: Slot) {}

    /// Announces the key that the next `insert` brings, before room is made for it.
    #[inline]
    fn prepare(&mut self, _hash: u32, _weight: u64, _entries: &impl Entries) {}

    /// Takes in the slot of a new key.
    fn insert(&mut self, slot: Slot, entries: &mut impl Entries);

    /// Applies `count` hits, at least one. Called only if hits are [queued](HitMode::queued).
    #[inline]
    fn hit(&mut self, _slot: Slot, _count: u8, _entries: &mut impl Entries) {}

    /// Chooses a victim and lets go of it. `None` means that the policy holds nothing.
    fn evict(&mut self, entries: &mut impl Entries) -> Option<Slot>;

    /// Lets go of a slot and leaves no ghost.
    fn remove(&mut self, slot: Slot, entries: &impl Entries) -> Heat;

    /// Takes in a slot that has a past: its weight changed, or it comes from another policy.
    fn adopt(&mut self, slot: Slot, heat: Heat, entries: &mut impl Entries);

    /// Says that all of a predecessor's entries have been adopted, coldest first.
    fn finish_adopting(&mut self) {}

    /// The slot that is roughly next to go. Removing it again and again gives the whole order.
    fn coldest(&self) -> Option<Slot>;

    /// The [coldest](Self::coldest) slot once the hits that missed the queue have been applied.
    #[inline]
    fn coldest_unhit(&mut self, entries: &mut impl Entries) -> Option<Slot> {
        loop {
            let slot = self.coldest()?;
            match entries.take_hits(slot) {
                0 => return Some(slot),
                count => self.hit(slot, count, entries),
            }
        }
    }

    /// The hashes of keys that were here lately, oldest first, for a successor to learn.
    fn history(&self) -> Vec<u32> {
        Vec::new()
    }

    /// Takes over a predecessor's history, of keys that weigh about `weight` each.
    fn learn(&mut self, _history: &[u32], _weight: u64) {}

    /// Asserts that the structure is sound, and returns every slot that it holds.
    #[cfg(test)]
    fn audit(&self, entries: &impl Entries) -> Vec<Slot>;
}
