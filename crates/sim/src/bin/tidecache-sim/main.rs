//! `tidecache-sim`: how large a cache, and which policy, for a given access log.

mod args;
mod capacity;
mod optimal;
mod output;
mod plot;
mod recommend;
mod replay;
mod report;
mod simulate;

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use indicatif::ProgressBar;
use tidecache_sim::Trace;

use args::Args;
use report::Report;

/// Time between frames of the spinner: smooth, and no work to speak of.
const SPINNER_TICK: Duration = Duration::from_millis(100);

fn main() -> ExitCode {
    match run(&Args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            note(&format!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run(args: &Args) -> Result<()> {
    let mut capacities = args.capacities()?;
    let (source, trace) = load(args)?;
    if capacities.is_empty() {
        capacities = capacity::choose(&trace);
    }
    let runs = simulate::run_all(&trace, &args.subjects(), &capacities, args.jobs);
    if args.timing {
        note(&output::timings(&runs, trace.keys().len()));
    }
    let report = Report::new(source, &trace, &runs, args.target);

    // Neither output's failure costs the other.
    let plotted = args.plot.as_deref().map_or(Ok(()), |path| plot::write(&report, path));
    let mut stdout = io::stdout().lock();
    match stdout.write_all(args.output.render(&report)?.as_bytes()).and_then(|()| stdout.flush()) {
        // Whoever closed the pipe has all they wanted.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => plotted,
        printed => printed.context("cannot write the results").and(plotted),
    }
}

/// The trace, and a name for where it came from.
fn load(args: &Args) -> Result<(String, Trace)> {
    let options = args.input.read_options();
    let stdin = io::stdin();
    match &args.file {
        Some(path) if path.as_os_str() != "-" => {
            let spinner = ProgressBar::new_spinner().with_message("reading");
            spinner.enable_steady_tick(SPINNER_TICK);
            let trace = options.read_file(path);
            spinner.finish_and_clear();
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            Ok((name.replace(char::is_control, " "), trace?))
        }
        // An inherited pipe may never close, so standard input is read only when asked for.
        None if !args.input.is_given() => {
            note("No file given: using the built-in workload. Pass - to read standard input.");
            Ok(("built-in workload".into(), Trace::built_in()))
        }
        file => {
            ensure!(
                file.is_some() || !stdin.is_terminal(),
                "the input options need a file to read"
            );
            Ok(("standard input".into(), options.read(stdin.lock()).context("standard input")?))
        }
    }
}

/// Unlike `eprintln!`, survives a closed standard error.
fn note(message: &str) {
    let _ = writeln!(io::stderr(), "{message}");
}
