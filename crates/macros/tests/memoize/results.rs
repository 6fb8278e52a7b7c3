//! Which results are cached.

use std::error::Error;
use std::fmt::Display;
use std::sync::Arc;
use std::{fmt, io};

use futures::executor::block_on;
use tidecache::{Cache, memoize};

type Found = Result<Option<u8>, String>;

/// `Ok(Some)` for a number, `Ok(None)` for "", and otherwise an error.
fn parse(text: &str) -> Found {
    if text.is_empty() { Ok(None) } else { text.parse().map(Some).map_err(|_| text.to_owned()) }
}

/// Checks that `memoized` answers as [`parse`] does, and returns the inputs that it cached.
fn cached<V: Clone + Send + Sync + 'static>(
    memoized: impl Fn(&str) -> Found,
    cache: &Cache<String, V>,
) -> Vec<&'static str> {
    let inputs = ["7", "", "x"];
    for text in inputs.repeat(2) {
        assert_eq!(memoized(text), parse(text));
    }
    let kept: Vec<_> = inputs.into_iter().filter(|text| cache.contains_key(*text)).collect();
    assert_eq!(cache.stats().hits, kept.len() as u64);
    kept
}

#[test]
fn only_ok_and_some_are_cached_by_default() {
    #[memoize]
    fn find(text: &str) -> Found {
        parse(text)
    }
    assert_eq!(cached::<u8>(find, find_cache()), ["7"]);
}

#[test]
fn cache_none_keeps_none_too() {
    #[memoize(cache_none)]
    fn find(text: &str) -> Found {
        parse(text)
    }
    assert_eq!(cached::<Option<u8>>(find, find_cache()), ["7", ""]);
}

#[test]
fn cache_all_keeps_errors_too() {
    #[memoize(cache_all)]
    async fn find(text: &str) -> Found {
        parse(text)
    }
    assert_eq!(cached::<Found>(|text| block_on(find(text)), find_cache()), ["7", "", "x"]);
}

#[test]
fn an_option_is_cached_by_its_content() {
    #[memoize]
    fn some(n: u8) -> Option<u8> {
        Some(n.checked_sub(1)? * 2)
    }
    #[memoize(cache_none)]
    fn any(n: u8) -> Option<u8> {
        n.checked_sub(1)
    }
    assert_eq!([some(0), some(3), some(3), any(0)], [None, Some(4), Some(4), None]);
    assert_eq!((some_cache().get(&0), some_cache().get(&3)), (None, Some(4)));
    assert_eq!(any_cache().get(&0), Some(None));
}

#[test]
fn an_alias_is_seen_through_and_a_namesake_is_not() {
    #[derive(Clone, Debug, PartialEq)]
    struct Result<T>(T);
    #[memoize]
    fn namesake() -> Result<u8> {
        Result(1)
    }
    #[memoize]
    fn alias(fails: bool) -> fmt::Result {
        if fails { Err(fmt::Error) } else { Ok(()) }
    }
    assert_eq!((namesake(), alias(true), alias(false)), (Result(1), Err(fmt::Error), Ok(())));
    assert_eq!(namesake_cache().get(&()), Some(Result(1)));
    assert_eq!(alias_cache().keys().collect::<Vec<_>>(), [false]);
}

#[test]
fn early_returns_are_cached_and_convert_as_usual() {
    #[memoize]
    async fn show(text: &str) -> Result<Arc<dyn Display + Send + Sync>, Box<dyn Error>> {
        if text.is_empty() {
            return Ok(Arc::new("nothing"));
        }
        Ok(Arc::new(text.parse::<u8>()?))
    }
    assert_eq!(block_on(show("")).unwrap().to_string(), "nothing");
    assert!(block_on(show("x")).is_err_and(|error| error.is::<std::num::ParseIntError>()));
    assert_eq!(show_cache().keys().collect::<Vec<_>>(), [""]);
}

#[test]
fn the_signature_stays_as_written() {
    #[memoize]
    fn open(name: &str) -> io::Result<u8> {
        Err(io::Error::new(io::ErrorKind::NotFound, name))
    }
    let open: fn(&str) -> io::Result<u8> = open;
    assert_eq!(open("log").unwrap_err().kind(), io::ErrorKind::NotFound);
}

#[test]
fn a_function_without_a_result_runs_once_a_key() {
    #[memoize(skip(log))]
    fn warn_once(log: &mut String, warning: &str) {
        log.push_str(warning);
    }
    let mut log = String::new();
    ["a", "b", "a"].into_iter().for_each(|warning| warn_once(&mut log, warning));
    assert_eq!(log, "ab");
}

#[test]
fn a_returned_function_may_take_references() {
    type Shared<T> = Arc<T>;
    #[memoize]
    fn starts_with(first: char) -> Shared<dyn Fn(&str) -> bool + Send + Sync> {
        Arc::new(move |text| text.starts_with(first))
    }
    assert!(starts_with('t')("tide"));
    assert!(Arc::ptr_eq(&starts_with('t'), &starts_with('t')));
}
