//! Loads as spawned tasks, which end their flights however they themselves end.

use std::any::Any;
use std::future::poll_fn;
use std::hash::Hash;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;

use futures_util::FutureExt;

use super::LoadError;
use super::backend::{Backend, Call};
use super::error::Miss;
use crate::cache::flight::Lead;
use crate::cache::{EntryOptions, Inner};
use crate::clock::Nanos;
use crate::column::Slot;
use crate::shard::{AbsenceRules, Failure, Tag};
use crate::sync::{Arc, Runtime};

/// The wait before a refresh is tried again, which doubles with each failure.
#[derive(Clone, Copy)]
pub(super) struct Backoff {
    pub(super) first: Nanos,
    pub(super) longest: Nanos,
}

/// All that a loading cache adds to a cache.
pub(super) struct Loading<K, V, E> {
    pub(super) backend: Backend<K, V, E>,
    pub(super) backoff: Backoff,
    pub(super) not_found: Option<AbsenceRules>,
}

/// The load of one key.
pub(super) struct Job<K, V, E: Send + Sync + 'static, S> {
    pub(super) loading: Arc<Loading<K, V, E>>,
    pub(super) lead: Lead<Arc<Inner<K, V, S>>>,
    /// Taken if it is remembered as not found.
    pub(super) key: Option<K>,
    /// The entry that this load refreshes.
    pub(super) refreshes: Option<Slot>,
    pub(super) given_tags: Vec<Tag>,
    /// Until it is, a job that drops hands its flight to a waiter, like any leader.
    pub(super) spawned: bool,
}

impl<K, V, E: Send + Sync + 'static, S> Job<K, V, E, S> {
    fn fail(&mut self, error: LoadError<E>) {
        if !self.lead.has_ended() {
            self.lead.fail(&(Arc::new(Miss::Error(error)) as Failure));
        }
    }
}

impl<K: Eq, V: Clone, E: Send + Sync + 'static, S> Job<K, V, E, S> {
    fn finish(&mut self, result: Result<Option<V>, LoadError<E>>) {
        match result {
            Ok(Some(value)) => {
                let tags = std::mem::take(&mut self.given_tags);
                self.lead.commit(&value, (!tags.is_empty()).then(|| EntryOptions::with_tags(tags)));
            }
            Ok(None) => {
                let (rules, failure) =
                    (self.loading.not_found, Arc::new(Miss::<E>::NotFound) as Failure);
                self.lead.end_with(|writer, id| {
                    writer.commit_absence(id, &mut self.key, rules, &failure)
                });
            }
            Err(error) => self.fail(error),
        }
    }
}

impl<K, V, E: Send + Sync + 'static, S> Drop for Job<K, V, E, S> {
    fn drop(&mut self) {
        // Merely handing over would have the next caller spawn on the same dying runtime for ever.
        if self.spawned {
            self.fail(LoadError::RuntimeShutdown);
        }
        if let Some(slot) = self.refreshes {
            let Backoff { first, longest } = self.loading.backoff;
            let delay =
                |failures| first.saturating_mul(2_u64.saturating_pow(failures)).min(longest);
            self.lead.write(|writer, id| writer.back_off(id, slot, delay));
        }
    }
}

/// Starts the jobs, with one bulk call if `call` asks for that and there is a bulk loader.
pub(super) fn spawn<K, V, E, S>(runtime: &Runtime, jobs: Vec<Job<K, V, E, S>>, call: Call)
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: Send + Sync + 'static,
{
    let start = |mut jobs: Vec<Job<K, V, E, S>>, call| {
        #[cfg(feature = "tracing")]
        let span = {
            let kind = if jobs[0].refreshes.is_some() { "refresh" } else { "get" };
            crate::cache::flight::load_span::<K>(kind, jobs.len())
        };
        jobs.iter_mut().for_each(|job| job.spawned = true);
        let task = run(jobs, call);
        #[cfg(feature = "tracing")]
        let task = tracing::Instrument::instrument(task, span);
        runtime.spawn(task);
    };
    if call == Call::Bulk && jobs.first().is_some_and(|job| job.loading.backend.load_many.is_some())
    {
        start(jobs, Call::Bulk);
    } else {
        jobs.into_iter().for_each(|job| start(vec![job], Call::Single));
    }
}

async fn run<K, V, E, S>(jobs: Vec<Job<K, V, E, S>>, call: Call)
where
    K: Hash + Eq + Clone,
    V: Clone,
    E: Send + Sync + 'static,
{
    let mut values = {
        let fetch = async {
            let keys = jobs.iter().flat_map(|job| job.key.clone()).collect();
            jobs[0].loading.backend.fetch(keys, call).await
        };
        let mut fetch = pin!(AssertUnwindSafe(fetch).catch_unwind());
        poll_fn(|cx| {
            let _marks: Vec<_> = jobs.iter().map(|job| job.lead.mark_thread()).collect();
            fetch.as_mut().poll(cx)
        })
        .await
        .unwrap_or_else(|panic| Err(panicked(panic)))
    };
    for (index, mut job) in jobs.into_iter().enumerate() {
        let result =
            values.as_mut().map(|values| values[index].take()).map_err(|error| error.clone());
        let finished = catch_unwind(AssertUnwindSafe(|| job.finish(result)));
        // A later panic has no caller left to reach, and must not end the other jobs.
        _ = catch_unwind(AssertUnwindSafe(move || {
            if let Err(panic) = finished {
                job.fail(panicked(panic));
            }
        }));
    }
}

fn panicked<E>(panic: Box<dyn Any + Send>) -> LoadError<E> {
    let message = panic
        .downcast_ref::<&str>()
        .copied()
        .or(panic.downcast_ref::<String>().map(String::as_str));
    LoadError::Panicked(message.unwrap_or("(no message)").into())
}
