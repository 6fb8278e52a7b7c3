//! Any requests, written in any supported way, read back the same; and no input panics.

use std::io::{self, Read, Write};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use tidecache_sim::{Format, ReadOptions};

#[derive(Clone, Copy, Debug)]
enum Compression {
    Gzip,
    Xz,
    Zstd,
}

const COMPRESSIONS: &[Compression] = &[Compression::Gzip, Compression::Xz, Compression::Zstd];

impl Compression {
    fn apply(self, bytes: &[u8]) -> io::Result<Vec<u8>> {
        match self {
            Self::Gzip => {
                let mut writer =
                    flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
                writer.write_all(bytes)?;
                writer.finish()
            }
            Self::Xz => {
                let mut writer =
                    lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(0))?;
                writer.write_all(bytes)?;
                writer.finish()
            }
            Self::Zstd => {
                let mut writer = zstd::Encoder::new(Vec::new(), 1)?;
                writer.include_checksum(true)?;
                writer.write_all(bytes)?;
                writer.finish()
            }
        }
    }
}

/// How a program saves text.
#[derive(Clone, Debug)]
struct Saving {
    line_end: &'static str,
    marked: bool,
    utf16: Option<fn(u16) -> [u8; 2]>,
    compression: Option<Compression>,
}

impl Saving {
    fn save(&self, lines: impl IntoIterator<Item = String>) -> Vec<u8> {
        let mut text = String::from(if self.marked { "\u{feff}" } else { "" });
        text.extend(lines.into_iter().map(|line| line + self.line_end));
        let bytes = match self.utf16 {
            Some(order) => text.encode_utf16().flat_map(order).collect(),
            None => text.into_bytes(),
        };
        self.compression.map_or(bytes.clone(), |compression| compression.apply(&bytes).unwrap())
    }
}

prop_compose! {
    fn saving()(
        line_end in select(&["\n", "\r\n", "\r", "\n\n"][..]),
        marked in any::<bool>(),
        utf16 in select(&[None, Some(u16::to_le_bytes as fn(_) -> _), Some(u16::to_be_bytes)][..]),
        compression in prop::option::of(select(COMPRESSIONS)),
    ) -> Saving {
        Saving { line_end, marked, utf16, compression }
    }
}

prop_compose! {
    /// Draws from a few keys, so that they repeat.
    fn requests(key: &'static str)(keys in vec(key, 1..8), picks in vec(any::<Index>(), 1..40)) -> Vec<String> {
        picks.iter().map(|pick| pick.get(&keys).clone()).collect()
    }
}

const AWKWARD_TEXT: &str = "[ab1,;|\t\n \"'\\\\{*é日🌊]{1,6}";

/// The keys numbered as they first appear.
fn numbered<Key: PartialEq>(requests: &[Key]) -> Vec<u32> {
    let mut seen = Vec::new();
    let number = |key| {
        if !seen.contains(&key) {
            seen.push(key);
        }
        seen.iter().position(|&known| known == key).unwrap() as u32
    };
    requests.iter().map(number).collect()
}

/// Delivers a few bytes at a time, as a pipe may.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.by_ref().take(3).read(buffer)
    }
}

fn read(bytes: &[u8], format: Option<Format>) -> Result<Vec<u32>, String> {
    let mut options = ReadOptions::default();
    options.format = format;
    options
        .read(Trickle(bytes))
        .map(|trace| trace.keys().to_vec())
        .map_err(|error| error.to_string())
}

