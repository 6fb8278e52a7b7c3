//! Every lock, atomic and swap: the real ones, or stand-ins that loom can see into.

#[cfg(not(tidecache_loom))]
mod lock;
#[cfg(tidecache_loom)]
mod model;
#[cfg(not(tidecache_loom))]
mod real;
#[cfg(tidecache_loom)]
pub mod scheduler;

#[cfg(tidecache_loom)]
pub(crate) use model::*;
#[cfg(not(tidecache_loom))]
pub(crate) use real::*;
pub(crate) use std::sync::Arc;
pub(crate) use std::sync::atomic::Ordering;

/// Atomics for tuning and tallies, on which no guarantee rests. loom does not branch on them,
/// which keeps its models small enough to explore in full.
pub(crate) mod hint {
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
}
