//! The `get_with` family.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use hashbrown::Equivalent;

use super::block_on::block_on;
use super::load::{Fallible, Load, Optional, Owned, Plain, WithOptions};
use super::{Cache, EntryOptions};

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Returns the key's value, awaiting `loader` and storing its result if there is none.
    ///
    /// Of the callers who miss at the same time, through any of these methods, one runs its loader
    /// and the rest share the result. If that leader is cancelled or panics, a waiter takes over
    /// with its own loader. If the key is written or invalidated meanwhile, those already waiting
    /// still get the result, but it is not stored.
    ///
    /// It runs on any executor. The loader may borrow, need not be `Send`, and may use the cache.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let cache = tidecache::Cache::new(100);
    /// assert_eq!(cache.get_with(7, async { "loaded" }).await, "loaded");
    /// assert_eq!(cache.get_with(7, async { "not run" }).await, "loaded");
    /// # });
    /// ```
    ///
    /// # Panics
    ///
    /// If this caller's loader does, or if it awaits its own key, which could never finish.
    #[inline]
    pub fn get_with<F>(&self, key: K, loader: F) -> impl Future<Output = V>
    where
        F: Future<Output = V>,
    {
        Load::new(&self.inner, Owned(key), loader, Plain)
    }

    /// [`get_with`](Self::get_with) for a loader that can fail.
    ///
    /// An error is not stored. It goes to every caller who waits with the same error type; other
    /// waiters take over one at a time.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let cache = tidecache::Cache::new(100);
    /// assert!(cache.try_get_with("port", async { "http".parse::<u16>() }).await.is_err());
    /// assert_eq!(cache.try_get_with("port", async { "80".parse::<u16>() }).await, Ok(80));
    /// # });
    /// ```
    #[inline]
    pub fn try_get_with<F, E>(&self, key: K, loader: F) -> impl Future<Output = Result<V, Arc<E>>>
    where
        F: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
    {
        Load::new(&self.inner, Owned(key), loader, Fallible)
    }

    /// [`get_with`](Self::get_with) for a loader that may find nothing.
    ///
    /// `None` is not stored. It goes to every caller who waits in one of the `optionally` methods;
    /// other waiters take over one at a time.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let cache = tidecache::Cache::new(100);
    /// assert_eq!(cache.optionally_get_with(7, async { None }).await, None);
    /// assert_eq!(cache.optionally_get_with(7, async { Some("Ada") }).await, Some("Ada"));
    /// # });
    /// ```
    #[inline]
    pub fn optionally_get_with<F>(&self, key: K, loader: F) -> impl Future<Output = Option<V>>
    where
        F: Future<Output = Option<V>>,
    {
        Load::new(&self.inner, Owned(key), loader, Optional)
    }

    /// [`try_get_with`](Self::try_get_with) for a loader that also chooses the entry's lifetime or
    /// tags.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tidecache::{Cache, EntryOptions};
    ///
    /// # futures::executor::block_on(async {
    /// let tokens = Cache::new(100);
    /// let token = tokens.try_get_with_options("billing", async {
    ///     let (token, valid_for) = ("c2VjcmV0", Duration::from_secs(900));
    ///     std::io::Result::Ok((token, EntryOptions::new().time_to_live(valid_for)))
    /// });
    /// assert_eq!(token.await.unwrap(), "c2VjcmV0");
    /// # });
    /// ```
    #[inline]
    pub fn try_get_with_options<F, E>(
        &self,
        key: K,
        loader: F,
    ) -> impl Future<Output = Result<V, Arc<E>>>
    where
        F: Future<Output = Result<(V, EntryOptions), E>>,
        E: Send + Sync + 'static,
    {
        Load::new(&self.inner, Owned(key), loader, WithOptions)
    }

    /// [`get_with`](Self::get_with) that copies the key only on a miss.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// let lengths = tidecache::Cache::<String, usize>::new(100);
    /// assert_eq!(lengths.get_with_by_ref("tide", async { 4 }).await, 4);
    /// # });
    /// ```
    #[inline]
    pub fn get_with_by_ref<Q, F>(&self, key: &Q, loader: F) -> impl Future<Output = V>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        F: Future<Output = V>,
    {
        Load::new(&self.inner, key, loader, Plain)
    }

    /// [`try_get_with`](Self::try_get_with) that copies the key only on a miss.
    #[inline]
    pub fn try_get_with_by_ref<Q, F, E>(
        &self,
        key: &Q,
        loader: F,
    ) -> impl Future<Output = Result<V, Arc<E>>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        F: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
    {
        Load::new(&self.inner, key, loader, Fallible)
    }

    /// [`optionally_get_with`](Self::optionally_get_with) that copies the key only on a miss.
    #[inline]
    pub fn optionally_get_with_by_ref<Q, F>(
        &self,
        key: &Q,
        loader: F,
    ) -> impl Future<Output = Option<V>>
    where
        Q: Hash + Equivalent<K> + ToOwned<Owned = K> + ?Sized,
        F: Future<Output = Option<V>>,
    {
        Load::new(&self.inner, key, loader, Optional)
    }

    /// [`get_with`](Self::get_with) for code that is not async.
    ///
    /// It shares loads with async callers. Waiting blocks the thread, so do not call it from a task.
    ///
    /// ```
    /// let squares = tidecache::Cache::new(100);
    /// assert_eq!(squares.get_with_blocking(12, || 12 * 12), 144);
    /// ```
    #[inline]
    pub fn get_with_blocking(&self, key: K, loader: impl FnOnce() -> V) -> V {
        block_on(self.get_with(key, async { loader() }))
    }

    /// [`try_get_with`](Self::try_get_with) for code that is not async.
    ///
    /// ```
    /// let ports = tidecache::Cache::new(100);
    /// assert!(ports.try_get_with_blocking("web", || "http".parse::<u16>()).is_err());
    /// assert_eq!(ports.try_get_with_blocking("web", || "80".parse::<u16>()), Ok(80));
    /// ```
    #[inline]
    pub fn try_get_with_blocking<E>(
        &self,
        key: K,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, Arc<E>>
    where
        E: Send + Sync + 'static,
    {
        block_on(self.try_get_with(key, async { loader() }))
    }

    /// [`optionally_get_with`](Self::optionally_get_with) for code that is not async.
    #[inline]
    pub fn optionally_get_with_blocking(
        &self,
        key: K,
        loader: impl FnOnce() -> Option<V>,
    ) -> Option<V> {
        block_on(self.optionally_get_with(key, async { loader() }))
    }
}
