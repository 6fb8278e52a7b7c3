//! The primitives that ship.

use std::borrow::Borrow;
use std::hash::Hash;
pub(crate) use std::sync::OnceLock;
pub(crate) use std::sync::atomic::{
    AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, fence,
};
pub(crate) use std::{thread, thread_local};

pub(crate) use arc_swap::ArcSwapOption;
use dashmap::{DashMap, Entry};
pub(crate) use parking_lot::Mutex;

pub(crate) use super::lock::{RwLock, RwLockWriteGuard};

/// A concurrent map whose guards cannot escape a call.
pub(crate) struct ConcurrentMap<K, V>(DashMap<K, V, ahash::RandomState>);

impl<K: Hash + Eq + Clone, V: Default> ConcurrentMap<K, V> {
    pub(crate) fn new() -> Self {
        Self(DashMap::default())
    }

    pub(crate) fn read<Q, R>(&self, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.0.view(key, |_, value| read(value))
    }

    /// Edits the key's value, starting from the default, and keeps it if `edit` returns true.
    pub(crate) fn edit(&self, key: K, edit: impl FnOnce(&mut V) -> bool) {
        let mut entry = match self.0.entry(key) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(entry) => entry.insert_entry(V::default()),
        };
        if !edit(entry.get_mut()) {
            entry.remove();
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn shrink_to_fit(&self) {
        self.0.shrink_to_fit();
    }
}

/// The tokio runtime of the calling task.
#[cfg(feature = "tokio")]
pub(crate) struct Runtime(tokio::runtime::Handle);

#[cfg(feature = "tokio")]
impl Runtime {
    pub(crate) fn current() -> Option<Self> {
        tokio::runtime::Handle::try_current().ok().map(Self)
    }

    /// A runtime that is shutting down drops the task, now or later, without finishing it.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.0.spawn(task);
    }
}
