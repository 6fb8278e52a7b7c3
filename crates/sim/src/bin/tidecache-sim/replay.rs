//! Replays a trace through the library's own cache.

use std::hash::{BuildHasherDefault, Hasher};

use indicatif::ProgressBar;
use tidecache::{Cache, CacheBuilder, Policy};
use tidecache_sim::Trace;

/// Requests between updates of the progress bar: a few milliseconds' worth.
const PROGRESS_STEP: usize = 1 << 16;

type SimCache<V> = Cache<u32, V, BuildHasherDefault<FixedHasher>>;

#[derive(Default)]
pub struct Hits {
    pub count: u64,
    pub weight: u128,
}

/// From empty: `get`, and `insert` on a miss.
pub fn replay(trace: &Trace, policy: Policy, capacity: u64, progress: &ProgressBar) -> Hits {
    match trace.sizes() {
        // Empty values halve an entry, and a large cache's speed is that of its memory.
        None => drive(&build(Cache::builder(), policy, capacity), trace, progress, |_| (1, ())),
        Some(sizes) => {
            let cache = build(Cache::builder().weigher(|_, &size| size), policy, capacity);
            drive(&cache, trace, progress, |position| (sizes[position], sizes[position]))
        }
    }
}

fn build<V: Clone + Send + Sync + 'static>(
    builder: CacheBuilder<u32, V>,
    policy: Policy,
    capacity: u64,
) -> SimCache<V> {
    let builder = builder.max_capacity(capacity).policy(policy);
    // One shard gives a fixed policy its textbook result. The adaptive one runs as it is deployed.
    let builder = if policy == Policy::Adaptive { builder } else { builder.shards(1) };
    builder.build_with_hasher(BuildHasherDefault::default())
}

/// `request` gives the size and the value for a position in the trace.
fn drive<V: Clone + Send + Sync + 'static>(
    cache: &SimCache<V>,
    trace: &Trace,
    progress: &ProgressBar,
    request: impl Fn(usize) -> (u64, V),
) -> Hits {
    let mut hits = Hits::default();
    for (step, keys) in trace.keys().chunks(PROGRESS_STEP).enumerate() {
        for (position, &key) in (step * PROGRESS_STEP..).zip(keys) {
            let (size, value) = request(position);
            if cache.get(&key).is_some() {
                hits.count += 1;
                hits.weight += u128::from(size);
                // Otherwise hits reach the policy merged and late.
                cache.run_pending_tasks();
            } else {
                cache.insert(key, value);
            }
        }
        progress.inc(keys.len() as u64);
    }
    hits
}

/// SplitMix64's mixing with no seed, so that runs repeat. Keys are numbers that the reader gave
/// out, so a log cannot choose them to collide.
#[derive(Default)]
struct FixedHasher(u64);

impl Hasher for FixedHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u32(byte.into()));
    }

    fn write_u32(&mut self, number: u32) {
        let mut state = (self.0 ^ u64::from(number)).wrapping_add(0x9e37_79b9_7f4a_7c15);
        state = (state ^ (state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        state = (state ^ (state >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        self.0 = state ^ (state >> 31);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
