//! Tests that look inside: random operations, with every structure checked after each.

#[cfg(feature = "tokio")]
mod model;
mod shortcuts;
mod wheel;

use std::collections::HashSet;
use std::hash::{BuildHasherDefault, DefaultHasher};

use proptest::test_runner::{Config, RngSeed};

use super::Cache;
use crate::store::Entry;

/// Puts each key in the same shard on every run, so that a failure repeats.
type FixedHasher = BuildHasherDefault<DefaultHasher>;
type TestCache = Cache<u64, u64, FixedHasher>;

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0x71de),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Asserts that every shard is sound, and that the budget and the tag index agree with them.
/// Unless `loading`, nothing of any load may be left.
fn audit(cache: &TestCache, loading: bool) {
    let commons = &cache.inner.commons;
    let (mut weight, mut tagged) = (0, HashSet::new());
    for shard in cache.inner.shards.all_made() {
        let (granted, tags) = shard.audit(commons, loading);
        weight += granted;
        tagged.extend(tags);
    }
    assert_eq!(weight, cache.weighted_size());
    assert!(weight <= cache.max_capacity());
    let tags: HashSet<_> = tagged.iter().map(|(tag, _)| tag).collect();
    assert_eq!(commons.tags.len(), tags.len());
    assert_eq!(
        tags.iter().map(|tag| commons.tags.places_of(tag).len()).sum::<usize>(),
        tagged.len()
    );
}

#[test]
fn an_entry_of_two_words_takes_24_bytes_even_as_a_vacant_slot() {
    assert_eq!(size_of::<Option<Entry<u64, u64>>>(), 24);
}
