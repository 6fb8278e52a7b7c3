//! Sends a workload from 64 tasks through `get_with` to a slow backend, and reports what the cache
//! saved.
//!
//! ```text
//! cargo run --release --example memoize
//! cargo run --release --example memoize -- access.log --capacity 50000 --policy arc
//! ```

use std::error::Error;
use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tidecache::{Cache, Policy};
use tidecache_sim::{Trace, read_trace};
use tokio::task::JoinSet;

/// Concurrent callers: enough that some miss the same key at the same time.
const TASKS: usize = 64;
/// Entries. Well below the distinct keys of the built-in workload, so that the policy matters.
const DEFAULT_CAPACITY: u64 = 10_000;
/// The least time that a query takes. tokio's timer rounds it up to about a millisecond, which is
/// a round trip to a nearby database. The report uses the time that each query really took.
const LATENCY: Duration = Duration::from_micros(100);

const USAGE: &str = "\
usage: cargo run --release --example memoize -- [TRACE] [--capacity ENTRIES] [--policy NAME]
TRACE is any access log that tidecache-sim reads. Without one, a built-in workload runs.";

/// A slow service that keeps its own account of the work that reaches it.
#[derive(Default)]
struct Backend {
    queries: AtomicU64,
    busy_nanos: AtomicU64,
}

impl Backend {
    async fn query(&self, key: u32) -> u64 {
        let start = Instant::now();
        tokio::time::sleep(LATENCY).await;
        self.queries.fetch_add(1, Relaxed);
        self.busy_nanos.fetch_add(start.elapsed().as_nanos() as u64, Relaxed);
        row_of(key)
    }
}

fn row_of(key: u32) -> u64 {
    u64::from(key).pow(2)
}

/// What the tasks share.
struct Replay {
    cache: Cache<u32, u64>,
    backend: Backend,
    trace: Trace,
    next_request: AtomicUsize,
}

impl Replay {
    async fn run(trace: Trace, capacity: u64, policy: Policy) -> Arc<Self> {
        let cache = Cache::builder().max_capacity(capacity).policy(policy).record_stats().build();
        let replay =
            Arc::new(Self { cache, backend: Backend::default(), trace, next_request: 0.into() });
        (0..TASKS).map(|_| replay.clone().serve()).collect::<JoinSet<()>>().join_all().await;
        replay
    }

    /// Takes the trace's next request until none is left.
    async fn serve(self: Arc<Self>) {
        while let Some(&key) = self.trace.keys().get(self.next_request.fetch_add(1, Relaxed)) {
            // The query runs only on a miss, and only for one of the tasks that miss together.
            let row = self.cache.get_with(key, self.backend.query(key)).await;
            assert_eq!(row, row_of(key));
        }
    }

    fn report(&self, elapsed: Duration, out: &mut impl Write) -> io::Result<()> {
        let (stats, requests) = (self.cache.stats(), self.trace.keys().len() as u64);
        writeln!(out, "{:<28}{requests:>10}", "requests")?;
        for (name, count) in [
            ("hits", stats.hits),
            ("loads", stats.loads),
            ("callers that shared a load", stats.shared_loads),
        ] {
            let percent = 100.0 * count as f64 / requests as f64;
            writeln!(out, "{name:<28}{count:>10}  {percent:5.2}%")?;
        }

        let queries = self.backend.queries.load(Relaxed);
        let busy = Duration::from_nanos(self.backend.busy_nanos.load(Relaxed)).as_secs_f64();
        let (mean, avoided) = (busy / queries as f64, requests - queries);
        let (mean_micros, saved) = (mean * 1e6, mean * avoided as f64);
        let spent_on = format!("{queries} queries, {mean_micros:.0} µs each on average");
        writeln!(out, "{:<28}{busy:>10.2} s  {spent_on}", "backend time spent")?;
        let saved_on = format!("{avoided} queries avoided, at that average");
        writeln!(out, "{:<28}{saved:>10.2} s  {saved_on}", "backend time saved")?;
        writeln!(out, "{:<28}{:>10.2} s", "elapsed", elapsed.as_secs_f64())
    }
}

struct Arguments {
    trace: Option<PathBuf>,
    capacity: u64,
    policy: Policy,
}

impl Arguments {
    /// `None` asks for help.
    fn parse(mut words: impl Iterator<Item = OsString>) -> Result<Option<Self>, String> {
        let mut parsed =
            Self { trace: None, capacity: DEFAULT_CAPACITY, policy: Policy::default() };
        while let Some(word) = words.next() {
            match &*word.to_string_lossy() {
                "-h" | "--help" => return Ok(None),
                flag @ "--capacity" => parsed.capacity = value_of(flag, words.next())?,
                flag @ "--policy" => parsed.policy = value_of(flag, words.next())?,
                flag if flag.starts_with('-') => return Err(format!("unknown option {flag:?}")),
                extra if parsed.trace.is_some() => {
                    return Err(format!("{extra:?} is a second trace: give only one"));
                }
                _ => parsed.trace = Some(PathBuf::from(&word)),
            }
        }
        Ok(Some(parsed))
    }
}

fn value_of<T: FromStr<Err: Display>>(flag: &str, word: Option<OsString>) -> Result<T, String> {
    let word = word.ok_or_else(|| format!("{flag} needs a value"))?;
    word.to_string_lossy().parse().map_err(|error| format!("{flag} {word:?}: {error}"))
}

async fn run(out: &mut impl Write) -> Result<(), Box<dyn Error>> {
    let arguments = Arguments::parse(std::env::args_os().skip(1));
    let Some(Arguments { trace, capacity, policy }) =
        arguments.map_err(|error| format!("{error}\n{USAGE}"))?
    else {
        return Ok(writeln!(out, "{USAGE}")?);
    };
    let (source, trace) = match trace {
        Some(path) => (path.display().to_string(), read_trace(path)?),
        None => ("built-in workload".to_owned(), Trace::built_in()),
    };
    writeln!(out, "{source}: {}, {} distinct keys", trace.description(), trace.distinct_keys())?;
    writeln!(out, "{TASKS} tasks, capacity {capacity}, policy {policy}\n")?;

    let start = Instant::now();
    let replay = Replay::run(trace, capacity, policy).await;
    Ok(replay.report(start.elapsed(), out)?)
}

#[tokio::main]
async fn main() -> ExitCode {
    let is_closed_pipe = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match run(&mut io::stdout()).await {
        Err(error) if !error.downcast_ref().is_some_and(is_closed_pipe) => {
            eprintln!("memoize: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn every_request_is_accounted_for() {
        let log = "a\nb\nc\nd\n".repeat(TASKS);
        let trace = tidecache_sim::ReadOptions::default().read(log.as_bytes()).unwrap();
        let replay = Replay::run(trace, 4, Policy::default()).await;
        let stats = replay.cache.stats();
        assert_eq!((stats.loads, replay.backend.queries.load(Relaxed)), (4, 4));
        assert!(stats.shared_loads > 0);
        assert_eq!(stats.hits + stats.loads + stats.shared_loads, 4 * TASKS as u64);
    }

    #[test]
    fn a_bad_argument_is_named() {
        for (words, expected) in [
            ("--capacity", "--capacity needs a value"),
            ("--capacity many", "--capacity \"many\""),
            ("--policy best", "choose one of arc, car"),
            ("--size 1", "unknown option \"--size\""),
            ("one.log two.log", "\"two.log\" is a second trace"),
        ] {
            let error = Arguments::parse(words.split(' ').map(OsString::from)).err().unwrap();
            assert!(error.contains(expected), "{error}");
        }
    }
}
