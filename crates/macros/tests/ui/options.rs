use tidecache::memoize;

#[memoize(size = 10)]
fn unknown(_id: u8) {}

#[memoize(10_000)]
fn unnamed(_id: u8) {}

#[memoize(ttl = "1s", ttl = "2s")]
fn twice(_id: u8) {}

#[memoize(max_capacity)]
fn no_value(_id: u8) {}

#[memoize(ttl = "1s" tti = "1s")]
fn no_comma(_id: u8) {}

#[memoize(cache_all = true)]
fn flag_with_value(_id: u8) {}

#[memoize(skip = _id)]
fn skip_without_list(_id: u8) {}

#[memoize(skip(pool))]
fn skip_of_nothing(_id: u8) {}

#[memoize(key = _id)]
fn key_without_type(_id: u8) {}

#[memoize(skip(_id), key: u8 = 1)]
fn skip_and_key(_id: u8) {}

#[memoize(cache_none, cache_all)]
fn none_and_all(_id: u8) {}

#[memoize(accessor = cache, no_accessor)]
fn named_and_absent(_id: u8) {}

#[memoize(accessor = same_name)]
fn same_name(_id: u8) {}

#[memoize(accessor = "cache")]
fn quoted_accessor(_id: u8) {}

#[memoize(crate = "tidecache")]
fn quoted_crate(_id: u8) {}

fn main() {}
