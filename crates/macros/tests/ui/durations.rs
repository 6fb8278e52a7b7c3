use tidecache::memoize;

#[memoize(ttl = 30)]
fn number() {}

#[memoize(ttl = "30")]
fn no_unit() {}

#[memoize(tti = "30 fortnights")]
fn unknown_unit() {}

#[memoize(ttl = "")]
fn empty() {}

#[memoize(ttl = "-5s")]
fn negative() {}

#[memoize(ttl = "99999999999999999999d")]
fn too_long() {}

fn main() {}
