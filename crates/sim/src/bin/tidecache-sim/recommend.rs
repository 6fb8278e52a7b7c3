//! Picks a capacity and a policy from the results.

use std::cmp::Reverse;

use serde::Serialize;
use tidecache::Policy;

use crate::report::{Outcome, two_decimals};
use crate::simulate::Subject;

/// The default target, as a share of an unbounded cache's hits. The last tenth is the dearest.
const ENOUGH: f64 = 0.9;

#[derive(Serialize)]
pub struct Recommendation {
    #[serde(flatten)]
    pub outcome: Outcome,
    pub target_hit_ratio: f64,
    pub meets_target: bool,
}

/// The best policy at the smallest capacity that meets the target or, failing that, the best run.
/// `None` if no policy had a hit.
pub fn recommend(
    results: &[Outcome],
    unbounded: f64,
    target: Option<f64>,
) -> Option<Recommendation> {
    let target_hit_ratio = target.unwrap_or(two_decimals(unbounded * ENOUGH));
    let meets_target = |outcome: &Outcome| outcome.hit_ratio >= target_hit_ratio;
    let is_default = |outcome: &Outcome| outcome.policy == Subject::Policy(Policy::default());
    let real =
        results.iter().filter(|outcome| outcome.policy != Subject::Optimal && outcome.hits > 0);
    let outcome = *real.min_by_key(|outcome| {
        let sufficient_capacity = if meets_target(outcome) { outcome.capacity } else { u64::MAX };
        (sufficient_capacity, Reverse(outcome.hits), outcome.capacity, !is_default(outcome))
    })?;
    Some(Recommendation { outcome, target_hit_ratio, meets_target: meets_target(&outcome) })
}

#[cfg(test)]
mod tests {
    use super::*;

    const ARC: Subject = Subject::Policy(Policy::Arc);
    const CAR: Subject = Subject::Policy(Policy::Car);

    fn choice(target: Option<f64>) -> (Subject, u64, bool) {
        let results = [
            (ARC, 10, 40),
            (ARC, 20, 73),
            (ARC, 50, 79),
            (CAR, 10, 30),
            (CAR, 20, 75),
            (CAR, 50, 78),
            (Subject::Optimal, 10, 80),
        ]
        .map(|(policy, capacity, hits)| Outcome {
            policy,
            capacity,
            hits,
            misses: 100 - hits,
            hit_ratio: hits as f64,
            byte_hit_ratio: None,
        });
        let Recommendation { outcome, meets_target, .. } =
            recommend(&results, 80.0, target).unwrap();
        (outcome.policy, outcome.capacity, meets_target)
    }

    #[test]
    fn takes_the_best_policy_at_the_smallest_sufficient_capacity() {
        assert_eq!(choice(None), (CAR, 20, true));
        assert_eq!(choice(Some(40.0)), (ARC, 10, true));
    }

    #[test]
    fn falls_back_on_the_best_run() {
        assert_eq!(choice(Some(95.0)), (ARC, 50, false));
    }
}
