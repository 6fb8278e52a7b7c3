//! JSON Lines: one object per request.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::ReadOptions;
use super::columns::{KEY, Role, SIZE, parse_size};
use super::lines::Lines;
use crate::error::{Error, Result, excerpt};
use crate::trace::{Trace, TraceBuilder};

/// Values stay as written, so that long numbers are not rounded into one key.
type Object<'a> = BTreeMap<String, &'a RawValue>;

pub(super) fn read(lines: Lines<'_>, options: &ReadOptions) -> Result<Trace> {
    let mut trace = TraceBuilder::default();
    // The first object settles the fields for the rest.
    let mut key_field = options.key_column.clone();
    let mut size_field = options.size_column.clone();
    lines.for_each(|line| {
        let line = String::from_utf8_lossy(line);
        let object = parse_object(&line)?;
        if key_field.is_none() && object.len() == 1 {
            key_field = object.keys().next().cloned();
        }
        let key = value(&object, &KEY, &mut key_field)?;
        let size = options.wants_sizes().then(|| value(&object, &SIZE, &mut size_field));
        let size = size.map(|size| parse_size(size?.as_bytes())).transpose()?;
        trace.push_text(key.as_bytes(), size)
    })?;
    trace.finish(format!("JSON Lines, key field {}", excerpt(&key_field.unwrap_or_default())))
}

fn parse_object(text: &str) -> Result<Object<'_>> {
    serde_json::from_str(text).map_err(|error| {
        let fault = if error.is_eof() { "is cut short" } else { "is invalid" };
        Error::new(format!(
            "the JSON object {fault} at column {}, in {}: the file is truncated or corrupt, \
             or does not hold one object per line",
            error.column(),
            excerpt(text)
        ))
    })
}

/// The text of the field for `role`; names the field if it has no name yet.
fn value<'a>(object: &Object<'a>, role: &Role, field: &mut Option<String>) -> Result<Cow<'a, str>> {
    let path = match field {
        Some(path) => path,
        None => field.insert(find(object, role, None)?.0.to_owned()),
    };
    let raw = follow(object, role, path)?.get();
    match raw.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(text) if !text.contains('\\') => Ok(text.into()),
        // Half a surrogate pair has no decoded form, and is compared as written.
        Some(text) => Ok(serde_json::from_str::<String>(raw).map_or(text.into(), Cow::from)),
        None if raw == "null" => Err(Error::new(format!("the {} is null", role.noun))),
        None => Ok(raw.into()),
    }
}

/// The field named `path`, or else the one that its dots lead to.
fn follow<'a>(object: &Object<'a>, role: &Role, path: &str) -> Result<&'a RawValue> {
    if let Some(value) = object.get(path) {
        return Ok(value);
    }
    if let Some((outer, inner)) = path.split_once('.')
        && let Ok((_, nested)) = find(object, role, Some(outer))
        && let Ok(nested) = parse_object(nested.get())
    {
        return follow(&nested, role, inner);
    }
    Ok(find(object, role, Some(path))?.1)
}

fn find<'o, 'a>(
    object: &'o Object<'a>,
    role: &Role,
    wanted: Option<&str>,
) -> Result<(&'o str, &'a RawValue)> {
    if object.is_empty() {
        return Err(Error::new(format!("the object is empty, so it has no {}", role.noun)));
    }
    let names: Vec<_> = object.keys().collect();
    let name = names[role.find(&names, wanted)?];
    Ok((name, object[name]))
}
