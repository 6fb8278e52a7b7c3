//! `#[memoize]` as users write it. The generated code must raise no warning of its own.

#![deny(warnings)]

mod collapse;
mod keys;
mod results;
mod settings;
mod syntax;

use std::sync::atomic::{AtomicU32, Ordering};

/// Counts the runs of a body, as a skipped argument.
#[derive(Default)]
struct Runs(AtomicU32);

impl Runs {
    /// Returns this run's number, from 1.
    fn next(&self) -> u32 {
        self.0.fetch_add(1, Ordering::Relaxed) + 1
    }

    fn count(&self) -> u32 {
        self.0.load(Ordering::Relaxed)
    }
}
