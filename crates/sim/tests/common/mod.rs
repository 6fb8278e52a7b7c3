//! What the test programs share.

use std::path::PathBuf;

/// The folder of public traces, or `None` after saying that the test is skipped.
pub fn public_traces() -> Option<PathBuf> {
    let folder = std::env::var_os("TIDECACHE_TRACES").map(PathBuf::from);
    if folder.is_none() {
        eprintln!("skipped: set TIDECACHE_TRACES to the folder of public traces");
    }
    folder
}
