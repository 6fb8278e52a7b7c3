//! Atomic read-modify-write.

use tidecache::Op;

use crate::common::*;

#[test]
fn each_decision_on_a_present_and_an_absent_key() {
    each_plain_cache(|cache| {
        for old in [None, Some(1)] {
            for (op, new) in [(Op::Keep, old), (Op::Put(2), Some(2)), (Op::Remove, None)] {
                cache.invalidate(&1);
                cache.fill(old);
                let computed = cache.compute(1, |seen| {
                    assert_eq!(seen.copied(), old);
                    op
                });
                assert_eq!((computed.old, computed.new, cache.read(&1)), (old, new, new));
            }
        }
    });
}

#[test]
fn a_write_during_the_decision_makes_it_run_again() {
    let cases: [(Option<u64>, Action, Option<u64>); 6] = [
        (Some(1), |cache| _ = cache.insert(1, 5), Some(5)),
        (Some(1), |cache| _ = cache.insert(1, 1), Some(1)),
        (Some(1), |cache| cache.invalidate(&1), None),
        (Some(1), |cache| cache.invalidate_all(), None),
        (None, |cache| _ = cache.insert(1, 5), Some(5)),
        (None, |cache| _ = cache.get_with_blocking(1, || 5), Some(5)),
    ];
    each_plain_cache(|cache| {
        for (before, interfere, after) in cases {
            for (op, new) in [(Op::Put(9), Some(9)), (Op::Remove, None)] {
                cache.invalidate(&1);
                cache.fill(before);
                let mut seen = Vec::new();
                let computed = cache.compute(1, |old| {
                    if seen.is_empty() {
                        interfere(cache);
                    }
                    seen.push(old.copied());
                    op
                });
                assert_eq!((seen, computed.old, cache.read(&1)), (vec![before, after], after, new));
            }
        }
    });
}

#[test]
fn an_entry_that_expires_during_the_decision_is_not_built_on() {
    each_cache(
        |builder| builder.time_to_live(secs(1)),
        |cache, clock, _| {
            cache.seed(1, 10);
            let computed = cache.compute(1, |old| {
                clock.advance(secs(1));
                Op::Put(old.map_or(0, |old| old + 1))
            });
            assert_eq!((computed.old, cache.read(&1)), (None, Some(0)));
        },
    );
}

#[test]
fn writes_of_other_keys_do_not_make_it_run_again() {
    each_plain_cache(|cache| {
        cache.fill(0..10);
        let mut runs = 0;
        cache.compute(0, |_| {
            runs += 1;
            cache.fill(1..20);
            Op::Put(9)
        });
        assert_eq!((runs, cache.read(&0)), (1, Some(9)));
    });
}

#[test]
fn keeping_lets_a_load_in_flight_store_its_result() {
    each_plain_cache(|cache| {
        let load = Task::start(cache.get_with(1, slowly(7)));
        cache.compute(1, |_| Op::Keep);
        assert_eq!(cache.remove_if(&1, |_| true), None);
        assert_eq!((load.finish(), cache.read(&1)), (7, Some(7)));
    });
}

#[test]
fn a_put_keeps_given_tags_and_the_deadline_unless_the_cache_sets_lifetimes() {
    for (time_to_live, left) in [(std::time::Duration::MAX, secs(6)), (secs(30), secs(30))] {
        each_cache(
            |builder| builder.time_to_live(time_to_live),
            |cache, clock, _| {
                let options = tidecache::EntryOptions::new().time_to_live(secs(10)).tags(["given"]);
                cache.insert_with_options(1, 1, options);
                clock.advance(secs(4));
                cache.compute(1, |_| Op::Put(2));
                assert_eq!(cache.entry_info(&1).unwrap().expires_in, Some(left));
                cache.publish();
                cache.invalidate_tag("given");
                assert_eq!(cache.read(&1), None);
            },
        );
    }
}

#[test]
fn insert_if_absent_and_remove_if_change_nothing_when_they_decline() {
    each_cache(
        |builder| builder,
        |cache, _, notices| {
            assert_eq!(
                (cache.insert_if_absent(1, 10), cache.insert_if_absent(1, 20)),
                (None, Some(10))
            );
            assert_eq!((cache.remove_if(&1, |&value| value == 20), notices.take()), (None, vec![]));
            assert_eq!(
                (cache.remove_if(&1, |&value| value == 10), cache.read(&1)),
                (Some(10), None)
            );
        },
    );
}

#[test]
fn remove_if_spares_a_value_that_came_after_the_one_it_judged() {
    each_plain_cache(|cache| {
        cache.seed(1, 10);
        let removed = cache.remove_if(&1, |&value| value == 10 && cache.insert(1, 20).is_some());
        assert_eq!((removed, cache.read(&1)), (None, Some(20)));
    });
}
