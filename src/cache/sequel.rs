//! What follows a write once its lock is released: paying for the room it took, waking waiters,
//! telling the listener, and dropping what left.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::Inner;
use crate::shard::{Aftermath, More, Removal, RemovalCause, Shard, Taken, Writer};
use crate::sync::thread;

pub(super) type Listener<K, V> = Box<dyn Fn(K, V, RemovalCause) + Send + Sync>;

/// Lends out a shard's write lock, and finishes the write when it drops: after the lock, which
/// borrows from it, and even if user code panics in between.
pub(crate) struct Sequel<'a, K, V, S> {
    cache: &'a Inner<K, V, S>,
    after: Aftermath<K, V>,
}

impl<K, V, S> Inner<K, V, S> {
    #[inline]
    pub(crate) fn sequel(&self) -> Sequel<'_, K, V, S> {
        Sequel { cache: self, after: Aftermath::new() }
    }

    /// One whole write. `write` must own no key or value, which a panic would drop under the lock.
    #[inline]
    pub(crate) fn write<R>(
        &self,
        shard: &Shard<K, V>,
        write: impl FnOnce(&mut Writer<'_, K, V>) -> R,
    ) -> R {
        let mut sequel = self.sequel();
        let result = write(&mut sequel.lock(shard));
        sequel.finish();
        result
    }

    /// A [`write`](Self::write) for a guard's `Drop`, which a panicking clock must not stop.
    pub(crate) fn clean_up(&self, shard: &Shard<K, V>, write: impl FnOnce(&mut Writer<'_, K, V>)) {
        write(&mut self.sequel().lock_regardless(shard));
    }

    /// What follows a write that took a shortcut. Returns the value that it replaced.
    #[inline(always)]
    pub(super) fn finish_shortcut(&self, taken: Taken<K, V>, hash: u32) -> Option<V> {
        if taken.tune {
            self.tune(Some(hash));
        }
        drop(taken.evicted);
        let (key, old) = taken.replaced?;
        drop(key);
        Some(old)
    }

    #[inline]
    fn announce(&self, Removal { key, value, cause }: Removal<K, V>) {
        self.count_removal(cause);
        if let Some(listener) = &self.listener {
            listener(key, value, cause);
        }
    }
}

impl<'a, K, V, S> Sequel<'a, K, V, S> {
    #[inline]
    pub(crate) fn lock<'b>(&'b mut self, shard: &'b Shard<K, V>) -> Writer<'b, K, V> {
        shard.write(&self.cache.commons, &mut self.after)
    }

    /// See [`Shard::write_regardless`].
    pub(super) fn lock_regardless<'b>(&'b mut self, shard: &'b Shard<K, V>) -> Writer<'b, K, V> {
        shard.write_regardless(&self.cache.commons, &mut self.after)
    }

    /// Does now what dropping it would. A hot path calls this rather than move it into `drop`, and
    /// so that a listener's panic comes before, not during, the return of a value.
    #[inline(always)]
    pub(crate) fn finish(&mut self) {
        if self.after.more.is_some() {
            self.finish_all();
        } else if let Some(removal) = self.after.first_removal.take() {
            self.cache.announce(removal);
        }
    }

    /// Finishes a write of one key, and returns the living value that it replaced or removed.
    #[inline]
    pub(super) fn finish_with_old_value(&mut self) -> Option<V>
    where
        V: Clone,
    {
        let first = self.after.first_removal.as_ref();
        let Some(displaced) = first.filter(|first| !first.cause.was_evicted()) else {
            self.finish();
            return None;
        };
        if self.cache.listener.is_some() {
            let old = displaced.value.clone();
            self.finish();
            return Some(old);
        }
        let Removal { key, value, cause } = self.after.first_removal.take()?;
        self.cache.count_removal(cause);
        self.finish();
        drop(key);
        Some(value)
    }

    /// Evicts from the other shards until the debtor holds no more than it was granted.
    fn settle(&mut self, debtor: usize) {
        let cache = self.cache;
        loop {
            let owed = self.lock_regardless(&cache.shards[debtor]).pay_debt();
            if owed == 0 {
                return;
            }
            self.shed_from_fullest(Some(debtor), owed);
        }
    }

    /// Returns how many entries went.
    pub(super) fn shed_from_fullest(&mut self, except: Option<usize>, wanted: u64) -> usize {
        let cache = self.cache;
        let Some(fullest) = cache.commons.budget.fullest(except) else {
            // The room is with a write that has yet to report its entry.
            thread::yield_now();
            return 0;
        };
        self.lock_regardless(&cache.shards[fullest]).shed(wanted)
    }

    /// Every step runs, whichever of them panic. The first panic then goes to the caller.
    #[cold]
    fn finish_all(&mut self) {
        let mut first_panic = None;
        macro_rules! attempt {
            ($step:expr) => {
                if let Err(panic) = catch_unwind(AssertUnwindSafe(|| $step)) {
                    first_panic.get_or_insert(panic);
                }
            };
        }
        if let Some(debtor) = self.after.more.as_ref().and_then(|more| more.debtor) {
            attempt!(self.settle(debtor));
        }
        let More { removals, wakers, litter, tune, written, shrink_tags, panic, .. } =
            self.after.more.take().map(|more| *more).unwrap_or_default();
        first_panic = panic.or(first_panic);
        for waker in wakers {
            attempt!(waker.wake());
        }
        for removal in self.after.first_removal.take().into_iter().chain(removals) {
            attempt!(self.cache.announce(removal));
        }
        for litter in litter {
            attempt!(drop(litter));
        }
        if shrink_tags {
            self.cache.commons.tags.shrink();
        }
        if tune {
            attempt!(self.cache.tune(written));
        }
        if let Some(panic) = first_panic.filter(|_| !std::thread::panicking()) {
            resume_unwind(panic);
        }
    }
}

impl<K, V, S> Drop for Sequel<'_, K, V, S> {
    #[inline]
    fn drop(&mut self) {
        if self.after.more.is_some() || self.after.first_removal.is_some() {
            self.finish_all();
        }
    }
}
