//! Guarantee 13 in a mirror: what its publications cost, seen in the copies that they make.

use tidecache::{Cache, CacheBuilder};

use crate::probe::{self, Event, Probe};

/// Only a publication clones a key.
fn mirrored() -> CacheBuilder<Probe, u64> {
    Cache::builder().shards(1).mirrored()
}

fn fill(cache: &Cache<Probe, u64>, entries: u64) {
    (0..entries).for_each(|id| _ = cache.insert(Probe::new(id), id));
}

fn copies(action: impl FnOnce()) -> usize {
    probe::record(action).iter().filter(|&&event| event == Event::Clone).count()
}

#[test]
fn g13_a_shard_that_has_shrunk_pays_for_passing_its_vacant_slots() {
    let cache = mirrored().build();
    fill(&cache, 32_000);
    cache.retain(|key, _| key.id == 0);
    let rounds = || {
        for value in 0..40 {
            cache.insert(Probe::new(0), value);
            (0..500).for_each(|_| assert_eq!(cache.get(&Probe::new(0)), Some(value)));
        }
    };
    // Each publication copies the one entry, and visits 32,000 slots.
    assert!((1..=4).contains(&copies(rounds)));
}

#[cfg(feature = "tokio")]
#[test]
fn g13_hits_that_no_snapshot_can_serve_do_not_keep_buying_one() {
    use crate::common::secs;

    let clock = tidecache::ManualClock::new();
    let cache = mirrored()
        .clock(clock.clone())
        .loader(|_| async { Ok::<_, ()>(None) })
        .refresh_after(secs(1))
        .build();
    fill(&cache, 100);
    clock.advance(secs(1));
    let reads =
        || (0..10_000).for_each(|_| assert!(cache.get_if_present(&Probe::new(0)).is_some()));
    assert!((100..=1_000).contains(&copies(reads)));
}
