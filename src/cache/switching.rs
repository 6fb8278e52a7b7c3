//! Changing the policy of a running cache, by hand or on the tuner's advice.

use super::{Cache, Inner};
use crate::adaptive::{AdaptiveOptions, Migration, PolicyReport, Role, Sampler, Size, Tuner};
use crate::policy::Policy;
use crate::sync::{Mutex, Ordering};

pub(super) struct Switchboard {
    tuner: Tuner,
    /// Held while a policy goes round the shards, and so taken before any of their locks.
    service: Mutex<Service>,
}

struct Service {
    /// What the user asked for, which may be adaptive.
    chosen: Policy,
    active: Policy,
    role: Role,
    switches: u64,
    /// Whether a gradual migration may be unfinished.
    migrating: bool,
}

impl Switchboard {
    /// Also returns the policy that the shards start with.
    pub(super) fn new(
        chosen: Policy,
        options: AdaptiveOptions,
        sampler: &Sampler,
    ) -> (Box<Self>, Policy) {
        let tuner = Tuner::new(options);
        let active = tuner.resolve(chosen, None);
        let role = tuner.assume_role(chosen, active, sampler);
        let service = Mutex::new(Service { chosen, active, role, switches: 0, migrating: false });
        (Box::new(Self { tuner, service }), active)
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// The policy that the cache was built with or last [set](Self::set_policy) to, which may be
    /// [`Policy::Adaptive`].
    pub fn policy(&self) -> Policy {
        self.inner.switchboard.service.lock().chosen
    }

    /// The policy that is choosing victims now: for an adaptive cache, one of its arms.
    ///
    /// ```
    /// use tidecache::{Cache, Policy};
    ///
    /// let cache: Cache<u32, u32> = Cache::builder().policy(Policy::Adaptive).build();
    /// assert_eq!(cache.active_policy(), Policy::Lirs);
    /// ```
    pub fn active_policy(&self) -> Policy {
        self.inner.switchboard.service.lock().active
    }

    /// The active policy, the number of switches and each arm's observed hit ratio.
    ///
    /// ```
    /// use tidecache::{AdaptiveOptions, Cache, Policy};
    ///
    /// let watch = AdaptiveOptions::new().arms([Policy::Lru, Policy::Lirs]).observe_only(true);
    /// let cache = Cache::builder().max_capacity(100).policy(Policy::Lru).adaptive(watch).build();
    /// for key in (0..150).cycle().take(3_000) {
    ///     cache.get_with_blocking(key, || "looped");
    /// }
    /// let report = cache.policy_report();
    /// assert_eq!((report.active, report.advised), (Policy::Lru, Some(Policy::Lirs)));
    /// assert!(report.arms[1].hit_ratio() > report.arms[0].hit_ratio() + 0.5);
    /// ```
    pub fn policy_report(&self) -> PolicyReport {
        let Switchboard { tuner, service } = &*self.inner.switchboard;
        let service = service.lock();
        tuner.report(service.active, service.switches)
    }

    /// Changes the policy, while other threads go on using the cache. Entries move by the cache's
    /// [`migration`](AdaptiveOptions::migration), which by default keeps them all.
    ///
    /// A fixed policy stays until the next call. [`Policy::Adaptive`] hands the choice to the
    /// bandit, starting from the active policy if that is one of the arms.
    ///
    /// ```
    /// use tidecache::{Cache, Policy};
    ///
    /// let cache = Cache::new(100);
    /// cache.insert("tide", 4);
    /// cache.set_policy(Policy::Lru);
    /// assert_eq!((cache.active_policy(), cache.get("tide")), (Policy::Lru, Some(4)));
    /// ```
    pub fn set_policy(&self, policy: Policy) {
        self.set_policy_with(policy, self.inner.switchboard.tuner.migration());
    }

    /// As [`set_policy`](Self::set_policy), with a migration for this once. Nothing migrates if the
    /// active policy stays the same.
    pub fn set_policy_with(&self, policy: Policy, migration: Migration) {
        let inner = &*self.inner;
        let tuner = &inner.switchboard.tuner;
        inner.switch(migration, None, |service| {
            let next = tuner.resolve(policy, Some(service.active));
            service.chosen = policy;
            service.role = tuner.assume_role(policy, next, &inner.commons.sampler);
            next
        });
    }
}

impl<K, V, S> Inner<K, V, S> {
    /// Runs the shadows, and switches if an epoch ends and the bandit says so. The caller holds no
    /// lock. `written` is the hash of the key that it has just stored, if any.
    #[cold]
    pub(super) fn tune(&self, written: Option<u32>) {
        let (tuner, commons) = (&self.switchboard.tuner, &self.commons);
        let Some(turn) = tuner.take_turn(&commons.sampler) else { return };
        let size = Size {
            len: commons.budget.total_len() as u64,
            weight: commons.budget.lent(),
            capacity: self.max_capacity.load(Ordering::Relaxed),
        };
        if let Some(advice) = turn.tune(size, &commons.clock) {
            let decide = |service: &mut Service| {
                if service.role == Role::Decider { advice } else { service.active }
            };
            self.switch(tuner.migration(), written, decide);
        }
    }

    /// Finishes any gradual migration, and moves every shard to the policy that `decide` names.
    fn switch(
        &self,
        migration: Migration,
        spared: Option<u32>,
        decide: impl FnOnce(&mut Service) -> Policy,
    ) {
        // Declared first, so that the listener runs after `service` is unlocked.
        let mut sequel = self.sequel();
        let mut service = self.switchboard.service.lock();
        let next = decide(&mut service);
        if next != service.active {
            for shard in self.shards.all() {
                sequel.lock_regardless(shard).switch_policy(next, migration, spared);
            }
            (service.active, service.migrating) = (next, migration == Migration::Gradual);
            service.switches += 1;
        } else if std::mem::take(&mut service.migrating) {
            self.shards
                .all_made()
                .for_each(|shard| sequel.lock_regardless(shard).finish_migration());
        }
    }
}
