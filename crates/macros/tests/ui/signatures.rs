use tidecache::memoize;

#[memoize]
struct NotAFunction;

#[memoize]
const fn constant() {}

#[memoize]
fn never() -> ! {
    panic!()
}

#[memoize]
fn borrowed_result(text: &str) -> Option<&str> {
    text.get(1..)
}

#[memoize]
fn opaque_result() -> impl Clone {}

#[memoize]
fn generic_key<T>(_id: T) {}

#[memoize]
fn opaque_key(_id: impl Clone) {}

#[memoize(skip(value))]
fn generic_result<T>(value: T) -> T {
    value
}

#[memoize]
fn hidden_generic<T>(_: std::marker::PhantomData<T>) -> usize {
    size_of::<T>()
}

#[memoize]
fn hidden_constant<const N: usize>() -> usize {
    N
}

#[memoize]
fn changes_its_key(_log: &mut String) {}

#[memoize]
fn no_owned_form(_words: &[&str]) {}

#[memoize(skip(_pool))]
fn half_skipped((_pool, _id): (u8, u8)) {}

#[memoize]
fn conditional(#[cfg(test)] _id: u8) {}

#[memoize]
fn too_many(
    _a: u8,
    _b: u8,
    _c: u8,
    _d: u8,
    _e: u8,
    _f: u8,
    _g: u8,
    _h: u8,
    _i: u8,
    _j: u8,
    _k: u8,
    _l: u8,
    _m: u8,
) {
}

struct Table;

impl Table {
    #[memoize]
    fn which_table(&self) {}

    #[memoize(skip(self))]
    fn returns_self(&self) -> Self {
        Self
    }
}

fn main() {}
