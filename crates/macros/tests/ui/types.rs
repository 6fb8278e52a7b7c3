use tidecache::memoize;

struct Connection;

#[memoize]
fn unhashable(_id: u8, _scale: f64) {}

#[memoize]
fn forgot_to_skip(_connection: &Connection) {}

#[memoize]
fn uncloneable() -> Option<Connection> {
    None
}

#[memoize(cache_none)]
fn never_none() -> u8 {
    0
}

#[memoize(key: u64 = name)]
fn wrong_key(name: &str) {}

#[memoize]
fn unsendable() -> std::rc::Rc<u8> {
    0.into()
}

#[memoize]
fn trait_object(_log: &dyn std::fmt::Debug) {}

fn main() {}
