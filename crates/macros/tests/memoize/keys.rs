//! What goes into a key, and in what form.

use std::fmt::Display;
use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};

use tidecache::{Cache, memoize};

use crate::Runs;

#[test]
fn no_arguments_make_one_entry() {
    #[memoize]
    fn answer() -> u32 {
        42
    }
    assert_eq!([answer(), answer()], [42, 42]);
    assert_eq!((answer_cache().stats().loads, answer_cache().peek(&())), (1, Some(42)));
}

#[test]
fn borrowed_arguments_are_stored_owned() {
    #[memoize(skip(runs))]
    fn run(name: &str, runs: &Runs, bytes: &[u8], path: &Path, id: &u64, owned: String) -> u32 {
        drop(owned);
        runs.next()
    }
    let (runs, root) = (Runs::default(), Path::new("/"));
    assert_eq!(run("a", &runs, b"b", root, &1, "c".into()), 1);
    assert_eq!(run("a", &runs, b"b", root, &1, "c".into()), 1);
    assert_eq!(run_cache().stats().hits, 1);
    assert_eq!(run("ab", &runs, b"", root, &1, "c".into()), 2);

    let key = ("a".to_owned(), b"b".to_vec(), PathBuf::from("/"), 1, "c".to_owned());
    assert_eq!(run_cache().remove(&key), Some(1));
    assert_eq!(run("a", &runs, b"b", root, &1, "c".into()), 3);
}

#[test]
fn borrows_nest_in_options_and_tuples() {
    #[memoize(skip(runs))]
    fn run<'a>(runs: &Runs, place: &(Option<&'a str>, (u8, &'a &'a str))) -> u32 {
        runs.next()
    }
    let runs = Runs::default();
    let places = [(None, (1, &"x")), (Some(""), (1, &"x")), (Some("x"), (1, &""))];
    for _ in 0..2 {
        assert_eq!(places.map(|place| run(&runs, &place)), [1, 2, 3]);
    }
    assert_eq!(run_cache().peek(&(Some(String::new()), (1, "x".to_owned()))), Some(2));
}

#[test]
fn keys_with_one_hash_are_compared_in_full() {
    #[derive(Clone, PartialEq, Eq)]
    struct Colliding(u8);
    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    #[memoize]
    fn digits(tens: Colliding, units: Option<&Colliding>) -> u8 {
        10 * tens.0 + units.map_or(0, |units| units.0)
    }
    for (tens, units) in [(1, 1), (1, 2), (2, 1), (1, 1)] {
        assert_eq!(digits(Colliding(tens), Some(&Colliding(units))), 10 * tens + units);
    }
    assert_eq!(digits_cache().len(), 3);
}

#[test]
fn static_references_are_stored_as_they_are() {
    #[memoize]
    fn trimmed(text: &'static str) -> &'static str {
        text.trim()
    }
    trimmed(" a ");
    let cache: &Cache<&str, &str> = trimmed_cache();
    assert_eq!(cache.get(&" a "), Some("a"));
}

#[test]
fn patterns_and_mut_keep_their_meaning() {
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Size {
        width: u32,
        label: String,
    }
    #[memoize]
    fn sum(mut total: u32, (a, mut b): (u32, u32), &c: &u32, Size { width, .. }: Size) -> u32 {
        b += c;
        total += a + b + width;
        total
    }
    let size = Size { width: 10_000, label: "wide".into() };
    assert_eq!(sum(1, (10, 100), &1000, size.clone()), 11_111);
    assert_eq!(sum_cache().get(&(1, (10, 100), 1000, size)), Some(11_111));
}

#[test]
fn skipped_and_unnamed_arguments_can_be_anything() {
    struct State<T>(T);
    #[memoize(skip(runs, log, r#type))]
    fn run(State(runs): State<&Runs>, log: &mut Vec<f64>, _: f64, r#type: f64, id: u8) -> u32 {
        log.push(r#type + f64::from(id));
        runs.next()
    }
    let (runs, mut log) = (Runs::default(), Vec::new());
    assert_eq!(run(State(&runs), &mut log, 0.1, 0.5, 7), 1);
    assert_eq!(run(State(&runs), &mut log, 0.2, 0.6, 7), 1);
    assert_eq!((log, run_cache().get(&7)), (vec![7.5], Some(1)));
}

#[test]
fn a_key_expression_replaces_the_arguments() {
    #[memoize(key: String = name.to_string().to_lowercase())]
    fn greet(name: impl Display, (greeting, mark): (&str, char)) -> String {
        format!("{greeting} {name}{mark}")
    }
    assert_eq!(greet("Ada", ("Hello", '!')), "Hello Ada!");
    assert_eq!(greet(format_args!("ADA"), ("Bye", '.')), "Hello Ada!");
    assert!(greet_cache().contains_key("ada"));
}

#[test]
fn a_key_expression_may_borrow_what_the_body_consumes() {
    #[memoize(key: &str = &words[0])]
    fn first(mut words: Vec<String>) -> String {
        words.swap_remove(0)
    }
    assert_eq!(first(vec!["ebb".into()]), "ebb");
    assert!(first_cache().contains_key("ebb"));
}

#[test]
fn skipped_arguments_may_be_generic() {
    #[memoize(skip(source))]
    fn nth<T: Into<u64>, I>(mut source: I, index: usize) -> Option<u64>
    where
        I: Iterator<Item = T>,
    {
        source.nth(index).map(Into::into)
    }
    assert_eq!([nth(5_u8.., 1), nth(50_u32.., 1)], [Some(6), Some(6)]);
}
