//! The shard lock.
//!
//! A read takes one atomic add and one subtract. A parking lock must load its word, compare and
//! swap it, and check on release for sleepers to wake, which costs a hit a tenth of its time.
//!
//! So no one here is woken by a release. A waiter spins for about the length of a write. After that
//! it parks in a queue, whose head alone keeps trying, yielding and then napping between tries. A
//! head that keeps losing holds new writers back, or one in a tight loop could starve it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
pub(crate) use spin::{RwLockReadGuard, RwLockWriteGuard};

/// Tries with only a pause between: a few microseconds, which outlasts any usual write.
const SPINS: u32 = 64;
/// Tries that give the core away, in case the holder was preempted.
const YIELDS: u32 = 32;
/// The try at which a waiter starts to hold writers back: while it still yields, and so is quick.
const PATIENCE: u32 = SPINS + YIELDS / 2;
/// The wait between further tries. By then the holder is in a pass over its shard, or off its core.
const NAP: Duration = Duration::from_micros(100);

// The value comes last, so that all this shares a cache line with its start.
#[repr(C)]
pub(crate) struct RwLock<T> {
    /// Set by the head of the queue. Relaxed: it only decides who goes first.
    starving: AtomicBool,
    queue: Mutex<()>,
    lock: spin::RwLock<T>,
}

impl<T> RwLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { starving: false.into(), queue: Mutex::new(()), lock: spin::RwLock::new(value) }
    }

    #[inline(always)]
    pub(crate) fn read(&self) -> RwLockReadGuard<'_, T> {
        self.lock.try_read().unwrap_or_else(|| self.wait_to_read())
    }

    #[inline(always)]
    pub(crate) fn write(&self) -> RwLockWriteGuard<'_, T> {
        if self.starving.load(Ordering::Relaxed) {
            self.give_way();
        }
        self.lock.try_write().unwrap_or_else(|| self.wait_to_write())
    }

    #[cold]
    fn give_way(&self) {
        drop(self.queue.lock());
    }

    #[cold]
    fn wait_to_read(&self) -> RwLockReadGuard<'_, T> {
        self.wait_for(|| self.lock.try_read())
    }

    #[cold]
    fn wait_to_write(&self) -> RwLockWriteGuard<'_, T> {
        // This turns new readers away, so that they cannot starve the writer. They may then fill the
        // queue, so it waits for the old ones outside it.
        let mut intent = self.wait_for(|| self.lock.try_upgradeable_read());
        let mut tries = 0;
        loop {
            match intent.try_upgrade() {
                Ok(guard) => return guard,
                Err(kept) => intent = kept,
            }
            pause(&mut tries);
        }
    }

    fn wait_for<G>(&self, attempt: impl Fn() -> Option<G>) -> G {
        let (mut tries, mut _head_of_queue) = (0, None);
        loop {
            // Looking first leaves the cache line with the writer.
            if self.lock.writer_count() == 0
                && let Some(guard) = attempt()
            {
                if tries > PATIENCE {
                    self.starving.store(false, Ordering::Relaxed);
                }
                return guard;
            }
            match tries {
                SPINS => _head_of_queue = Some(self.queue.lock()),
                PATIENCE => self.starving.store(true, Ordering::Relaxed),
                _ => {}
            }
            pause(&mut tries);
        }
    }
}

fn pause(tries: &mut u32) {
    match *tries {
        tries if tries < SPINS => std::hint::spin_loop(),
        tries if tries < SPINS + YIELDS => std::thread::yield_now(),
        _ => std::thread::sleep(NAP),
    }
    *tries = tries.saturating_add(1);
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn writers_exclude_everyone_even_when_they_lose_their_core_while_holding() {
        let pair = RwLock::new((0, 0));
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    for _ in 0..200 {
                        let mut held = pair.write();
                        held.0 += 1;
                        thread::yield_now();
                        held.1 += 1;
                        drop(held);
                        let seen = pair.read();
                        assert_eq!(seen.0, seen.1);
                    }
                });
            }
        });
        assert_eq!(*pair.read(), (1600, 1600));
    }

    #[test]
    fn a_writer_that_relocks_at_once_comes_after_a_starving_waiter() {
        let (lock, read) = (RwLock::new(()), AtomicBool::new(false));
        let held = lock.write();
        thread::scope(|scope| {
            scope.spawn(|| {
                let _held = lock.read();
                read.store(true, Ordering::Relaxed);
            });
            while !lock.starving.load(Ordering::Relaxed) {
                thread::yield_now();
            }
            drop(held);
            let _held = lock.write();
            assert!(read.load(Ordering::Relaxed) && !lock.starving.load(Ordering::Relaxed));
        });
    }

    #[test]
    fn a_waiting_writer_turns_new_readers_away() {
        let (lock, written) = (RwLock::new(()), AtomicBool::new(false));
        let early_reader = lock.read();
        thread::scope(|scope| {
            scope.spawn(|| {
                let _held = lock.write();
                written.store(true, Ordering::Relaxed);
            });
            while lock.lock.try_read().is_some() {
                thread::yield_now();
            }
            assert!(!written.load(Ordering::Relaxed));
            drop(early_reader);
            let _late_reader = lock.read();
            assert!(written.load(Ordering::Relaxed));
        });
    }
}
