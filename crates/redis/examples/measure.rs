//! Measures, with three replicas, how long an invalidation takes to arrive, and what a local hit
//! costs beside a bare `Cache`.
//!
//! ```text
//! cargo run --release -p tidecache-redis --example measure -- redis://127.0.0.1:6379
//! ```

use std::hint::black_box;
use std::time::{Duration, Instant};

use tidecache::Cache;
use tidecache_redis::{Error, SharedCache};
use tokio::sync::mpsc;

/// Enough that a hundred lie beyond the 99th percentile.
const INVALIDATIONS: u64 = 10_000;
/// Resident keys for the hits.
const KEYS: u64 = 10_000;
/// Rounds are short and many, so that the machine's noise falls on both subjects alike.
const ROUNDS: usize = 41;
const HITS_PER_ROUND: usize = 500_000;

type Replica = SharedCache<u64, u64>;

async fn connect(local: Cache<u64, u64>, url: &str) -> Result<Replica, Error> {
    let builder = SharedCache::builder(local, url, "example-measure");
    builder.second_tier(Duration::from_secs(60)).connect().await
}

/// Sorts, and returns the samples at those percentiles.
fn percentiles<const N: usize>(samples: &mut [f64], percents: [usize; N]) -> [f64; N] {
    samples.sort_by(f64::total_cmp);
    percents.map(|percent| samples[(samples.len() - 1) * percent / 100])
}

/// From the call on one replica until the later of the other two has dropped its copy.
async fn invalidation_delay(url: &str) -> Result<(), Error> {
    let (notify, mut removals) = mpsc::unbounded_channel();
    let listening = || {
        let notify = notify.clone();
        Cache::builder().eviction_listener(move |_, _, _| _ = notify.send(Instant::now())).build()
    };
    let sender = connect(Cache::new(KEYS), url).await?;
    let hearers = [connect(listening(), url).await?, connect(listening(), url).await?];
    let mut delays = Vec::new();
    for key in 0..INVALIDATIONS {
        for hearer in &hearers {
            hearer.get_with(key, async { key }).await;
        }
        let called = Instant::now();
        sender.invalidate(&key).await?;
        let last = removals.recv().await.max(removals.recv().await).expect("a sender is alive");
        delays.push((last - called).as_secs_f64() * 1e6);
    }
    let [p50, p99, most] = percentiles(&mut delays, [50, 99, 100]);
    println!("invalidation delay: p50 {p50:.0} µs, p99 {p99:.0} µs, longest {most:.0} µs");
    Ok(())
}

async fn nanoseconds_per_hit<F: Future<Output = u64>>(keys: &[u64], hit: impl Fn(u64) -> F) -> f64 {
    let started = Instant::now();
    for &key in keys {
        black_box(hit(key).await);
    }
    started.elapsed().as_secs_f64() * 1e9 / keys.len() as f64
}

/// Both subjects read the same entries, so that only the wrapper differs.
async fn hit_cost(name: &str, shared: Replica) -> Result<(), Error> {
    for key in 0..KEYS {
        shared.get_with(key, async { key }).await;
    }
    let bare = shared.local().clone();
    let mut random = fastrand::Rng::with_seed(1);
    let keys: Vec<_> = (0..HITS_PER_ROUND).map(|_| random.u64(..KEYS)).collect();
    let miss = || async { panic!("every key is resident") };
    let (mut bare_costs, mut shared_costs, mut ratios) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let bare_cost = nanoseconds_per_hit(&keys, |key| bare.get_with(key, miss())).await;
        let shared_cost = nanoseconds_per_hit(&keys, |key| shared.get_with(key, miss())).await;
        bare_costs.push(bare_cost);
        shared_costs.push(shared_cost);
        ratios.push(shared_cost / bare_cost);
    }
    let ([bare], [wrapped]) =
        (percentiles(&mut bare_costs, [50]), percentiles(&mut shared_costs, [50]));
    let [low, ratio, high] = percentiles(&mut ratios, [25, 50, 75]);
    println!(
        "local hit, {name}: Cache {bare:.1} ns, SharedCache {wrapped:.1} ns, \
         ratio {ratio:.2} (quartiles {low:.2} to {high:.2})"
    );
    shared.invalidate_all().await
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the server's URL, such as redis://127.0.0.1")?;
    invalidation_delay(&url).await?;
    let without_tier = SharedCache::builder(Cache::new(KEYS), &url, "example-measure").connect();
    hit_cost("nothing expires", without_tier.await?).await?;
    hit_cost("second tier", connect(Cache::new(KEYS), &url).await?).await?;
    Ok(())
}
