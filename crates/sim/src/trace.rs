//! A trace in memory, and the numbering of its keys.

use std::collections::HashMap;

use ahash::RandomState;

use crate::error::{Error, Result};
use crate::limits::{MAX_DISTINCT_KEYS, MAX_REQUESTS};

/// Requests numbered together. In a tight loop, the waits for a large table's memory overlap.
const BATCH_REQUESTS: usize = 1024;

/// A sequence of requests. It is never empty.
#[derive(Clone, Debug)]
pub struct Trace {
    keys: Vec<u32>,
    sizes: Vec<u64>,
    distinct_keys: usize,
    description: String,
}

impl Trace {
    /// The key of each request, in order. Keys are numbered from 0 as they first appear.
    pub fn keys(&self) -> &[u32] {
        &self.keys
    }

    /// The size of each request, at least 1, if [`ReadOptions`](crate::ReadOptions) asked for sizes.
    pub fn sizes(&self) -> Option<&[u64]> {
        (!self.sizes.is_empty()).then_some(&self.sizes)
    }

    /// How many different keys there are. Every key is below this number.
    pub fn distinct_keys(&self) -> usize {
        self.distinct_keys
    }

    /// How the input was understood, in words for a person.
    pub fn description(&self) -> &str {
        &self.description
    }
}

/// Stands for a key: a number itself, or 96 randomly keyed bits of a text's hash, so that long keys
/// cost no memory. At the limit on keys, two share one in fewer than one trace in 10^12.
type Fingerprint = [u32; 3];

/// Collects requests. One trace has either numbers or texts for keys.
#[derive(Default)]
pub(crate) struct TraceBuilder {
    keys: Vec<u32>,
    sizes: Vec<u64>,
    text_hashers: [RandomState; 2],
    numbers: HashMap<Fingerprint, u32, RandomState>,
    /// Requests that await their key's number.
    batch: Vec<Fingerprint>,
}

impl TraceBuilder {
    pub(crate) fn push_number(&mut self, key: u64, size: Option<u64>) -> Result<()> {
        self.push(key, 0, size)
    }

    pub(crate) fn push_text(&mut self, key: &[u8], size: Option<u64>) -> Result<()> {
        let [first, second] = self.text_hashers.each_ref().map(|hasher| hasher.hash_one(key));
        self.push(first, second as u32, size)
    }

    pub(crate) fn finish(mut self, description: impl Into<String>) -> Result<Trace> {
        self.number_batch()?;
        let Self { keys, sizes, numbers, .. } = self;
        if keys.is_empty() {
            return Err(no_requests());
        }
        Ok(Trace { keys, sizes, distinct_keys: numbers.len(), description: description.into() })
    }

    fn push(&mut self, low_bits: u64, high_bits: u32, size: Option<u64>) -> Result<()> {
        self.batch.push([low_bits as u32, (low_bits >> 32) as u32, high_bits]);
        // The cache counts weight 0 as 1.
        self.sizes.extend(size.map(|size| size.max(1)));
        if self.batch.len() == BATCH_REQUESTS { self.number_batch() } else { Ok(()) }
    }

    fn number_batch(&mut self) -> Result<()> {
        check_request_count(self.keys.len() + self.batch.len())?;
        self.keys.extend(self.batch.drain(..).map(|fingerprint| {
            let unused = self.numbers.len() as u32;
            *self.numbers.entry(fingerprint).or_insert(unused)
        }));
        if self.numbers.len() > MAX_DISTINCT_KEYS {
            return Err(Error::new(format!("over the limit of {MAX_DISTINCT_KEYS} distinct keys")));
        }
        Ok(())
    }
}

pub(crate) fn check_request_count(requests: usize) -> Result<()> {
    if requests > MAX_REQUESTS {
        return Err(Error::new(format!("over the limit of {MAX_REQUESTS} requests")));
    }
    Ok(())
}

pub(crate) fn no_requests() -> Error {
    Error::new("the input holds no requests")
}
