//! Reads, which take no exclusive lock.

use std::time::Duration;

use hashbrown::Equivalent;

use super::{Commons, Shard};
use crate::clock::NEVER;
use crate::column::Slot;
use crate::policy::Eviction;
use crate::store::{Entry, Store};

/// What a cache knows about an entry besides its value: see [`Cache::entry_info`](crate::Cache::entry_info).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct EntryInfo {
    /// The time since the value was stored. A write reads the clock only if it must, so this is
    /// `None` unless the entry can expire or be refreshed, or the cache records statistics.
    pub age: Option<Duration>,
    /// Its share of the capacity: 1 without a weigher.
    pub weight: u64,
    /// The time left until its deadline, if it has one. A read may extend it.
    pub expires_in: Option<Duration>,
}

impl<K, V> Shard<K, V> {
    /// [`get_locked`](Self::get_locked) that also helps to pay for the mirror, if there is one.
    #[inline(always)]
    pub(crate) fn get_past_mirror<Q>(
        &self,
        commons: &Commons,
        hash: u32,
        key: &Q,
        on_due: impl FnOnce(),
    ) -> Option<V>
    where
        Q: Equivalent<K> + ?Sized,
        V: Clone,
    {
        let value = self.get_locked(commons, hash, key, on_due)?;
        if let Some(mirror) = &self.mirror
            && mirror.earn(commons.budget.len_of(self.index))
        {
            self.publish_if_paid(mirror);
        }
        Some(value)
    }

    /// Returns the key's value and counts a hit. `on_due` is called if it is time for a refresh.
    #[inline(always)]
    pub(crate) fn get_locked<Q>(
        &self,
        commons: &Commons,
        hash: u32,
        key: &Q,
        on_due: impl FnOnce(),
    ) -> Option<V>
    where
        Q: Equivalent<K> + ?Sized,
        V: Clone,
    {
        let state = self.state.read();
        let Some((slot, entry)) = state.store.find(hash, key) else {
            self.expect_insert(&state.store, hash);
            return None;
        };
        if entry.timed && !admits_read(&state.store, commons, slot, entry, on_due) {
            return None;
        }
        self.promotions.record(&commons.hit_mode, &entry.hits, slot);
        commons.sampler.note_hit(hash);
        Some(entry.value.clone())
    }

    /// A miss is usually followed by an insert, whose memory can be on its way meanwhile.
    #[inline(never)]
    fn expect_insert(&self, store: &Store<K, V>, hash: u32) {
        store.policy().expect_key(hash);
        self.promotions.peek(|slot| store.policy().expect_hit(slot));
    }

    /// Looks at the key's entry without counting a hit or extending its life.
    #[inline]
    pub(crate) fn peek<Q, R>(
        &self,
        commons: &Commons,
        hash: u32,
        key: &Q,
        look: impl FnOnce(&V) -> R,
    ) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let state = self.state.read();
        let (slot, entry) = state.store.find(hash, key)?;
        is_alive(&state.store, commons, slot, entry).then(|| look(&entry.value))
    }

    pub(crate) fn entry_info<Q>(&self, commons: &Commons, hash: u32, key: &Q) -> Option<EntryInfo>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let store = &self.state.read().store;
        let (slot, entry) = store.find(hash, key)?;
        let (written, expiry) = (store.written(slot), store.expiry(slot, entry));
        let now = written.map_or(0, |_| commons.clock.now());
        (now < expiry).then(|| EntryInfo {
            age: written.map(|written| Duration::from_nanos(now.saturating_sub(written))),
            weight: store.weight_of(slot),
            expires_in: (expiry != NEVER).then(|| Duration::from_nanos(expiry - now)),
        })
    }

    /// Looks at the first living entry at or after `*cursor`, and moves the cursor past it. An
    /// entry keeps its slot, so one that stays is met exactly once.
    pub(crate) fn scan(
        &self,
        commons: &Commons,
        cursor: &mut Slot,
        look: impl FnOnce(&K, &V),
    ) -> bool {
        let store = &self.state.read().store;
        let next =
            store.iter_from(*cursor).find(|&(slot, entry)| is_alive(store, commons, slot, entry));
        let Some((slot, entry)) = next else { return false };
        *cursor = slot + 1;
        look(&entry.key, &entry.value);
        true
    }
}

fn is_alive<K, V>(store: &Store<K, V>, commons: &Commons, slot: Slot, entry: &Entry<K, V>) -> bool {
    !entry.timed || commons.clock.now() < store.expiry(slot, entry)
}

#[cold]
#[inline(never)]
fn admits_read<K, V>(
    store: &Store<K, V>,
    commons: &Commons,
    slot: Slot,
    entry: &Entry<K, V>,
    on_due: impl FnOnce(),
) -> bool {
    if store.is_surely_plain(slot, &commons.clock) {
        return true;
    }
    let now = commons.clock.now();
    let alive = now < store.expiry(slot, entry);
    if alive {
        store.note_read(slot, now);
        if store.is_due_for_refresh(slot, now) {
            on_due();
        }
    }
    alive
}
