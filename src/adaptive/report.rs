//! What a cache tells of its policies.

use super::Score;
use crate::policy::Policy;

/// Which policy serves a cache, and how the others would do: see
/// [`Cache::policy_report`](crate::Cache::policy_report).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PolicyReport {
    /// The policy in service. It is never [`Policy::Adaptive`].
    pub active: Policy,
    /// The bandit's latest choice, or `None` before its first.
    pub advised: Option<Policy>,
    /// How often the policy in service has changed, by the bandit's choice or by yours.
    pub switches: u64,
    /// How many epochs have ended.
    pub epochs: u64,
    /// Each arm's record over those epochs. It is empty if the cache neither adapts nor observes.
    pub arms: Vec<ArmReport>,
}

/// How one arm's shadow has fared.
///
/// The counts are of sampled requests: hits and writes, but no lookup that finds and stores
/// nothing. They compare the arms well. They can be some way from the whole cache's hit ratio,
/// since a very popular key is either in the sample or not.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct ArmReport {
    /// The arm.
    pub policy: Policy,
    /// Requests that its shadow could serve.
    pub hits: u64,
    /// Requests that it could not.
    pub misses: u64,
    /// Its hit ratio in the last epoch alone, from 0 to 1.
    pub latest_hit_ratio: f64,
}

impl ArmReport {
    pub(super) fn new(policy: Policy) -> Self {
        Self { policy, hits: 0, misses: 0, latest_hit_ratio: 0.0 }
    }

    pub(super) fn add_epoch(&mut self, score: Score) {
        self.hits += score.hits;
        self.misses += score.misses;
        self.latest_hit_ratio = score.hit_ratio();
    }

    /// Hits over requests, from 0 to 1. It is 0 before the first epoch ends.
    pub fn hit_ratio(&self) -> f64 {
        Score { hits: self.hits, misses: self.misses }.hit_ratio()
    }
}
