//! From bytes to a trace: decompress, decode, detect the format, parse.

mod binary;
mod columns;
mod decompress;
mod detect;
mod encoding;
mod json;
mod layout;
mod lines;
mod options;
mod plain;
mod rows;
mod sample;
mod table;

use std::fs::File;
use std::io::{Cursor, Read};
use std::path::Path;

pub use options::{Format, ReadOptions};

use crate::error::{Error, Result};
use crate::limits::MAX_LINE_BYTES;
use crate::trace::Trace;
use lines::Lines;

/// Bytes that tell text from binary, and one binary format from another: thousands of records.
const PROBE_BYTES: usize = 64 << 10;
/// Bytes of text in which to look for the layout: a header and a row of the greatest length.
const SAMPLE_BYTES: usize = 2 * MAX_LINE_BYTES;

type Stream<'a> = Box<dyn Read + 'a>;

/// Reads the trace in a file, working out its compression, encoding and format.
///
/// ```no_run
/// let trace = tidecache_sim::read_trace("OLTP.lis.zst")?;
/// println!("{} requests over {} keys", trace.keys().len(), trace.distinct_keys());
/// # Ok::<(), tidecache_sim::Error>(())
/// ```
///
/// # Errors
///
/// If the file is unreadable, empty, truncated, corrupt, over a limit, or ambiguous without
/// [`ReadOptions`].
pub fn read_trace(path: impl AsRef<Path>) -> std::result::Result<Trace, Error> {
    ReadOptions::default().read_file(path)
}

impl ReadOptions {
    /// Reads the trace in a file. Fails as [`read_trace`] does.
    pub fn read_file(&self, path: impl AsRef<Path>) -> std::result::Result<Trace, Error> {
        let path = path.as_ref();
        let read = || self.read_stream(Box::new(File::open(path)?), Format::from_file_name(path));
        read().map_err(|error| error.in_file(path))
    }

    /// Reads a trace from a stream, to its end. Fails as [`read_trace`] does.
    pub fn read(&self, input: impl Read) -> std::result::Result<Trace, Error> {
        self.read_stream(Box::new(input), None)
    }

    fn read_stream(&self, input: Stream<'_>, named: Option<Format>) -> Result<Trace> {
        let (probe, input) = peek(decompress::open(input)?, PROBE_BYTES)?;
        let format = match self.format {
            None if self.encoding.is_none() => detect::binary_format(&probe, named)?,
            format => format,
        };
        if let Some(format @ (Format::U32Be | Format::OracleGeneral)) = format {
            self.check_applies_to(format)?;
            return binary::read(input, format, self.wants_sizes());
        }

        let input = encoding::open(input, &probe, self.encoding.as_deref())?;
        let (sample, input) = peek(input, SAMPLE_BYTES)?;
        let format = match format {
            Some(format) => format,
            None => detect::text_format(&sample, named, self)?,
        };
        self.check_applies_to(format)?;
        let lines = Lines::new(input);
        match format {
            Format::Csv => table::read(lines, &layout::find(&sample, self)?),
            Format::JsonLines => json::read(lines, self),
            Format::Arc => plain::read_arc(lines),
            Format::TimeKeySize => plain::read_time_key_size(lines, self.wants_sizes()),
            _ => plain::read_keys(lines),
        }
    }
}

/// Returns up to `bytes` of the stream's start, and the stream as if unread.
fn peek(mut input: Stream<'_>, bytes: usize) -> Result<(Vec<u8>, Stream<'_>)> {
    let mut start = Vec::new();
    input.by_ref().take(bytes as u64).read_to_end(&mut start)?;
    let replay = Cursor::new(start.clone());
    // A terminal reports its end only once, so an ended stream is not read again.
    let whole: Stream<'_> =
        if start.len() < bytes { Box::new(replay) } else { Box::new(replay.chain(input)) };
    Ok((start, whole))
}
