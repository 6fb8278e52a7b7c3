//! A trace in memory, and the numbering of its keys.

use ahash::RandomState;
use hashbrown::HashTable;

use crate::error::{Error, Result};
use crate::limits::{MAX_DISTINCT_KEYS, MAX_REQUESTS};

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

/// Collects requests. One trace has either numbers or texts for keys.
#[derive(Default)]
pub(crate) struct TraceBuilder {
    keys: Vec<u32>,
    sizes: Vec<u64>,
    hasher: RandomState,
    /// Each distinct key's number, beside the key itself or the hash of its text.
    numbers: HashTable<(u64, u32)>,
    /// The distinct texts end to end, so that a key costs no allocation.
    texts: Vec<u8>,
    text_ends: Vec<usize>,
}

impl TraceBuilder {
    pub(crate) fn push_number(&mut self, key: u64, size: Option<u64>) -> Result<()> {
        let known = self.numbers.find(self.hasher.hash_one(key), |entry| entry.0 == key);
        let number = match known {
            Some(&(_, number)) => number,
            None => self.add_key(key)?,
        };
        self.push(number, size)
    }

    pub(crate) fn push_text(&mut self, key: &[u8], size: Option<u64>) -> Result<()> {
        let digest = self.hasher.hash_one(key);
        let is_key = |entry: &(u64, u32)| entry.0 == digest && self.text(entry.1) == key;
        let number = match self.numbers.find(self.hasher.hash_one(digest), is_key) {
            Some(&(_, number)) => number,
            None => {
                self.texts.extend_from_slice(key);
                self.text_ends.push(self.texts.len());
                self.add_key(digest)?
            }
        };
        self.push(number, size)
    }

    pub(crate) fn finish(self, description: impl Into<String>) -> Result<Trace> {
        let Self { keys, sizes, numbers, .. } = self;
        if keys.is_empty() {
            return Err(no_requests());
        }
        Ok(Trace { keys, sizes, distinct_keys: numbers.len(), description: description.into() })
    }

    fn text(&self, number: u32) -> &[u8] {
        let number = number as usize;
        let start = number.checked_sub(1).map_or(0, |previous| self.text_ends[previous]);
        &self.texts[start..self.text_ends[number]]
    }

    fn add_key(&mut self, key: u64) -> Result<u32> {
        if self.numbers.len() == MAX_DISTINCT_KEYS {
            return Err(Error::new(format!("over the limit of {MAX_DISTINCT_KEYS} distinct keys")));
        }
        let number = self.numbers.len() as u32;
        let hash = |entry: &(u64, u32)| self.hasher.hash_one(entry.0);
        self.numbers.insert_unique(hash(&(key, number)), (key, number), hash);
        Ok(number)
    }

    fn push(&mut self, number: u32, size: Option<u64>) -> Result<()> {
        check_request_count(self.keys.len() + 1)?;
        self.keys.push(number);
        // The cache counts weight 0 as 1.
        self.sizes.extend(size.map(|size| size.max(1)));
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
