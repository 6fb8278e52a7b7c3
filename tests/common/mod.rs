//! What the test programs share: the matrix of setups, and futures that are polled by hand.

#![allow(dead_code, reason = "each test program uses a part")]

mod setup;
mod task;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use setup::*;
#[allow(unused_imports, reason = "each test program uses a part")]
pub use task::*;
use tidecache::RemovalCause;

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort();
    items
}

/// Panics without a report, so that a passing test prints nothing.
pub fn fail_quietly() -> ! {
    std::panic::resume_unwind(Box::new(QUIET_PANIC))
}

pub const QUIET_PANIC: &str = "a deliberate panic";

/// The message of the panic that `action` must end in.
#[track_caller]
pub fn panic_of<T>(action: impl FnOnce() -> T) -> String {
    let Err(panic) = catch_unwind(AssertUnwindSafe(action)) else { panic!("it did not panic") };
    match panic.downcast::<String>() {
        Ok(message) => *message,
        Err(panic) => (*panic.downcast::<&str>().expect("a panic has a message")).to_owned(),
    }
}

/// A list that callbacks add to and a test takes from.
pub struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T> Log<T> {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    pub fn push(&self, item: T) {
        self.0.lock().unwrap().push(item);
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

impl<T> Clone for Log<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

pub type Notices = Log<(u64, u64, RemovalCause)>;

impl Notices {
    pub fn listener(&self) -> impl Fn(u64, u64, RemovalCause) + Send + Sync + 'static {
        let log = self.clone();
        move |key, value, cause| log.push((key, value, cause))
    }
}
