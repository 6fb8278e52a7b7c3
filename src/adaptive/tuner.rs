//! Runs the shadows, and asks the bandit at the end of each epoch.

use super::options::{Epoch, Settings};
use super::trial::{self, Size, Trial};
use super::{
    AdaptiveOptions, ArmReport, Bandit, Migration, PolicyReport, Sampler, Score, ThompsonSampling,
};
use crate::clock::Timekeeper;
use crate::policy::Policy;
use crate::sync::{Mutex, Ordering, hint};

/// What the tuner is to a cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Idle,
    Adviser,
    Decider,
}

pub(crate) struct Tuner {
    settings: Settings,
    /// Whoever sets an epoch or a bandit, or only observes, expects to see every epoch.
    may_rest: bool,
    /// One thread tunes at a time, and the others do not wait for it. Every change both acquires
    /// and releases, so that the end of a turn comes after whatever a refused thread did.
    busy: hint::AtomicBool,
    /// Locked only by the thread that is tuning, and so never waited for.
    bandit: Mutex<Box<dyn Bandit>>,
    /// No other lock is taken, and no user code runs, under this one.
    state: Mutex<State>,
}

struct State {
    role: Role,
    trial: Option<Box<Trial>>,
    /// The bandit's last choice, or the policy in service before there is one.
    favourite: Policy,
    advised: bool,
    epochs: u64,
    arms: Vec<ArmReport>,
}

/// The right to tune, until it drops.
pub(crate) struct Turn<'a> {
    tuner: &'a Tuner,
    sampler: &'a Sampler,
}

impl Tuner {
    pub(crate) fn new(AdaptiveOptions { settings, bandit }: AdaptiveOptions) -> Self {
        let may_rest =
            bandit.is_none() && settings.epoch == Epoch::Default && !settings.observe_only;
        let seed = settings.seed.unwrap_or_else(|| fastrand::u64(..));
        let bandit = bandit.unwrap_or_else(|| Box::new(ThompsonSampling::new().seed(seed)));
        let arms = settings.arms.iter().copied().map(ArmReport::new).collect();
        let favourite = settings.arms[0];
        let state =
            State { role: Role::Idle, trial: None, favourite, advised: false, epochs: 0, arms };
        Self {
            settings,
            may_rest,
            busy: false.into(),
            bandit: Mutex::new(bandit),
            state: Mutex::new(state),
        }
    }

    pub(crate) fn migration(&self) -> Migration {
        self.settings.migration
    }

    /// The policy that serves when `chosen` is asked for while `active` does.
    pub(crate) fn resolve(&self, chosen: Policy, active: Option<Policy>) -> Policy {
        match chosen {
            Policy::Adaptive => {
                active.filter(|it| self.settings.arms.contains(it)).unwrap_or(self.settings.arms[0])
            }
            fixed => fixed,
        }
    }

    /// Starts or stops the shadows to suit the `chosen` policy, for which `active` serves.
    pub(crate) fn assume_role(&self, chosen: Policy, active: Policy, sampler: &Sampler) -> Role {
        let role = match chosen {
            _ if self.settings.observe_only => Role::Adviser,
            Policy::Adaptive => Role::Decider,
            _ => Role::Idle,
        };
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.role, role) != role {
            (state.trial, state.favourite) = (None, active);
            sampler.close();
            sampler.await_eviction(role != Role::Idle);
            if role != Role::Idle && self.settings.switch_before_full {
                sampler.open(super::sampler::EVERY_HASH, 0, 1);
            }
        }
        role
    }

    pub(crate) fn report(&self, active: Policy, switches: u64) -> PolicyReport {
        let state = self.state.lock();
        let arms = if state.role == Role::Idle { Vec::new() } else { state.arms.clone() };
        let advised = (state.advised && state.role != Role::Idle).then_some(state.favourite);
        PolicyReport { active, advised, switches, epochs: state.epochs, arms }
    }

    /// `None` if another thread is tuning, or this one is further up its stack.
    pub(crate) fn take_turn<'a>(&'a self, sampler: &'a Sampler) -> Option<Turn<'a>> {
        (!self.busy.swap(true, Ordering::AcqRel)).then(|| Turn { tuner: self, sampler })
    }
}

impl Turn<'_> {
    /// Replays what has been sampled. If that ends an epoch, returns the arm for the next.
    pub(crate) fn tune(&self, size: Size, clock: &Timekeeper) -> Option<Policy> {
        let Tuner { settings, bandit, state, .. } = self.tuner;
        let (scores, current) = self.run_shadows(size, clock)?;
        let mut bandit = bandit.lock();
        for (&arm, score) in settings.arms.iter().zip(scores) {
            bandit.record(arm, score.hits, score.misses);
        }
        let choice = Some(bandit.select(current)).filter(|choice| settings.arms.contains(choice));
        let mut state = state.lock();
        state.advised |= choice.is_some();
        if let Some(choice) = choice.filter(|&choice| choice != current) {
            state.favourite = choice;
            state.trial.iter_mut().for_each(|trial| trial.rest.disturb());
        }
        Some(state.favourite)
    }

    fn run_shadows(&self, size: Size, clock: &Timekeeper) -> Option<(Vec<Score>, Policy)> {
        let Self { tuner: Tuner { settings, may_rest, state, .. }, sampler } = self;
        let now = trial::time(settings, clock);
        let state = &mut *state.lock();
        if state.role == Role::Idle {
            return None;
        }
        let was_running = state.trial.is_some();
        state.trial.take_if(|trial| !trial.suits(settings, size));
        // A trial starts at an eviction, and ends if the cache has emptied.
        let at_eviction = !was_running && !sampler.awaits_eviction();
        let is_full = size.weight >= size.capacity / 2 && (state.trial.is_some() || at_eviction);
        if !is_full && !settings.switch_before_full {
            state.trial = None;
            sampler.close();
            sampler.await_eviction(true);
            return None;
        }
        let trial = state.trial.get_or_insert_with(|| Box::new(Trial::new(settings, size, now)));
        trial.digest(sampler, size);
        let scores = trial.end_epoch(settings, size, now, *may_rest);
        trial.steer(sampler, settings, size);
        let scores = scores?;
        state.epochs += 1;
        state.arms.iter_mut().zip(&scores).for_each(|(arm, &score)| arm.add_epoch(score));
        Some((scores, state.favourite))
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.tuner.busy.swap(false, Ordering::AcqRel);
        // Only an eviction calls on stopped shadows, and the awaited one may have been refused.
        if self.sampler.is_closed() && self.tuner.state.lock().role != Role::Idle {
            self.sampler.await_eviction(true);
        }
    }
}
