//! Reads the requests in a table whose layout is known.

use super::columns::parse_size;
use super::layout::Layout;
use super::lines::Lines;
use super::rows::Rows;
use crate::error::{Error, Result};
use crate::trace::{Trace, TraceBuilder};

pub(super) fn read(lines: Lines<'_>, layout: &Layout) -> Result<Trace> {
    let mut trace = TraceBuilder::default();
    let mut rows = Rows::new(lines, layout.delimiter);
    while rows.advance()? {
        let line = rows.line_number();
        if line >= layout.first_line && !repeats_header(&rows, layout) {
            push_row(&rows, layout, &mut trace).map_err(|error| error.on_line(line))?;
        }
    }
    trace.finish(&layout.description)
}

/// Logs joined end to end repeat their header. In a single column it could be a key.
fn repeats_header(row: &Rows<'_>, layout: &Layout) -> bool {
    layout.header.len() > 1 && row.fields().eq(layout.header.iter().map(Vec::as_slice))
}

fn push_row(row: &Rows<'_>, layout: &Layout, trace: &mut TraceBuilder) -> Result<()> {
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
    trace.push_text(key, layout.size.map(|size| parse_size(row.field(size))).transpose()?)
}
