//! Heap bytes, as the allocator is asked for them.

use std::time::Instant;

use allocation_counter::measure;
use tidecache::Policy;
use tidecache_benches::{scramble, zipf_keys};

use crate::speed::{HOUR, get_or_insert_each};
use crate::subjects::{Subject, foyer, moka, quick, tide};

/// Builds something, and returns it with the bytes that it holds.
fn weigh<T>(build: impl FnOnce() -> T) -> (T, f64) {
    let mut built = None;
    let bytes = measure(|| built = Some(build())).bytes_current;
    (built.expect("it was built"), bytes as f64)
}

/// Inserts four times the capacity, reading every second key.
fn churned<C: Subject<u64, u64>>(cache: C, capacity: usize) -> C {
    for rank in 0..4 * capacity as u64 {
        let key = scramble(rank);
        cache.insert(key, key);
        if rank % 2 == 0 {
            cache.get(&key);
        }
    }
    cache.settle();
    cache
}

fn row<C: Subject<u64, u64>>(name: &str, capacities: &[usize], build: impl Fn(usize) -> C) {
    let per_entry =
        |&capacity: &usize| weigh(|| churned(build(capacity), capacity)).1 / capacity as f64;
    let mean = capacities.iter().map(per_entry).sum::<f64>() / capacities.len() as f64;
    println!("| {name:<30} | {mean:6.1} | {:8.0} |", weigh(|| build(capacities[0])).1);
}

pub fn per_entry() {
    let capacities = &[100_000, 125_000, 150_000, 175_000];
    println!("\n| memory | bytes an entry | bytes when empty |\n|---|---|---|");
    row("quick_cache", capacities, quick);
    row("tidecache", capacities, |capacity| tide(capacity).build());
    row("tidecache, car", capacities, |capacity| tide(capacity).policy(Policy::Car).build());
    row("tidecache, mirrored", capacities, |capacity| tide(capacity).mirrored().build());
    row("tidecache, time to live", capacities, |capacity| {
        tide(capacity).time_to_live(HOUR).build()
    });
    row("moka", capacities, |capacity| moka(capacity, None));
    row("foyer", capacities, foyer);
}

pub fn per_policy() {
    for capacity in [100_000, 1000] {
        println!(
            "\n| memory at capacity {capacity} | bytes an entry | bytes when empty |\n|---|---|---|"
        );
        for &policy in Policy::ALL {
            row(&policy.to_string(), &[capacity], |capacity| tide(capacity).policy(policy).build());
        }
    }
}

/// The mixed workload on one thread, at three sizes.
pub fn scale() {
    fn cell<C: Subject<u64, u64>>(
        capacity: usize,
        keys: &[u64],
        build: impl FnOnce() -> C,
    ) -> String {
        let (cache, bytes) = weigh(|| churned(build(), capacity));
        let (warm_up, timed) = keys.split_at(keys.len() / 2);
        get_or_insert_each(&cache, warm_up);
        let start = Instant::now();
        get_or_insert_each(&cache, timed);
        let nanos = start.elapsed().as_nanos() as f64 / timed.len() as f64;
        format!("{nanos:5.0} ns, {:4.0} bytes", bytes / capacity as f64)
    }
    println!(
        "\n| entries | quick_cache | tidecache | tidecache, time to live |\n|---|---|---|---|"
    );
    for capacity in [100_000, 1_000_000, 10_000_000] {
        let keys = zipf_keys(10 * capacity, 20_000_000, 1);
        let quick = cell(capacity, &keys, || quick(capacity));
        let plain = cell(capacity, &keys, || tide(capacity).build());
        let timed = cell(capacity, &keys, || tide(capacity).time_to_live(HOUR).build());
        println!("| {capacity:>10} | {quick} | {plain} | {timed} |");
    }
}

/// Ten million overwrites of 1 KiB values in a mirrored cache. They come in bursts, with enough
/// reads between that every burst meets a fresh snapshot.
pub fn overwritten() {
    const ENTRIES: u64 = 10_000;
    let (cache, mut held) = weigh(|| tide::<u64, Vec<u8>>(ENTRIES as usize).mirrored().build());
    let mut reader = cache.reader();
    println!("\n| million overwrites | MiB held | peak MiB |\n|---|---|---|");
    for million in 1..=10 {
        let change = measure(|| {
            for _ in 0..1_000_000 / ENTRIES {
                (0..ENTRIES).for_each(|key| _ = cache.insert(key, vec![0; 1024]));
                cache.run_pending_tasks();
                (0..ENTRIES).for_each(|key| _ = reader.get(&key));
            }
        });
        let peak = held + change.bytes_max as f64;
        held += change.bytes_current as f64;
        println!(
            "| {million:2} | {:5.1} | {:5.1} |",
            held / 1024.0 / 1024.0,
            peak / 1024.0 / 1024.0
        );
    }
}
