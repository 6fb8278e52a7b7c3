//! The command line.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use tidecache::Policy;
use tidecache_sim::{Format, ReadOptions};

use crate::capacity::Capacity;
use crate::output::Output;
use crate::simulate::Subject;

const EXAMPLES: &str = "\
Examples:
  tidecache-sim keys.txt.gz
  tidecache-sim log.csv --key-column key --policy lru,car --capacity 1200,5000
  tidecache-sim log.jsonl --key-column url --size-column bytes --capacity 64MiB,1GiB
  cut -d' ' -f7 access.log | tidecache-sim - --plot hits.svg";

/// Replays an access log against tidecache's policies, to show how large a cache should be and
/// which policy suits it.
#[derive(clap::Parser)]
#[command(version, after_help = EXAMPLES)]
pub struct Args {
    /// The log, plain or compressed with gzip, xz or zstd; - for standard input [default: a
    /// built-in workload]
    pub file: Option<PathBuf>,

    /// Policies to run, with commas between; the optimum always runs [default: all]
    #[arg(short, long, value_name = "NAMES", value_delimiter = ',', ignore_case = true)]
    #[arg(value_parser = subject_parser())]
    policy: Vec<Subject>,

    /// Capacities to try, such as 1200,50k or, with sizes, 64MiB [default: chosen from the log]
    #[arg(short, long, value_name = "SIZES", value_delimiter = ',')]
    capacity: Vec<Capacity>,

    /// Recommend the smallest capacity with this hit ratio [default: nine tenths of an unbounded
    /// cache's]
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    pub target: Option<f64>,

    /// How to print the results
    #[arg(short, long, value_enum, default_value_t, ignore_case = true)]
    pub output: Output,

    /// Also draw hit ratio against capacity
    #[arg(long, value_name = "FILE.svg", value_parser = parse_plot_path)]
    pub plot: Option<PathBuf>,

    /// Replays to run at once [default: one for each core]
    #[arg(short, long, value_name = "COUNT")]
    pub jobs: Option<NonZeroUsize>,

    /// Print each replay's speed on standard error
    #[arg(long)]
    pub timing: bool,

    #[command(flatten)]
    pub input: Input,
}

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Input options")]
pub struct Input {
    /// The key's column, by name or by position from 1; in JSON Lines, a field or dotted path
    #[arg(short, long, value_name = "COLUMN")]
    key_column: Option<String>,

    /// The size's column; implies --weighted
    #[arg(short, long, value_name = "COLUMN")]
    size_column: Option<String>,

    /// Use sizes as weights, so that capacity is a total size and not a number of entries
    #[arg(short, long)]
    weighted: bool,

    /// lines, csv, tsv, jsonl, arc, time-key-size, u32be or oracleGeneral [default: detected]
    #[arg(short, long)]
    format: Option<Format>,

    /// The character between fields, or tab or space [default: detected]
    #[arg(short, long, value_name = "CHARACTER", value_parser = parse_delimiter)]
    delimiter: Option<u8>,

    /// The first row is a request
    #[arg(long)]
    no_header: bool,

    /// The text's encoding, such as shift_jis; UTF-8, UTF-16 and Western code pages need none
    #[arg(long, value_name = "LABEL")]
    encoding: Option<String>,
}

impl Args {
    /// The chosen policies, each once, then the optimum.
    pub fn subjects(&self) -> Vec<Subject> {
        let chosen = if self.policy.is_empty() { all_subjects() } else { self.policy.clone() };
        let mut subjects = Vec::new();
        for subject in chosen {
            if subject != Subject::Optimal && !subjects.contains(&subject) {
                subjects.push(subject);
            }
        }
        subjects.push(Subject::Optimal);
        subjects
    }

    /// The chosen capacities, each once, ascending.
    pub fn capacities(&self) -> Result<Vec<u64>> {
        let has_sizes = self.input.weighted || self.input.size_column.is_some();
        ensure!(
            has_sizes || !self.capacity.iter().any(|capacity| capacity.in_bytes),
            "a --capacity in bytes needs sizes: pass --size-column or --weighted"
        );
        let mut amounts: Vec<_> = self.capacity.iter().map(|capacity| capacity.amount).collect();
        amounts.sort_unstable();
        amounts.dedup();
        Ok(amounts)
    }
}

impl Input {
    pub fn is_given(&self) -> bool {
        *self != Self::default()
    }

    pub fn read_options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        options.key_column = self.key_column.clone();
        options.size_column = self.size_column.clone();
        options.weighted = self.weighted;
        options.format = self.format;
        options.delimiter = self.delimiter;
        options.no_header = self.no_header;
        options.encoding = self.encoding.clone();
        options
    }
}

fn all_subjects() -> Vec<Subject> {
    Policy::ALL.iter().copied().map(Subject::Policy).chain([Subject::Optimal]).collect()
}

fn subject_parser() -> impl TypedValueParser<Value = Subject> {
    let names = all_subjects().into_iter().map(|subject| subject.to_string());
    // Of the names let through, only the optimum's is not a policy's.
    PossibleValuesParser::new(names)
        .map(|name| name.parse().map_or(Subject::Optimal, Subject::Policy))
}

fn parse_percent(text: &str) -> Result<f64> {
    match text.trim_end_matches('%').parse() {
        Ok(percent) if (0.0..=100.0).contains(&percent) => Ok(percent),
        _ => bail!("expected a percentage from 0 to 100"),
    }
}

/// Insisting on the extension also keeps `--plot log.csv` from overwriting the log.
fn parse_plot_path(text: &str) -> Result<PathBuf> {
    ensure!(text.to_lowercase().ends_with(".svg"), "the plot is SVG, so its name must end in .svg");
    Ok(text.into())
}

fn parse_delimiter(text: &str) -> Result<u8> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => bail!("expected tab, space, or one ASCII character other than a quote or line end"),
    }
}
