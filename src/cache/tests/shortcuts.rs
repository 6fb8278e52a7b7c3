//! A cache that takes the shortcuts, beside a twin whose listener keeps it from them.

use super::{FixedHasher, TestCache, audit};
use crate::{AdaptiveOptions, Cache, Migration, Policy};

const KEYS: u64 = 48;
const MIGRATIONS: [Migration; 3] = [Migration::Cold, Migration::Warm, Migration::Gradual];

fn twins(policy: Policy, shards: usize, migration: Migration) -> [TestCache; 2] {
    let builder = || {
        let tuning = AdaptiveOptions::new().epoch_requests(20).migration(migration).seed(1);
        Cache::builder().max_capacity(16).shards(shards).adaptive(tuning).policy(policy)
    };
    [builder(), builder().eviction_listener(|_, _, _| {})]
        .map(|builder| builder.build_with_hasher(FixedHasher::default()))
}

/// One call, which `seed` picks and whose value it is.
fn call(cache: &TestCache, seed: u64) -> Option<u64> {
    let mut random = fastrand::Rng::with_seed(seed);
    let key = random.u64(..KEYS).min(random.u64(..KEYS));
    match random.u8(..200) {
        0 => Some(cache.resize(random.u64(..24)) as u64),
        1 => {
            let policy = *random.choice(Policy::ALL)?;
            cache.set_policy_with(policy, random.choice(MIGRATIONS)?);
            None
        }
        2..10 => cache.remove(&key),
        10..80 => cache.insert(key, seed),
        80..130 => Some(cache.get_with_blocking(key, || seed)),
        _ => cache.get(&key),
    }
}

#[test]
fn shortcuts_evict_and_tune_exactly_as_the_full_write_does() {
    let mut seeds = 0..;
    for &policy in Policy::ALL {
        for (shards, migration) in [1, 2, 5].into_iter().zip(MIGRATIONS) {
            let twins = twins(policy, shards, migration);
            assert_eq!(twins.each_ref().map(|cache| cache.inner.plain_writes), [true, false]);
            for seed in seeds.by_ref().take(400) {
                let [short, full] = twins.each_ref().map(|cache| {
                    let answer = call(cache, seed);
                    let report = cache.policy_report();
                    (answer, Vec::from_iter(cache.iter()), report.active, report.epochs)
                });
                assert_eq!(short, full, "{policy}, {shards} shards, call {seed}");
                audit(&twins[0], false);
            }
        }
    }
}

#[test]
fn a_bare_cache_takes_the_shortcuts_to_grow_to_overwrite_and_to_evict() {
    let cache: TestCache =
        Cache::builder().max_capacity(2).shards(1).build_with_hasher(FixedHasher::default());
    let displaced = |key| {
        let (shard, hash) = cache.inner.locate(&key);
        let taken = shard.try_insert(&cache.inner.commons, hash, key, 0).expect("a shortcut");
        (taken.replaced.is_some(), taken.evicted.is_some())
    };
    let (grows, overwrites, evicts) = ((false, false), (true, false), (false, true));
    assert_eq!([1, 2, 1, 3].map(displaced), [grows, grows, overwrites, evicts]);
}
