//! The results, in the shape that every output draws on and JSON shows.

use serde::Serialize;
use tidecache_sim::Trace;

use crate::recommend::{Recommendation, recommend};
use crate::simulate::{Run, Subject};

#[derive(Serialize)]
pub struct Report {
    pub source: String,
    pub read_as: String,
    pub requests: u64,
    pub distinct_keys: u64,
    pub weighted: bool,
    /// Only first requests miss.
    pub unbounded_hit_ratio: f64,
    /// By subject, then by ascending capacity.
    pub results: Vec<Outcome>,
    pub recommendation: Option<Recommendation>,
}

/// Ratios are in percent, rounded to two decimals.
#[derive(Clone, Copy, Serialize)]
pub struct Outcome {
    pub policy: Subject,
    pub capacity: u64,
    pub hits: u64,
    pub misses: u64,
    pub hit_ratio: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub byte_hit_ratio: Option<f64>,
}

impl Report {
    pub fn new(source: String, trace: &Trace, runs: &[Run], target: Option<f64>) -> Self {
        let (requests, distinct_keys) = (trace.keys().len() as u64, trace.distinct_keys() as u64);
        let weight = trace.sizes().map(|sizes| sizes.iter().map(|&size| u128::from(size)).sum());
        let outcome = |run: &Run| Outcome {
            policy: run.subject,
            capacity: run.capacity,
            hits: run.hits,
            misses: requests - run.hits,
            hit_ratio: percent(run.hits.into(), requests.into()),
            byte_hit_ratio: run.hit_weight.zip(weight).map(|(hit, all)| percent(hit, all)),
        };
        let results: Vec<_> = runs.iter().map(outcome).collect();
        let unbounded_hit_ratio = percent((requests - distinct_keys).into(), requests.into());
        Self {
            source,
            read_as: trace.description().to_owned(),
            requests,
            distinct_keys,
            weighted: weight.is_some(),
            unbounded_hit_ratio,
            recommendation: recommend(&results, unbounded_hit_ratio, target),
            results,
        }
    }

    /// Each subject's outcomes.
    pub fn series(&self) -> impl Iterator<Item = &[Outcome]> {
        self.results.chunk_by(|a, b| a.policy == b.policy)
    }

    pub fn capacities(&self) -> Vec<u64> {
        self.series().take(1).flatten().map(|outcome| outcome.capacity).collect()
    }

    pub fn capacity_unit(&self) -> &'static str {
        if self.weighted { "units of size" } else { "entries" }
    }
}

fn percent(part: u128, whole: u128) -> f64 {
    two_decimals(100.0 * part as f64 / whole as f64)
}

pub fn two_decimals(number: f64) -> f64 {
    (number * 100.0).round() / 100.0
}
