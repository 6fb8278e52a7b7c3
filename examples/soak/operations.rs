//! One random operation, by a thread or by a task.

use std::time::Duration;

use futures::future::select;
use tidecache::{EntryOptions, Migration, Op, Policy, Reader};

use crate::arena::{Arena, GRACE, LIFETIME, MAX_CAPACITY, fetch};
use crate::chaos::shaky;
use crate::ledger::{Key, Value};
use crate::source::{self, HOT_KEYS};

/// Mostly one of a few hot keys, and otherwise one that never comes again.
fn pick_key() -> u64 {
    match fastrand::u8(..5) {
        0 => fastrand::u64(HOT_KEYS..u64::MAX / 2),
        _ => fastrand::u64(..HOT_KEYS).min(fastrand::u64(..HOT_KEYS)),
    }
}

pub fn read(arena: &Arena, reader: &mut Reader<Key, Value>) {
    let key = Key::new(pick_key());
    let promise = arena.promise(key.id);
    match fastrand::u8(..10) {
        0 => arena.verify_stored(&promise, arena.cache.peek(&key).as_ref()),
        1 => _ = (arena.cache.contains_key(&key), arena.cache.entry_info(&key)),
        2..6 => arena.verify_stored(&promise, arena.cache.get_if_present(&key).as_ref()),
        _ => arena.verify_stored(&promise, reader.get(&key)),
    }
}

fn write(arena: &Arena) {
    let (Arena { cache, source, shape, .. }, id) = (arena, pick_key());
    let (key, promise) = (Key::new(id), arena.promise(id));
    let change = |tell_cache: &dyn Fn() -> Option<Value>| {
        source.change(id..id + 1, || arena.verify_stored(&promise, tell_cache().as_ref()));
    };
    let insert = |store: &dyn Fn(Key, Value) -> Option<Value>| {
        change(&|| {
            let value = source.load(id);
            let record = value.record.clone();
            let old = store(key.clone(), value);
            arena.note_taken(&record);
            old
        });
    };
    match fastrand::u8(..14) {
        0..4 => insert(&|key, value| cache.insert(key, value)),
        // Without a tagger no tag covers a group. One lifetime keeps a shard from the shortcuts
        // until the cache is next emptied, so those must be rare.
        kind @ (4 | 5 | 9) if shape.bare && (kind == 9 || fastrand::u8(..) != 0) => {
            insert(&|key, value| cache.insert(key, value))
        }
        4 => {
            insert(&|key, value| cache.insert_with_ttl(key, value, LIFETIME / fastrand::u32(1..10)))
        }
        5 => insert(&|key, value| {
            cache.insert_with_tags(key, value, [fastrand::u64(..).to_string()])
        }),
        6 => change(&|| cache.remove(&key)),
        7 => change(&|| cache.compute(key.clone(), |_| shaky(Op::Remove)).old),
        8 => source.change(id..id + 1, || cache.invalidate(&key)),
        9 => source.change(source::group(id), || cache.invalidate_tag(&source::tag(id))),
        10 => arena
            .verify_stored(&promise, cache.remove_if(&key, |_| shaky(fastrand::bool())).as_ref()),
        11 => source.change(id..id + 1, || {
            cache.invalidate(&key);
            cache.insert_if_absent(key, source.load(id));
        }),
        _ => {
            // It takes no writers' lock, so only its atomicity keeps an old version from returning.
            let renew = |old: &Value| Op::Put(Value::new(id, old.record.version));
            let computed = cache.compute(key, |old| shaky(old.map_or(Op::Keep, renew)));
            arena.verify_stored(&promise, computed.old.as_ref());
            arena.verify_stored(&promise, computed.new.as_ref());
        }
    }
}

