//! From a hash to the slots that may hold its key.

use hashbrown::HashTable;

use crate::column::Slot;
use crate::hash::widen;

#[derive(Default)]
pub(crate) struct Index {
    table: HashTable<Slot>,
}

impl Index {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    /// Offers `check` each candidate until it accepts one.
    #[inline]
    pub(crate) fn find<T>(&self, hash: u32, mut check: impl FnMut(Slot) -> Option<T>) -> Option<T> {
        let mut found = None;
        self.table.find(widen(hash), |&slot| {
            found = check(slot);
            found.is_some()
        });
        found
    }

    /// `hash_of` gives the hash of any slot in the index, for when it must grow.
    #[inline]
    pub(crate) fn insert(&mut self, hash: u32, slot: Slot, hash_of: impl Fn(Slot) -> u32) {
        self.table.insert_unique(widen(hash), slot, |&slot| widen(hash_of(slot)));
    }

    #[inline]
    pub(crate) fn remove(&mut self, hash: u32, slot: Slot) {
        self.table
            .find_entry(widen(hash), |&held| held == slot)
            .expect("the slot is indexed")
            .remove();
    }
}
