//! Reads the requests in a table whose layout is known.

use super::columns::parse_size;
use super::layout::Layout;
use super::lines::Lines;
use super::rows::Rows;
use crate::error::{Error, Result};
use crate::trace::{Trace, TraceBuilder};

/// How spreadsheets label the sums under a table.
const TOTAL_LABELS: [&[u8]; 5] = [b"Total", b"TOTAL", b"Totals", b"Total:", b"Grand Total"];

pub(super) fn read(lines: Lines<'_>, layout: &Layout) -> Result<Trace> {
    let mut trace = TraceBuilder::default();
    let mut rows = Rows::new(lines, layout.delimiter);
    // A row labelled as a total is held back, and is a request after all if another follows.
    let mut total: Option<Result<(Vec<u8>, Option<u64>)>> = None;
    while rows.advance()? {
        let line = rows.line_number();
        if line < layout.first_line || repeats_header(&rows, layout) {
            continue;
        }
        let locate = |error: Error| error.on_line(line);
        if let Some((key, size)) = total.take().transpose()? {
            trace.push_text(&key, size).map_err(locate)?;
        }
        let request = parse_row(&rows, layout).map_err(locate);
        if layout.header.len() > 1 && TOTAL_LABELS.contains(&rows.field(0)) {
            total = Some(request.map(|(key, size)| (key.to_vec(), size)));
        } else {
            let (key, size) = request?;
            trace.push_text(key, size).map_err(locate)?;
        }
    }
    let aside = if total.is_some() { ", without its row of totals" } else { "" };
    trace.finish(format!("{}{aside}", layout.description))
}

/// Logs joined end to end repeat their header. In a single column it could be a key.
fn repeats_header(row: &Rows<'_>, layout: &Layout) -> bool {
    layout.header.len() > 1 && row.fields().eq(layout.header.iter().map(Vec::as_slice))
}

/// The row's key, and its size if that is wanted.
fn parse_row<'a>(row: &'a Rows<'_>, layout: &Layout) -> Result<(&'a [u8], Option<u64>)> {
    let (found, expected) = (row.width(), layout.width);
    if found < expected {
        return Err(Error::new(format!(
            "the row has {found} of the table's {expected} fields: the file is truncated or corrupt"
        )));
    }
    if (expected.max(layout.header.len())..found).any(|extra| !row.field(extra).is_empty()) {
        return Err(Error::new(format!(
            "the row has {found} fields and the table {expected}: quote the fields that hold {:?}, \
             or pass --delimiter, or --format lines if each line is one key",
            char::from(layout.delimiter)
        )));
    }
    let key = row.field(layout.key);
    if key.is_empty() {
        return Err(Error::new(format!("the key, in column {}, is empty", layout.key + 1)));
    }
    Ok((key, layout.size.map(|size| parse_size(row.field(size))).transpose()?))
}
