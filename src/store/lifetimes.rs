//! When entries expire and fall due for a refresh. A column that no rule needs stays empty.

use super::Store;
use super::slots::Entry;
use super::wheel::Wheel;
use crate::clock::{NEVER, Nanos, Timekeeper};
use crate::column::{Slot, cell};
use crate::sync::{AtomicU64, Ordering};

/// The rules of time that apply to every entry of a cache.
#[derive(Clone, Copy)]
pub(crate) struct TimeRules {
    pub(crate) time_to_idle: Nanos,
    pub(crate) refresh_after: Nanos,
    /// How long an expired entry is kept, unseen, to be served if its reload fails.
    pub(crate) grace: Nanos,
    /// Whether to record the age even of entries that cannot expire.
    pub(crate) ages: bool,
}

impl TimeRules {
    pub(crate) const NONE: Self =
        Self { time_to_idle: NEVER, refresh_after: NEVER, grace: 0, ages: false };

    fn time_every_entry(&self) -> bool {
        self.time_to_idle != NEVER || self.refresh_after != NEVER
    }

    pub(crate) fn need_clock(&self) -> bool {
        self.ages || self.time_every_entry()
    }
}

#[derive(Clone, Copy, Default)]
#[cfg_attr(not(feature = "tokio"), expect(dead_code, reason = "only a stored loader refreshes"))]
struct Refresh {
    /// [`NEVER`] while a refresh runs.
    due: Nanos,
    failures: u32,
    /// Tells the refresh that runs from one of an earlier value, which may end meanwhile.
    attempt: u32,
}

pub(super) struct Lifetimes {
    pub(super) rules: TimeRules,
    written: Vec<Nanos>,
    /// The end of each entry's time to live.
    deadlines: Vec<Nanos>,
    /// Relaxed throughout: the value carries no other data with it.
    last_read: Vec<AtomicU64>,
    refreshes: Vec<Refresh>,
    /// Holds every timed entry, at or before the moment when it can go.
    pub(super) wheel: Wheel,
}

impl Lifetimes {
    pub(super) fn new(rules: TimeRules, now: Nanos) -> Box<Self> {
        let (written, deadlines, last_read, refreshes) = Default::default();
        Box::new(Self { rules, written, deadlines, last_read, refreshes, wheel: Wheel::new(now) })
    }

    pub(super) fn last_read(&self, slot: Slot) -> Option<&AtomicU64> {
        self.last_read.get(slot as usize)
    }

    /// The first moment, idleness aside, at which a read of a timed entry has more to do.
    #[inline]
    pub(super) fn plain_until(&self, slot: Slot) -> Nanos {
        match self.refreshes.get(slot as usize) {
            // A refresh runs. If it fails, a snapshot could not learn when the next is due.
            Some(Refresh { due: NEVER, .. }) => 0,
            _ => self.deadlines[slot as usize].min(self.refresh_due(slot)),
        }
    }

    #[inline]
    fn refresh_due(&self, slot: Slot) -> Nanos {
        self.refreshes.get(slot as usize).map_or(NEVER, |refresh| refresh.due)
    }
}

impl<K, V, P> Store<K, V, P> {
    /// Whether any entry has needed the clock yet.
    #[inline]
    pub(crate) fn keeps_time(&self) -> bool {
        self.lifetimes.is_some()
    }

    /// Starts the lifetime of a value that was just written.
    #[inline]
    pub(crate) fn start_lifetime(
        &mut self,
        slot: Slot,
        now: Nanos,
        time_to_live: Nanos,
        rules: &TimeRules,
    ) {
        let timed = time_to_live != NEVER || rules.time_every_entry();
        if timed || rules.ages {
            self.record_lifetime(slot, now, timed.then_some(time_to_live), rules);
        }
    }

    fn record_lifetime(
        &mut self,
        slot: Slot,
        now: Nanos,
        time_to_live: Option<Nanos>,
        rules: &TimeRules,
    ) {
        let times = self.lifetimes.get_or_insert_with(|| Lifetimes::new(*rules, now));
        *cell(&mut times.written, slot, || 0) = now;
        let Some(time_to_live) = time_to_live else { return };
        *cell(&mut times.deadlines, slot, || NEVER) = now.saturating_add(time_to_live);
        if rules.time_to_idle != NEVER {
            cell(&mut times.last_read, slot, AtomicU64::default).store(now, Ordering::Relaxed);
        }
        if rules.refresh_after != NEVER {
            let due = now.saturating_add(rules.refresh_after);
            *cell(&mut times.refreshes, slot, Refresh::default) =
                Refresh { due, ..Refresh::default() };
        }
        let expiry = now.saturating_add(time_to_live.min(rules.time_to_idle));
        times.wheel.schedule(slot, expiry.saturating_add(rules.grace));
        self.slots.at_mut(slot).timed = true;
    }

    #[inline]
    pub(super) fn end_lifetime(&mut self, slot: Slot) {
        if let Some(times) = &mut self.lifetimes
            && std::mem::take(&mut self.slots.at_mut(slot).timed)
        {
            times.wheel.cancel(slot);
        }
    }

