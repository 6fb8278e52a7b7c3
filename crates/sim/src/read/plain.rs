//! The text formats with no header and no quoting: `lines`, `arc` and `time-key-size`.

use super::Format;
use super::columns::{parse_number, parse_size};
use super::lines::Lines;
use crate::error::{Error, Result, excerpt};
use crate::limits::MAX_BLOCKS_PER_LINE;
use crate::trace::{Trace, TraceBuilder, check_request_count};

/// In the LIRS traces, this line divides phases.
pub(super) const MARKER: &[u8] = b"*";

pub(super) fn read_keys(lines: Lines<'_>) -> Result<Trace> {
    let mut trace = TraceBuilder::default();
    lines.for_each(|key| if key == MARKER { Ok(()) } else { trace.push_text(key, None) })?;
    trace.finish("one key per line")
}

pub(super) fn read_arc(lines: Lines<'_>) -> Result<Trace> {
    // Runs are added up before any is expanded, so that a file over the limit is refused at once.
    let mut runs = Vec::new();
    let mut requests = 0;
    lines.for_each(|line| {
        let [first, count, _, _] = words(line, "first count ignored number")?;
        let (first, count) = (parse_number(first, "first block")?, parse_number(count, "count")?);
        if count > MAX_BLOCKS_PER_LINE {
            return Err(Error::new(format!(
                "{count} blocks are over the limit of {MAX_BLOCKS_PER_LINE} requests an arc line"
            )));
        }
        let Some(more) = count.checked_sub(1) else { return Ok(()) };
        let last = first.checked_add(more).ok_or_else(|| Error::new("the blocks run past 2^64"))?;
        runs.push((first, last));
        requests += count as usize;
        check_request_count(requests)
    })?;

    let mut trace = TraceBuilder::default();
    let mut keys = runs.into_iter().flat_map(|(first, last)| first..=last);
    keys.try_for_each(|key| trace.push_number(key, None))?;
    trace.finish(Format::Arc.to_string())
}

pub(super) fn read_time_key_size(lines: Lines<'_>, weighted: bool) -> Result<Trace> {
    let mut trace = TraceBuilder::default();
    lines.for_each(|line| {
        let [_, key, size] = words(line, "time key size")?;
        trace.push_text(key, weighted.then_some(parse_size(size)?))
    })?;
    trace.finish(Format::TimeKeySize.to_string())
}

pub(super) fn split_words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

fn words<'a, const COUNT: usize>(line: &'a [u8], shape: &str) -> Result<[&'a [u8]; COUNT]> {
    let mut rest = split_words(line);
    let words: [&[u8]; COUNT] = std::array::from_fn(|_| rest.next().unwrap_or_default());
    if words[COUNT - 1].is_empty() || rest.next().is_some() {
        return Err(Error::new(format!(
            "expected `{shape}`, found {}: the file is truncated or corrupt, or needs another --format",
            excerpt(&String::from_utf8_lossy(line))
        )));
    }
    Ok(words)
}
