//! Names of columns and numbers in them, alike for tables and JSON Lines.

use crate::error::{Error, Result, excerpt};

/// Names listed in a message: more than a real log has, few enough to read.
const LISTED_NAMES: usize = 30;

/// One of the two things that a column can supply.
pub(super) struct Role {
    pub(super) noun: &'static str,
    pub(super) flag: &'static str,
    /// Names that leave no doubt. `id` is not one: it is as often the request's.
    usual_names: &'static [&'static str],
}

pub(super) const KEY: Role =
    Role { noun: "key", flag: "--key-column", usual_names: &["key", "cachekey"] };
pub(super) const SIZE: Role =
    Role { noun: "size", flag: "--size-column", usual_names: &["size", "weight", "bytes"] };

impl Role {
    /// Whether `name` is the wanted column or, when none is wanted, a usual one.
    pub(super) fn accepts(&self, name: &str, wanted: Option<&str>) -> bool {
        let plain = plain_name(name);
        match wanted {
            Some(wanted) => name == wanted || !plain.is_empty() && plain == plain_name(wanted),
            None => self.usual_names.contains(&plain.as_str()),
        }
    }

    /// The index of the one name that fits. An exact match beats loose ones.
    pub(super) fn find(&self, names: &[impl AsRef<str>], wanted: Option<&str>) -> Result<usize> {
        let matching = |fits: &dyn Fn(&str) -> bool| -> Vec<usize> {
            (0..names.len()).filter(|&index| fits(names[index].as_ref())).collect()
        };
        let exact = matching(&|name| Some(name) == wanted);
        let loose = matching(&|name| self.accepts(name, wanted));
        let Self { noun, flag, .. } = self;
        let problem = match (&exact[..], &loose[..], wanted) {
            ([index], _, _) | (_, [index], _) => return Ok(*index),
            (_, [], Some(wanted)) => format!("no column is named {}", excerpt(wanted)),
            (_, [], None) => format!("cannot tell which column is the {noun}"),
            _ => format!("more than one column could be the {noun}"),
        };
        Err(Error::new(format!("{problem}: pass {flag} with one of {}", list(names))))
    }
}

/// A name without its letter case, spaces and punctuation.
pub(super) fn plain_name(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

pub(super) fn list(names: &[impl AsRef<str>]) -> String {
    let listed: Vec<_> =
        names.iter().take(LISTED_NAMES).map(|name| excerpt(name.as_ref())).collect();
    listed.join(", ") + if names.len() > LISTED_NAMES { ", ..." } else { "" }
}

pub(super) fn parse_number(digits: &[u8], what: &str) -> Result<u64> {
    str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok()).ok_or_else(|| {
        let found = excerpt(&String::from_utf8_lossy(digits));
        Error::new(format!("the {what} {found} is not a whole number below 2^64, in plain digits"))
    })
}

/// Also takes `512.0` and `512,00`, as spreadsheets write, and a web server's `-` for nothing.
/// `512.000` may mean thousands, so it is refused.
pub(super) fn parse_size(cell: &[u8]) -> Result<u64> {
    match cell.trim_ascii() {
        b"-" => Ok(0),
        [digits @ .., b'.' | b',', b'0'] | [digits @ .., b'.' | b',', b'0', b'0'] | digits => {
            parse_number(digits, "size")
        }
    }
}
