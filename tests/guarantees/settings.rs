//! A nonsensical setting gets a message that names it and the valid choices.

use tidecache::{Cache, CacheBuilder, Policy};

use crate::common::*;

fn builder() -> CacheBuilder<u64, u64> {
    Cache::builder()
}

#[track_caller]
fn assert_mentions(message: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

#[test]
fn a_shard_count_out_of_range() {
    assert_mentions(&panic_of(|| builder().shards(0)), &["shards is 0", "from 1 to 65536"]);
    assert_mentions(&panic_of(|| builder().shards(65_537)), &["shards is 65537", "from 1 to"]);
}

#[test]
fn a_jitter_that_is_no_fraction() {
    for jitter in [-0.1, 1.5, f64::NAN, f64::INFINITY] {
        let named = format!("jitter is {jitter}");
        assert_mentions(&panic_of(|| builder().jitter(jitter)), &[&named, "from 0 to 1"]);
    }
}

#[test]
fn an_unknown_policy_name() {
    let message = "clock-pro".parse::<Policy>().unwrap_err().to_string();
    for policy in Policy::ALL {
        assert_mentions(&message, &["\"clock-pro\"", &policy.to_string()]);
        assert_eq!(format!(" {policy} ").to_uppercase().parse(), Ok(*policy));
    }
}

#[cfg(feature = "tokio")]
#[test]
fn a_timer_without_an_interval_or_a_runtime() {
    let zero = panic_of(|| builder().reclaim_every(secs(0)));
    assert_mentions(&zero, &["reclaim_every is zero", "longer"]);
    let outside = panic_of(|| builder().reclaim_every(secs(1)).build());
    assert_mentions(&outside, &["reclaim_every", "tokio runtime"]);
}

#[cfg(feature = "tokio")]
#[test]
fn loading_settings_that_could_never_work() {
    let loading = || builder().loader(|key| async move { Ok::<_, ()>(Some(key)) });
    let timeout = panic_of(|| loading().load_timeout(secs(0)));
    assert_mentions(&timeout, &["load_timeout is zero", "longer"]);
    let limit = panic_of(|| loading().max_concurrent_loads(0));
    assert_mentions(&limit, &["max_concurrent_loads is 0", "1 or more"]);
    let backoff = panic_of(|| loading().refresh_backoff(secs(2), secs(1)));
    assert_mentions(&backoff, &["refresh_backoff", "2s", "1s"]);
}
