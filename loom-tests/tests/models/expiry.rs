//! The clock against reads, writes and loads.

use modelled::{Clock, RemovalCause};

use crate::compute::increment;
use crate::explore::{assert_outcomes, check, race};
use crate::rig::{KEY, MINUTE, NEW, OLD, OTHER_KEY, PATHS, Rig, assert_never_stale};

fn expiring() -> Rig {
    Rig::with(|cache| cache.time_to_live(MINUTE).mirrored()).holding([(KEY, OLD)])
}

fn pass_a_minute(rig: &Rig) {
    rig.clock.advance(MINUTE);
}

#[test]
fn mirror_read_against_expiry() {
    assert_never_stale(expiring, pass_a_minute, None);
}

#[test]
fn reclaiming_against_overwrite() {
    assert_outcomes([(None, Some(NEW))], || {
        let rig = expiring();
        pass_a_minute(&rig);
        let (old, ()) = race(&rig, |rig| rig.insert(KEY, NEW), |rig| rig.run_pending_tasks());
        assert_eq!(rig.notices(), [(OLD, RemovalCause::Expired)]);
        (old, rig.peek(&KEY))
    });
}

#[test]
fn reclaiming_against_two_loads() {
    assert_outcomes([((NEW, NEW), vec![KEY])], || {
        let rig = Rig::with(|cache| cache.time_to_live(MINUTE)).holding([(KEY, OLD)]);
        pass_a_minute(&rig);
        rig.source.set(NEW);
        let load = |rig: &Rig| rig.load(KEY);
        let (answers, ()) =
            race(&rig, move |rig| race(rig, load, load), |rig| rig.run_pending_tasks());
        assert_eq!(rig.notices(), [(OLD, RemovalCause::Expired)]);
        (answers, rig.source.asked())
    });
}

/// A lifetime starts at the commit, however long the load took.
#[test]
fn clock_against_load() {
    assert_outcomes([(0, false), (0, true), (60, true)], || {
        let rig = Rig::with(|cache| cache.time_to_live(MINUTE));
        let load = |rig: &Rig| rig.get_with_blocking(KEY, || rig.clock.now().as_secs() as u32);
        (race(&rig, load, pass_a_minute).0, rig.contains_key(&KEY))
    });
}

/// An increment of the old value cannot start a lifetime after that value has expired.
#[test]
fn expiry_against_increment() {
    assert_outcomes([(Some(OLD), None), (None, Some(1))], || {
        let rig = expiring();
        (race(&rig, increment, pass_a_minute).0, rig.peek(&KEY))
    });
}

#[test]
fn read_that_extends_idle_time_against_reclaiming() {
    assert_outcomes([(Some(OLD), Some(OLD)), (None, None)], || {
        let rig = Rig::with(|cache| cache.time_to_idle(2 * MINUTE)).holding([(KEY, OLD)]);
        pass_a_minute(&rig);
        let reclaim = |rig: &Rig| {
            pass_a_minute(rig);
            rig.run_pending_tasks();
        };
        (race(&rig, |rig| rig.get(&KEY), reclaim).0, rig.peek(&KEY))
    });
}

/// A read counts if it is over before its snapshot is retired. One that overlaps may be lost.
#[test]
fn mirror_read_that_extends_idle_time_against_withdrawal() {
    for path in PATHS {
        check(move || {
            let rig = Rig::with(|cache| cache.time_to_idle(2 * MINUTE).mirrored()).holding([
                (KEY, OLD),
                (OTHER_KEY, OLD),
                (0, OLD),
            ]);
            let mut read = rig.published(path);
            pass_a_minute(&rig);
            let read = move |rig: &Rig| {
                assert_eq!(read(KEY), Some(OLD));
                rig.flag.raise();
            };
            let withdraw = |rig: &Rig| {
                let was_read = rig.flag.is_raised();
                rig.retain(|&key, _| key == KEY);
                was_read
            };
            let ((), was_read) = race(&rig, read, withdraw);
            pass_a_minute(&rig);
            assert!(!was_read || rig.contains_key(&KEY));
        });
    }
}
