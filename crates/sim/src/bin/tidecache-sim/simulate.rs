//! Runs every subject at every capacity, across the cores.

use std::num::NonZeroUsize;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use indicatif::{ProgressBar, ProgressStyle};
use serde::{Serialize, Serializer};
use tidecache::Policy;
use tidecache_sim::Trace;

use crate::optimal::Oracle;
use crate::replay::replay;

/// What decides evictions in a run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject {
    Policy(Policy),
    Optimal,
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Policy(policy) => policy.fmt(f),
            Self::Optimal => f.pad("optimal"),
        }
    }
}

impl Serialize for Subject {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

pub struct Run {
    pub subject: Subject,
    pub capacity: u64,
    pub hits: u64,
    /// The total size of the hits. The optimum counts only requests.
    pub hit_weight: Option<u128>,
    pub elapsed: Duration,
}

/// The runs, by subject and then by capacity.
pub fn run_all(
    trace: &Trace,
    subjects: &[Subject],
    capacities: &[u64],
    jobs: Option<NonZeroUsize>,
) -> Vec<Run> {
    let tasks: Vec<_> = subjects
        .iter()
        .flat_map(|&subject| {
            capacities.iter().map(move |&capacity| (subject, capacity, OnceLock::new()))
        })
        .collect();
    let requests = trace.keys().len() as u64;
    // It draws on standard error, and only if that is a terminal.
    let progress = ProgressBar::new(requests * tasks.len() as u64).with_style(
        ProgressStyle::with_template("replaying {wide_bar} {percent:>3}%, {eta} left")
            .expect("the template is valid"),
    );
    let oracle = OnceLock::new();
    let run = |subject, capacity| {
        let start = Instant::now();
        let (hits, hit_weight) = match subject {
            Subject::Policy(policy) => {
                let hits = replay(trace, policy, capacity, &progress);
                (hits.count, Some(hits.weight))
            }
            Subject::Optimal => {
                let hits = oracle.get_or_init(|| Oracle::new(trace)).hits(capacity);
                progress.inc(requests);
                (hits, None)
            }
        };
        Run { subject, capacity, hits, hit_weight, elapsed: start.elapsed() }
    };

    let next_task = AtomicUsize::new(0);
    let work = || {
        // Relaxed: the counter only hands out indexes.
        while let Some((subject, capacity, result)) =
            tasks.get(next_task.fetch_add(1, Ordering::Relaxed))
        {
            result.get_or_init(|| run(*subject, *capacity));
        }
    };
    let jobs = jobs.or_else(|| thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
    thread::scope(|scope| {
        for _ in 0..jobs.min(tasks.len()) {
            scope.spawn(work);
        }
    });
    progress.finish_and_clear();
    tasks.into_iter().filter_map(|(_, _, result)| result.into_inner()).collect()
}
