//! A concurrent, sharded, in-process cache with an async loader.

#![forbid(unsafe_code)]

mod column;
mod policy;

pub use policy::{ParsePolicyError, Policy};
