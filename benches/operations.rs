//! Single operations under criterion, to see whether a change made one slower.
#![allow(missing_docs, reason = "criterion's macros define undocumented functions")]

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use futures::FutureExt;
use tidecache::{Cache, Op, Policy};
use tidecache_benches::{scramble, zipf_keys};

const CAPACITY: u64 = 100_000;

fn filled(cache: Cache<u64, u64>) -> Cache<u64, u64> {
    for key in (0..CAPACITY).map(scramble) {
        cache.insert(key, key);
    }
    cache
}

fn hits(criterion: &mut Criterion) {
    let keys = zipf_keys(CAPACITY as usize, 1 << 20, 1);
    let locked = filled(Cache::new(CAPACITY));
    let mirrored = filled(Cache::builder().max_capacity(CAPACITY).mirrored().build());
    let mut reader = mirrored.reader();
    let mut group = criterion.benchmark_group("hit");
    macro_rules! bench {
        ($name:literal, |$key:ident| $operation:expr) => {
            let mut keys = keys.iter().copied().cycle();
            group.bench_function($name, |bencher| {
                bencher.iter(|| keys.next().map(|$key| $operation))
            });
        };
    }
    bench!("get", |key| locked.get(&key));
    bench!("get_with", |key| locked.get_with(key, async { key }).now_or_never());
    bench!("mirrored get", |key| mirrored.get(&key));
    bench!("reader", |key| reader.get(&key).copied());
    bench!("overwrite", |key| locked.insert(key, key));
    bench!("compute", |key| locked.compute(key, |_| Op::Put(key)));
}

fn mixed(criterion: &mut Criterion) {
    let keys = zipf_keys(10 * CAPACITY as usize, 1 << 22, 1);
    let mut group = criterion.benchmark_group("mixed");
    for &policy in Policy::ALL {
        let cache = filled(Cache::builder().max_capacity(CAPACITY).policy(policy).build());
        let mut keys = keys.iter().copied().cycle();
        let mut request =
            || keys.next().map(|key| cache.get(&key).or_else(|| cache.insert(key, key)));
        group.bench_function(policy.to_string(), |bencher| bencher.iter(|| black_box(request())));
    }
}

criterion_group!(benches, hits, mixed);
criterion_main!(benches);
