//! What a caller can say about the input.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use crate::error::{Error, Result, excerpt};

/// Settles what a file leaves open. The default detects everything and ignores sizes.
///
/// ```
/// let mut options = tidecache_sim::ReadOptions::default();
/// options.key_column = Some("page".into());
/// options.size_column = Some("bytes".into());
///
/// let trace = options.read("Page;Bytes\n/a;300\n/b;20\n/a;300\n".as_bytes())?;
/// assert_eq!(trace.keys(), [0, 1, 0]);
/// assert_eq!(trace.sizes(), Some(&[300, 20, 300][..]));
/// # Ok::<(), tidecache_sim::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The format, after decompression.
    pub format: Option<Format>,
    /// The key's column, by name or by position from 1; in JSON Lines, its field or dotted path.
    pub key_column: Option<String>,
    /// The size's column, given like the key's. It implies `weighted`.
    pub size_column: Option<String>,
    /// Whether to read sizes, from the format's own field or a column named `size`.
    pub weighted: bool,
    /// The ASCII character between a table's fields. A space stands for any run of spaces.
    pub delimiter: Option<u8>,
    /// Whether a table's first row is already a request.
    pub no_header: bool,
    /// The text's encoding, by a label such as `shift_jis`. A byte-order mark overrules it.
    pub encoding: Option<String>,
}

impl ReadOptions {
    pub(super) fn wants_sizes(&self) -> bool {
        self.weighted || self.size_column.is_some()
    }

    /// The first flag given that has meaning only in a table or, for columns, in JSON Lines.
    pub(super) fn table_flag(&self) -> Option<&'static str> {
        let flags = [
            (self.delimiter.is_some(), "--delimiter"),
            (self.key_column.is_some(), "--key-column"),
            (self.size_column.is_some(), "--size-column"),
        ];
        flags.into_iter().find_map(|(given, flag)| given.then_some(flag))
    }

    /// Refuses an option that the format would ignore.
    pub(super) fn check_applies_to(&self, format: Format) -> Result<()> {
        let has_sizes = !matches!(format, Format::Lines | Format::Arc | Format::U32Be);
        let unused = match format {
            Format::Csv => None,
            Format::JsonLines => self.delimiter.and(self.table_flag()),
            _ => self.table_flag().or((self.weighted && !has_sizes).then_some("--weighted")),
        };
        unused.map_or(Ok(()), |flag| {
            Err(Error::new(format!(
                "{flag} does not apply to the {format} format: leave it out, or pass another --format"
            )))
        })
    }
}

/// How requests are written down. It parses from, and displays as, the name in each description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// `lines`: one key per line. A line holding only `*` is a marker, not a request.
    Lines,
    /// `csv`, or `tsv`: a table, with any delimiter.
    Csv,
    /// `jsonl`: one JSON object per line.
    JsonLines,
    /// `arc`: `first count ignored number` per line, for `count` keys from `first` up.
    Arc,
    /// `time-key-size`: those three per line, with spaces between.
    TimeKeySize,
    /// `u32be`: one big-endian 32-bit key after another.
    U32Be,
    /// `oracleGeneral`: libCacheSim's little-endian records of time, key, size and next access.
    OracleGeneral,
}

/// Each format's own name, then the aliases.
const NAMES: [(&str, Format); 9] = [
    ("lines", Format::Lines),
    ("csv", Format::Csv),
    ("jsonl", Format::JsonLines),
    ("arc", Format::Arc),
    ("time-key-size", Format::TimeKeySize),
    ("u32be", Format::U32Be),
    ("oracleGeneral", Format::OracleGeneral),
    ("tsv", Format::Csv),
    ("ndjson", Format::JsonLines),
];

impl Format {
    /// The format that one of a file's extensions names, as in `log.csv.gz`.
    pub(super) fn from_file_name(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_string_lossy();
        name.split('.').skip(1).filter_map(|extension| extension.parse().ok()).last()
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, _) = NAMES.iter().find(|(_, format)| format == self).ok_or(fmt::Error)?;
        f.pad(name)
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.trim()));
        found.map(|&(_, format)| format).ok_or_else(|| {
            let names = NAMES.map(|(name, _)| name).join(", ");
            Error::new(format!("unknown format {}: choose one of {names}", excerpt(name)))
        })
    }
}
