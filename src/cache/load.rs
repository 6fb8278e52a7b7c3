//! The future behind every `get_with`: look, then join or lead.
//!
//! Written by hand because an `async fn` would hold its loader twice.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};

use hashbrown::Equivalent;
use pin_project_lite::pin_project;

use super::flight::{Accepts, Join, Lead, Role, downcast};
use super::{EntryOptions, Inner, Miss};
use crate::shard::Failure;
use crate::sync::Arc;

/// A key as the caller passed it.
pub(super) trait Lookup<K> {
    type Query: Hash + Equivalent<K> + ?Sized;
    fn query(&self) -> &Self::Query;
    fn into_key(self) -> K;
}

pub(super) struct Owned<K>(pub(super) K);

impl<K: Hash + Eq> Lookup<K> for Owned<K> {
    type Query = K;

    #[inline]
    fn query(&self) -> &K {
        &self.0
    }

    #[inline]
    fn into_key(self) -> K {
        self.0
    }
}

impl<K, Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized> Lookup<K> for &Q {
    type Query = Q;

    #[inline]
    fn query(&self) -> &Q {
        self
    }

    #[inline]
    fn into_key(self) -> K {
        self.to_owned()
    }
}

/// How one family of methods reads what its loader returns, `T`, and answers its caller.
pub(super) trait Flavor<V, T> {
    type Error: Send + Sync + 'static;
    type Output;
    fn split(loaded: T) -> Result<(V, Option<EntryOptions>), Self::Error>;
    fn answer(result: Result<V, Arc<Self::Error>>) -> Self::Output;
}

pub(super) struct Plain;
pub(super) struct Fallible;
pub(super) struct Optional;
pub(super) struct WithOptions;
/// `None`, as an error that optional callers share.
pub(super) struct Nothing;

impl<V> Flavor<V, V> for Plain {
    type Error = Infallible;
    type Output = V;

    #[inline]
    fn split(value: V) -> Result<(V, Option<EntryOptions>), Infallible> {
        Ok((value, None))
    }

    #[inline]
    fn answer(result: Result<V, Arc<Infallible>>) -> V {
        result.unwrap_or_else(|never| match *never {})
    }
}

impl<V, E: Send + Sync + 'static> Flavor<V, Result<V, E>> for Fallible {
    type Error = E;
    type Output = Result<V, Arc<E>>;

    #[inline]
    fn split(loaded: Result<V, E>) -> Result<(V, Option<EntryOptions>), E> {
        Ok((loaded?, None))
    }

    #[inline]
    fn answer(result: Self::Output) -> Self::Output {
        result
    }
}

impl<V, E: Send + Sync + 'static> Flavor<V, Result<(V, EntryOptions), E>> for WithOptions {
    type Error = E;
    type Output = Result<V, Arc<E>>;

    fn split(loaded: Result<(V, EntryOptions), E>) -> Result<(V, Option<EntryOptions>), E> {
        loaded.map(|(value, options)| (value, Some(options)))
    }

    #[inline]
    fn answer(result: Self::Output) -> Self::Output {
        result
    }
}

impl<V> Flavor<V, Option<V>> for Optional {
    type Error = Nothing;
    type Output = Option<V>;

    #[inline]
    fn split(loaded: Option<V>) -> Result<(V, Option<EntryOptions>), Nothing> {
        Ok((loaded.ok_or(Nothing)?, None))
    }

    #[inline]
    fn answer(result: Result<V, Arc<Nothing>>) -> Option<V> {
        result.ok()
    }
}

struct Leading<'a, K, V, S> {
    lead: Lead<&'a Inner<K, V, S>>,
    #[cfg(feature = "tracing")]
    span: tracing::Span,
}

enum Stage<'a, K, V, S, L> {
    Looking(L),
    Joining(Join<'a, K, V, S>),
    Leading(Leading<'a, K, V, S>),
    Done,
}

pin_project! {
    // The loader drops before the stage hands its flight on, so two loads never overlap.
    pub(super) struct Load<'a, K, V, S, L, F, M> {
        #[pin]
        loader: F,
        stage: Stage<'a, K, V, S, L>,
        cache: &'a Inner<K, V, S>,
        flavor: PhantomData<fn() -> M>,
    }
}

impl<'a, K, V, S, L, F, M> Load<'a, K, V, S, L, F, M> {
    #[inline]
    pub(super) fn new(cache: &'a Inner<K, V, S>, key: L, loader: F, _flavor: M) -> Self {
        Self { loader, stage: Stage::Looking(key), cache, flavor: PhantomData }
    }
}

impl<K, V, S, L, F, M> Future for Load<'_, K, V, S, L, F, M>
where
    K: Eq,
    V: Clone,
    S: BuildHasher,
    L: Lookup<K>,
    F: Future,
    M: Flavor<V, F::Output>,
{
    type Output = M::Output;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<M::Output> {
        let this = self.as_mut().project();
        if let Stage::Looking(key) = this.stage
            && let Some(value) = this.cache.get(key.query(), Miss::Provisional, || ())
        {
            return Poll::Ready(M::answer(Ok(value)));
        }
        self.poll_miss(cx).map(M::answer)
    }
}

impl<K, V, S, L, F, M> Load<'_, K, V, S, L, F, M>
where
    K: Eq,
    V: Clone,
    S: BuildHasher,
    L: Lookup<K>,
    F: Future,
    M: Flavor<V, F::Output>,
{
    #[inline(never)]
    fn poll_miss(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<V, Arc<M::Error>>> {
        let this = self.project();
        // The guards move to the stack, so that a panic releases them even if the future is kept.
        let mut leading = 'lead: {
            let mut join = match std::mem::replace(this.stage, Stage::Done) {
                Stage::Looking(key) => {
                    let (shard, hash) = this.cache.locate(key.query());
                    Join::new(*this.cache, shard, hash, key.into_key())
                }
                Stage::Joining(join) => join,
                Stage::Leading(leading) => break 'lead leading,
                Stage::Done => panic!("tidecache: a finished get_with was polled again"),
            };
            match join.poll(Accepts::errors::<M::Error>(), cx.waker()) {
                Poll::Pending => {
                    *this.stage = Stage::Joining(join);
                    return Poll::Pending;
                }
                Poll::Ready(Role::Value(value)) => return Poll::Ready(Ok(value)),
                Poll::Ready(Role::Failed(failure)) => return Poll::Ready(Err(downcast(failure))),
                Poll::Ready(Role::Leader) => Leading {
                    lead: join.lead(*this.cache),
                    #[cfg(feature = "tracing")]
                    span: super::flight::load_span::<K>("get_with", 1),
                },
                #[cfg(feature = "tokio")]
                Poll::Ready(Role::Absent) => unreachable!("this caller accepts no absence"),
            }
        };
        let progress = {
            #[cfg(feature = "tracing")]
            let _entered = leading.span.enter();
            let _mark = leading.lead.mark_thread();
            this.loader.poll(cx)
        };
        let Poll::Ready(loaded) = progress else {
            *this.stage = Stage::Leading(leading);
            return Poll::Pending;
        };
        Poll::Ready(match M::split(loaded) {
            Ok((value, options)) => {
                leading.lead.commit(&value, options);
                Ok(value)
            }
            Err(error) => {
                let error = Arc::new(error);
                leading.lead.fail(&(error.clone() as Failure));
                Err(error)
            }
        })
    }
}