fn upheaval(arena: &Arena) {
    let Arena { cache, source, clock, .. } = arena;
    match fastrand::u8(..40) {
        0 => source.change(0..HOT_KEYS, || cache.invalidate_all()),
        1 => {
            source.change(0..HOT_KEYS / 2, || cache.retain(|key, _| shaky(key.id >= HOT_KEYS / 2)))
        }
        2..5 => _ = cache.resize(fastrand::u64(..MAX_CAPACITY)),
        5..9 => {
            let migrations = [Migration::Cold, Migration::Warm, Migration::Gradual];
            let policy = Policy::ALL[fastrand::usize(..Policy::ALL.len())];
            cache.set_policy_with(policy, migrations[fastrand::usize(..migrations.len())]);
        }
        9..11 => {
            let promises: Vec<_> = (0..HOT_KEYS).map(|key| arena.promise(key)).collect();
            for (key, value) in cache.iter().filter(|(key, _)| key.id < HOT_KEYS) {
                arena.verify_stored(&promises[key.id as usize], Some(&value));
            }
        }
        11 => _ = (cache.stats(), cache.policy_report()),
        12 => clock.advance(LIFETIME * fastrand::u32(1..100)),
        13..26 => clock.advance(LIFETIME / fastrand::u32(5..100)),
        _ => cache.run_pending_tasks(),
    }
}

fn change_something(arena: &Arena) {
    if fastrand::u8(..6) == 0 { upheaval(arena) } else { write(arena) }
}

pub fn by_thread(arena: &Arena) {
    if fastrand::bool() {
        return change_something(arena);
    }
    let (cache, id) = (&arena.cache, pick_key());
    let (key, promise) = (Key::new(id), arena.promise(id));
    let load = || shaky((arena.source.load(id), std::thread::yield_now()).0);
    let value = match fastrand::u8(..3) {
        0 => Some(cache.get_with_blocking(key, load)),
        1 => cache.try_get_with_blocking(key, || fastrand::bool().then(load).ok_or(())).ok(),
        _ => cache.optionally_get_with_blocking(key, || fastrand::bool().then(load)),
    };
    arena.verify(&promise, value.as_ref(), Duration::ZERO);
}

pub async fn by_task(arena: &Arena) {
    match fastrand::u8(..4) {
        0 => change_something(arena),
        1 => {
            let patience = async {
                for _ in 0..fastrand::u8(..3) {
                    tokio::task::yield_now().await;
                }
            };
            select(Box::pin(load(arena)), Box::pin(patience)).await;
        }
        _ => load(arena).await,
    }
}

async fn load(arena: &Arena) {
    let (Arena { cache, source, .. }, id) = (arena, pick_key());
    let (key, promise) = (Key::new(id), arena.promise(id));
    let optional = async || fetch(source, id).await.ok().flatten();
    let plain = async || optional().await.unwrap_or_else(|| source.load(id));
    let fallible = async || optional().await.ok_or(());
    let tagged =
        async || Ok::<_, ()>((fallible().await?, EntryOptions::new().tags([id.to_string()])));
    let value = match fastrand::u8(..12) {
        0 => Some(cache.get_with(key, plain()).await),
        1 => Some(cache.get_with_by_ref(&key, plain()).await),
        2 => cache.try_get_with(key, fallible()).await.ok(),
        3 => cache.try_get_with_by_ref(&key, fallible()).await.ok(),
        4 => cache.try_get_with_options(key, tagged()).await.ok(),
        5 => cache.optionally_get_with(key, optional()).await,
        6 => cache.optionally_get_with_by_ref(&key, optional()).await,
        _ => return load_by_stored_loader(arena).await,
    };
    arena.verify(&promise, value.as_ref(), Duration::ZERO);
}

async fn load_by_stored_loader(arena: &Arena) {
    let keys = [(); 3].map(|()| Key::new(pick_key()));
    let promises = keys.each_ref().map(|key| arena.promise(key.id));
    let value = match fastrand::u8(..3) {
        0 => arena.cache.get(keys[0].clone()).await,
        1 => arena.cache.get_by_ref(&keys[0]).await,
        _ => {
            let found = arena.cache.get_all(keys.clone()).await.unwrap_or_default();
            for (key, promise) in keys.iter().zip(&promises) {
                arena.verify(promise, found.get(key), GRACE);
            }
            return;
        }
    };
    arena.verify(&promises[0], value.ok().flatten().as_ref(), GRACE);
}
