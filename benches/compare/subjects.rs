//! The caches under test, behind one interface. Peers keep their defaults, but moka gets ahash.

use std::hash::Hash;
use std::hint::black_box;
use std::time::Duration;

use futures::executor::block_on;
use tidecache::{Cache, CacheBuilder};

pub trait Item: Hash + Eq + Clone + Send + Sync + 'static {}
impl<T: Hash + Eq + Clone + Send + Sync + 'static> Item for T {}

pub trait Subject<K, V>: Send + Sync + 'static {
    fn get(&self, key: &K) -> Option<V>;
    fn insert(&self, key: K, value: V);

    /// Finishes deferred work.
    fn settle(&self) {}

    /// Gets each key as one thread would.
    fn get_each(&self, keys: &[K]) {
        for key in keys {
            black_box(self.get(key));
        }
    }
}

pub trait Loads: Send + Sync + 'static {
    fn get_with(
        &self,
        key: u64,
        loader: impl Future<Output = u64> + Send + 'static,
    ) -> impl Future<Output = u64> + Send;
}

pub type Quick<K = u64, V = u64> = quick_cache::sync::Cache<K, V>;
pub type Moka<K = u64, V = u64> = moka::sync::Cache<K, V, ahash::RandomState>;
pub type AsyncMoka = moka::future::Cache<u64, u64, ahash::RandomState>;
pub type Foyer = foyer_memory::Cache<u64, u64>;

/// A mirrored cache that each thread reads through a `Reader`.
pub struct ThroughReader<K, V>(pub Cache<K, V>);

pub fn tide<K: Item, V: Item>(capacity: usize) -> CacheBuilder<K, V> {
    Cache::builder().max_capacity(capacity as u64)
}

pub fn quick<K: Item, V: Item>(capacity: usize) -> Quick<K, V> {
    Quick::new(capacity)
}

pub fn moka<K: Item, V: Item>(capacity: usize, time_to_live: Option<Duration>) -> Moka<K, V> {
    let builder = moka::sync::Cache::builder().max_capacity(capacity as u64);
    let builder = match time_to_live {
        Some(time_to_live) => builder.time_to_live(time_to_live),
        None => builder,
    };
    builder.build_with_hasher(ahash::RandomState::new())
}

pub fn async_moka(capacity: usize) -> AsyncMoka {
    moka::future::Cache::builder()
        .max_capacity(capacity as u64)
        .build_with_hasher(ahash::RandomState::new())
}

pub fn foyer(capacity: usize) -> Foyer {
    foyer_memory::CacheBuilder::new(capacity).build()
}

macro_rules! plain_subject {
    ($cache:ident $(, $settle:ident)?) => {
        impl<K: Item, V: Item> Subject<K, V> for $cache<K, V> {
            #[inline]
            fn get(&self, key: &K) -> Option<V> {
                $cache::get(self, key)
            }

            #[inline]
            fn insert(&self, key: K, value: V) {
                $cache::insert(self, key, value);
            }

            $(fn settle(&self) {
                self.$settle();
            })?
        }
    };
}

plain_subject!(Cache, run_pending_tasks);
plain_subject!(Quick);
plain_subject!(Moka, run_pending_tasks);

impl<K: Item, V: Item> Subject<K, V> for ThroughReader<K, V> {
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key)
    }

    fn insert(&self, key: K, value: V) {
        self.0.insert(key, value);
    }

    fn get_each(&self, keys: &[K]) {
        let mut reader = self.0.reader();
        for key in keys {
            black_box(reader.get(key));
        }
    }
}

impl Subject<u64, u64> for Foyer {
    #[inline]
    fn get(&self, key: &u64) -> Option<u64> {
        Foyer::get(self, key).map(|entry| *entry.value())
    }

    #[inline]
    fn insert(&self, key: u64, value: u64) {
        Foyer::insert(self, key, value);
    }
}

impl Loads for Cache<u64, u64> {
    #[inline]
    fn get_with(
        &self,
        key: u64,
        loader: impl Future<Output = u64> + Send + 'static,
    ) -> impl Future<Output = u64> + Send {
        Cache::get_with(self, key, loader)
    }
}

impl Loads for AsyncMoka {
    #[inline]
    fn get_with(
        &self,
        key: u64,
        loader: impl Future<Output = u64> + Send + 'static,
    ) -> impl Future<Output = u64> + Send {
        AsyncMoka::get_with(self, key, loader)
    }
}

impl Loads for Quick {
    #[inline]
    async fn get_with(&self, key: u64, loader: impl Future<Output = u64> + Send + 'static) -> u64 {
        let Ok(value) = self
            .get_or_insert_async(&key, async { Ok::<_, std::convert::Infallible>(loader.await) })
            .await;
        value
    }
}

/// foyer spawns each load, so it needs a runtime around it.
pub fn foyer_load_each(cache: &Foyer, keys: &[u64]) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().expect("a runtime starts");
    runtime.block_on(async {
        for &key in keys {
            // A load that another thread's runtime was running ends in an error when that stops.
            let entry = cache.get_or_fetch(&key, || async move { std::io::Result::Ok(key) }).await;
            black_box(entry.map(|entry| *entry.value()).ok());
        }
    });
}

pub fn load_each(cache: &impl Loads, keys: &[u64]) {
    block_on(async {
        for &key in keys {
            black_box(cache.get_with(key, async move { key }).await);
        }
    });
}