fn as_lines(requests: &[String]) -> Vec<u8> {
    requests.iter().flat_map(|key| format!("{key}\n").into_bytes()).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn lines_round_trip(requests in requests("[a1\"é]([ab,;\t \"日🌊]{0,4}[b2])?"), saving in saving()) {
        let saved = saving.save(requests.clone());
        prop_assert_eq!(read(&saved, Some(Format::Lines)), Ok(numbered(&requests)));
    }

    #[test]
    fn tables_round_trip(
        requests in requests(AWKWARD_TEXT),
        delimiter in select(&[",", ";", "\t", "|"][..]),
        title in select(&["", "Requests", "Keys, May; all"][..]),
        name in select(&["key", " KEY ", "\"Cache Key\""][..]),
        key_column in 0..3usize,
        saving in saving(),
    ) {
        let row = |key: &str, other: &str| {
            let mut fields = [other; 3];
            fields[key_column] = key;
            fields.join(delimiter)
        };
        let rows = requests.iter().map(|key| row(&format!("\"{}\"", key.replace('"', "\"\"")), "7"));
        let saved = saving.save([title.to_owned(), row(name, "other")].into_iter().chain(rows));
        prop_assert_eq!(read(&saved, None), Ok(numbered(&requests)));
    }

    #[test]
    fn json_lines_round_trip(requests in requests(AWKWARD_TEXT), saving in saving()) {
        let objects = requests.iter().map(|key| serde_json::json!({ "at": 1, "key": key }).to_string());
        prop_assert_eq!(read(&saving.save(objects), None), Ok(numbered(&requests)));
    }

    #[test]
    fn arc_lines_round_trip(runs in vec((0..50u64, 1..6u64), 1..20), saving in saving()) {
        let keys: Vec<_> = runs.iter().flat_map(|&(first, count)| first..first + count).collect();
        let lines = runs.iter().map(|(first, count)| format!("{first} {count} 0 0"));
        prop_assert_eq!(read(&saving.save(lines), None), Ok(numbered(&keys)));
    }

    #[test]
    fn binary_records_round_trip_unless_cut(keys in vec(0..300u32, 2..60), cut in 1..4usize) {
        let plain: Vec<_> = keys.iter().flat_map(|key| key.to_be_bytes()).collect();
        let record = |&key| [&[1, 0, 0, 0][..], &u64::from(key).to_le_bytes(), &[0, 2, 0, 0], &[0xff; 8]].concat();
        let oracle: Vec<_> = keys.iter().flat_map(record).collect();
        for bytes in [plain, oracle] {
            prop_assert_eq!(read(&bytes, None), Ok(numbered(&keys)));
            prop_assert!(read(&bytes[..bytes.len() - cut], None).is_err_and(|error| error.contains("byte")));
        }
    }

    #[test]
    fn joined_archives_are_read_to_the_end(requests in requests("[a-c]1"), compression in select(COMPRESSIONS)) {
        let archive = compression.apply(&as_lines(&requests)).unwrap();
        let twice = [&requests[..], &requests].concat();
        prop_assert_eq!(read(&archive.repeat(2), None), Ok(numbered(&twice)));
    }

    #[test]
    fn a_damaged_archive_never_gives_other_requests(
        requests in requests("[a-c]1"),
        compression in select(COMPRESSIONS),
        place in any::<Index>(),
        flip in 1..=u8::MAX,
    ) {
        let mut archive = compression.apply(&as_lines(&requests)).unwrap();
        // Past the signature, without which it is no archive.
        let place = 6 + place.index(archive.len() - 6);
        let cut = read(&archive[..place], None);
        prop_assert!(cut.as_ref().is_err_and(|error| error.contains("at byte")), "{:?}", cut);

        archive[place] ^= flip;
        if let Ok(keys) = read(&archive, None) {
            prop_assert_eq!(keys, numbered(&requests));
        }
    }

    #[test]
    fn any_input_gives_a_trace_or_a_printable_error(
        input in prop_oneof![
            vec(any::<u8>(), 0..100),
            "(key|size|[0-9]|[,;\t\n\r \"{}:*\x1b]){0,40}".prop_map(String::into_bytes),
        ],
        format in prop::option::of(select(&["lines", "csv", "jsonl", "arc", "time-key-size", "u32be"][..])),
        key_column in prop::option::of("key|[0-3]"),
        weighted in any::<bool>(),
    ) {
        let mut options = ReadOptions::default();
        options.format = format.map(|name| name.parse().unwrap());
        (options.key_column, options.weighted) = (key_column, weighted);
        match options.read(&input[..]) {
            Ok(trace) => prop_assert_eq!(trace.keys(), numbered(trace.keys())),
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }
}
