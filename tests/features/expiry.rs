//! Lifetimes, jitter and the clock.

use std::time::Duration;

use tidecache::{Cache, Clock, EntryOptions};

use crate::common::*;

fn left(cache: &Subject, key: u64) -> Option<Duration> {
    cache.entry_info(&key).expect("the entry is alive").expires_in
}

#[test]
fn reads_do_not_extend_the_time_to_live_and_a_write_restarts_it() {
    each_cache(
        |builder| builder.time_to_live(secs(10)),
        |cache, clock, _| {
            cache.fill(0..2);
            clock.advance(secs(9));
            assert_eq!(cache.read(&0), Some(0));
            cache.seed(1, 50);
            clock.advance(secs(1));
            assert_eq!(
                (cache.read(&0), cache.read(&1), left(cache, 1)),
                (None, Some(50), Some(secs(9)))
            );
        },
    );
}

#[test]
fn looking_is_not_reading() {
    each_cache(
        |builder| builder.time_to_idle(secs(10)),
        |cache, clock, _| {
            cache.fill([1]);
            clock.advance(secs(9));
            assert!(
                cache.peek(&1).is_some() && cache.contains_key(&1) && cache.iter().count() == 1
            );
            assert_eq!(left(cache, 1), Some(secs(1)));
            clock.advance(secs(1));
            assert_eq!(cache.read(&1), None);
        },
    );
}

#[test]
fn the_earliest_deadline_wins() {
    each_cache(
        |builder| {
            let own = |_: &u64, &value: &u64| (value > 0).then(|| secs(value));
            builder.time_to_live(secs(10)).time_to_idle(secs(6)).expire_after(own)
        },
        |cache, clock, _| {
            cache.fill([0, 3, 30]);
            assert_eq!([0, 3, 30].map(|key| left(cache, key)), [6, 3, 6].map(|it| Some(secs(it))));
            clock.advance(secs(5));
            assert_eq!([0, 3, 30].map(|key| cache.read(&key)), [Some(0), None, Some(30)]);
            clock.advance(secs(5));
            assert_eq!([0, 30].map(|key| cache.read(&key)), [None, None]);
        },
    );
}

#[test]
fn an_entrys_own_lifetime_replaces_the_caches_and_a_bound_only_shortens_it() {
    each_cache(
        |builder| builder.time_to_live(secs(10)),
        |cache, _, _| {
            let options = EntryOptions::new;
            let cases = [
                (options(), Some(secs(10))),
                (options().time_to_live(secs(99)), Some(secs(99))),
                (options().time_to_live(Duration::MAX), None),
                (options().expire_within(secs(99)), Some(secs(10))),
                (options().expire_within(secs(2)), Some(secs(2))),
                (options().time_to_live(secs(99)).expire_within(secs(50)), Some(secs(50))),
            ];
            for (key, (options, expected)) in (1..).zip(cases) {
                cache.insert_with_options(0, 0, options.clone());
                let loader = async { Ok::<_, ()>((key, options)) };
                assert_eq!(at_once(cache.try_get_with_options(key, loader)), Ok(key));
                assert_eq!((left(cache, 0), left(cache, key)), (expected, expected));
            }
        },
    );
}

#[test]
fn a_plain_insert_ends_the_lifetime_that_the_old_value_was_given() {
    each_cache(
        |builder| builder,
        |cache, clock, _| {
            clock.advance(secs(100));
            cache.insert_with_ttl(1, 1, secs(1));
            cache.insert_with_ttl(2, 2, secs(1));
            cache.seed(1, 50);
            assert_eq!(left(cache, 2), Some(secs(1)));
            clock.advance(secs(1));
            assert_eq!((cache.read(&1), cache.read(&2)), (Some(50), None));
        },
    );
}

#[test]
fn jitter_spreads_lifetimes_over_its_range_and_never_lengthens_one() {
    each_cache(
        |builder| builder.time_to_live(secs(100)).jitter(0.2),
        |cache, _, _| {
            fastrand::seed(4);
            for key in 0..50 {
                cache.insert(key, key);
                cache.get_with_blocking(key + 50, || key);
                cache.insert_with_ttl(key + 100, key, secs(100));
            }
            for first in [0, 50, 100] {
                let lives = sorted((first..first + 50).map(|key| left(cache, key).unwrap()));
                assert!((secs(80)..secs(85)).contains(&lives[0]), "{lives:?}");
                assert!((secs(95)..=secs(100)).contains(&lives[49]), "{lives:?}");
            }
        },
    );
}

#[test]
fn expired_entries_make_room_before_living_ones() {
    each_cache(
        |builder| builder.shards(1).max_capacity(4),
        |cache, clock, _| {
            cache.fill(0..2);
            (2..4).for_each(|key| _ = cache.insert_with_ttl(key, key, secs(1)));
            cache.publish();
            clock.advance(secs(2));
            cache.fill(4..6);
            assert_eq!(sorted(cache.keys()), [0, 1, 4, 5]);
        },
    );
}

#[test]
fn entry_info_gives_age_weight_and_deadline() {
    each_cache(
        |builder| builder.record_stats().weigher(|_, &weight| weight),
        |cache, clock, _| {
            clock.advance(secs(100));
            cache.insert(1, 7);
            cache.insert_with_ttl(2, 0, secs(10));
            clock.advance(secs(3));
            let info = |key| cache.entry_info(&key).map(|it| (it.age, it.weight, it.expires_in));
            assert_eq!(info(1), Some((Some(secs(3)), 7, None)));
            assert_eq!(info(2), Some((Some(secs(3)), 1, Some(secs(7)))));
            assert_eq!(info(3), None);
        },
    );
}

#[test]
fn the_clock_is_not_read_while_nothing_can_expire() {
    struct Untouchable;
    impl Clock for Untouchable {
        fn now(&self) -> Duration {
            panic!("the clock was read")
        }
    }
    each_cache(
        |builder| builder.max_capacity(5).clock(Untouchable),
        |cache, _, _| {
            cache.fill(0..10);
            assert_eq!(cache.get_with_blocking(10, || 10), 10);
            cache.run_pending_tasks();
            assert_eq!(cache.entry_info(&10).unwrap().age, None);
        },
    );
}

#[test]
fn the_system_clock_is_the_default() {
    let cache = Cache::<u64, u64>::new(10);
    cache.insert_with_ttl(1, 1, Duration::from_nanos(1));
    cache.insert_with_ttl(2, 2, secs(86_400));
    let inserted = std::time::Instant::now();
    while inserted.elapsed().is_zero() {}
    assert_eq!((cache.get(&1), cache.get(&2)), (None, Some(2)));
}