    /// When the entry expires, unless it is read first.
    #[inline]
    pub(crate) fn expiry(&self, slot: Slot, entry: &Entry<K, V>) -> Nanos {
        let Some(times) = self.lifetimes.as_ref().filter(|_| entry.timed) else { return NEVER };
        let deadline = times.deadlines[slot as usize];
        let Some(last_read) = times.last_read(slot) else { return deadline };
        let last_read = last_read.load(Ordering::Relaxed).max(self.last_mirrored_read(slot, entry));
        deadline.min(last_read.saturating_add(times.rules.time_to_idle))
    }

    /// The end of the entry's time to live, whatever its reads.
    pub(crate) fn deadline(&self, slot: Slot) -> Nanos {
        let times = self.lifetimes.as_ref().filter(|_| self.entry(slot).timed);
        times.map_or(NEVER, |times| times.deadlines[slot as usize])
    }

    pub(crate) fn written(&self, slot: Slot) -> Option<Nanos> {
        let times = self.lifetimes.as_ref()?;
        (times.rules.ages || self.entry(slot).timed).then(|| times.written[slot as usize])
    }

    /// Whether a read of a timed entry has nothing to do, as far as can be told without the time.
    #[inline]
    pub(crate) fn is_surely_plain(&self, slot: Slot, clock: &Timekeeper) -> bool {
        self.lifetimes.as_ref().is_some_and(|times| {
            times.rules.time_to_idle == NEVER && clock.is_long_before(times.plain_until(slot))
        })
    }

    /// Extends a timed entry's idle deadline.
    #[inline]
    pub(crate) fn note_read(&self, slot: Slot, now: Nanos) {
        if let Some(last_read) = self.lifetimes.as_ref().and_then(|times| times.last_read(slot)) {
            last_read.fetch_max(now, Ordering::Relaxed);
        }
    }

    #[inline]
    pub(crate) fn is_due_for_refresh(&self, slot: Slot, now: Nanos) -> bool {
        self.lifetimes.as_ref().is_some_and(|times| now >= times.refresh_due(slot))
    }

    /// The next entry whose time is up, found in at most `*steps` steps of the wheel. Within the
    /// current tick it looks no further than the first entry that is still alive.
    #[inline]
    pub(crate) fn next_expired(&mut self, now: Nanos, steps: &mut usize) -> Option<Slot> {
        while *steps > 0 {
            let slot = self.lifetimes.as_mut()?.wheel.first_up(now)?;
            *steps -= 1;
            let due = self.reclaim_at(slot);
            if now >= due {
                return Some(slot);
            }
            if !self.lifetimes.as_mut()?.wheel.reschedule(slot, due) {
                break;
            }
        }
        None
    }

    /// Every entry whose time is up.
    pub(crate) fn all_expired(&mut self, now: Nanos) -> Vec<Slot> {
        let mut lifted = Vec::new();
        while let Some(wheel) = self.lifetimes.as_mut().map(|times| &mut times.wheel)
            && let Some(slot) = wheel.first_up(now)
        {
            wheel.cancel(slot);
            lifted.push(slot);
        }
        lifted.retain(|&slot| {
            let due = self.reclaim_at(slot);
            self.lifetimes
                .as_mut()
                .expect("the slot came from the wheel")
                .wheel
                .schedule(slot, due);
            now >= due
        });
        lifted
    }

    /// When the entry's grace has run out as well.
    pub(crate) fn reclaim_at(&self, slot: Slot) -> Nanos {
        let grace = self.lifetimes.as_ref().map_or(0, |times| times.rules.grace);
        self.expiry(slot, self.entry(slot)).saturating_add(grace)
    }
}

#[cfg(feature = "tokio")]
impl<K, V, P> Store<K, V, P> {
    fn refresh_mut(&mut self, slot: Slot) -> Option<&mut Refresh> {
        self.lifetimes.as_mut()?.refreshes.get_mut(slot as usize)
    }

    /// Stops hits from asking for a refresh while one runs.
    pub(crate) fn suspend_refresh(&mut self, slot: Slot, attempt: u32) {
        if let Some(refresh) = self.refresh_mut(slot) {
            (refresh.due, refresh.attempt) = (NEVER, attempt);
        }
    }

    /// Sets the next attempt after a refresh that stored nothing. `delay` is given the number of
    /// earlier failures. A slot that has been written since is left alone.
    pub(crate) fn resume_refresh(
        &mut self,
        slot: Slot,
        attempt: u32,
        now: Nanos,
        delay: impl FnOnce(u32) -> Nanos,
    ) {
        if let Some(refresh) = self.refresh_mut(slot)
            && (refresh.due, refresh.attempt) == (NEVER, attempt)
        {
            refresh.due = now.saturating_add(delay(refresh.failures));
            refresh.failures = refresh.failures.saturating_add(1);
        }
    }
}
