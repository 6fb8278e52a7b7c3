//! Replicas against real servers, which each test starts and kills.
//!
//! Run them with `cargo test -p tidecache-redis -- --include-ignored`.

mod bad_input;
mod invalidation;
mod outages;
mod second_tier;
mod support;
mod traffic;
