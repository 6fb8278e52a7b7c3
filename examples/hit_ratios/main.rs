//! Prints hit ratios on the public traces as a Markdown table, or checks them against the targets.

mod rows;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;

use rows::{ADAPTIVE_LAG, CORES, MIRROR_COST, Route, Row, mean, read_rows};
use tidecache::Policy;

const USAGE: &str = "usage: hit_ratios [--seeds N] [--mirrored] [--get-with] [--check] [POLICY...]
TIDECACHE_TRACES names the folder of traces and expected.tsv. With no policy, all are run.
--check tests the policies' targets on every route instead, and fails if one is missed.";

/// The least mean hit ratios, in percent.
const ADAPTIVE_MEAN: f64 = 63.3;
const DEFAULT_MEAN: f64 = 62.7;
const DUAL_MEAN: f64 = 59.5;
/// The points by which a sharded ARC or CAR may differ from the reference mean.
const SHARDING_COST: f64 = 1.0;

struct Args {
    policies: Vec<Policy>,
    route: Route,
    seeds: u64,
    check: bool,
}

fn parse_args() -> Result<Args, Box<dyn Error>> {
    let mut args = Args { policies: Vec::new(), route: Route::default(), seeds: 3, check: false };
    let mut words = std::env::args().skip(1);
    while let Some(word) = words.next() {
        match word.as_str() {
            "--mirrored" => args.route.mirrored = true,
            "--get-with" => args.route.loading = true,
            "--check" => args.check = true,
            "--seeds" => {
                let seeds =
                    words.next().and_then(|word| word.parse().ok()).filter(|&seeds| seeds > 0);
                args.seeds = seeds.ok_or("--seeds takes a number from 1 up")?;
            }
            flag if flag.starts_with('-') => return Err(USAGE.into()),
            name => args.policies.push(name.parse()?),
        }
    }
    if args.policies.is_empty() {
        args.policies = Policy::ALL.to_vec();
    }
    Ok(args)
}

fn column(rows: &[Row], policy: Policy, route: Route, seeds: u64) -> Vec<f64> {
    rows.iter().map(|row| row.through_cache(policy, route, seeds)).collect()
}

fn print_table(rows: &[Row], args: &Args) {
    let measure =
        |&policy: &Policy| (policy.to_string(), column(rows, policy, args.route, args.seeds));
    let mut columns: Vec<(String, Vec<f64>)> = args.policies.iter().map(measure).collect();
    columns.push(("best peer".to_owned(), rows.iter().map(Row::best_peer).collect()));
    for name in ["quick_cache", "moka", "optimal"] {
        columns.push((name.to_owned(), rows.iter().map(|row| row.reference(name)).collect()));
    }
    let line = |start: &str, cell: &dyn Fn(&str, &[f64]) -> String| {
        let cells: Vec<_> = columns.iter().map(|(name, values)| cell(name, values)).collect();
        println!("| {start} | {} |", cells.join(" | "));
    };
    line("trace | capacity", &|name, _| name.to_owned());
    line("--- | --:", &|_, _| "--:".to_owned());
    for (index, row) in rows.iter().enumerate() {
        line(&format!("{} | {}", row.name, row.capacity), &|_, values| {
            format!("{:.1}", values[index])
        });
    }
    line("mean |", &|_, values| format!("{:.2}", mean(values.iter().copied())));
}

/// Prints each figure beside its target, and remembers whether any was missed.
#[derive(Default)]
struct Verdict {
    missed: bool,
}

impl Verdict {
    fn at_least(&mut self, what: String, figure: f64, target: f64) {
        self.note(figure >= target, format!("{what}: {figure:.2}, at least {target}"));
    }

    fn at_most(&mut self, what: String, figure: f64, target: f64) {
        self.note(figure <= target, format!("{what}: {figure:.2}, at most {target}"));
    }

    fn note(&mut self, met: bool, line: String) {
        println!("{} {line}", if met { "ok    " } else { "MISSED" });
        self.missed |= !met;
    }

    fn check_policy(&mut self, rows: &[Row], policy: Policy, seeds: u64) {
        if let Some(&(_, tolerance)) = CORES.iter().find(|core| core.0 == policy) {
            let gaps =
                rows.iter().map(|row| (row.through_core(policy) - row.reference(policy)).abs());
            self.at_most(
                format!("{policy} core, widest gap to the reference"),
                gaps.fold(0.0, f64::max),
                tolerance,
            );
        }
        let plain = self.check_route(rows, policy, "get and insert", Route::default(), seeds);
        if matches!(policy, Policy::Arc | Policy::Car | Policy::Dual | Policy::Adaptive) {
            self.check_route(
                rows,
                policy,
                "get_with",
                Route { loading: true, mirrored: false },
                seeds,
            );
        }
        let mirrored = mean(column(rows, policy, Route { loading: false, mirrored: true }, seeds));
        self.at_most(format!("{policy}, cost of the mirror"), plain - mirrored, MIRROR_COST);
    }

    /// Returns the mean.
    fn check_route(
        &mut self,
        rows: &[Row],
        policy: Policy,
        name: &str,
        route: Route,
        seeds: u64,
    ) -> f64 {
        let ratios = column(rows, policy, route, seeds);
        let figure = mean(ratios.iter().copied());
        let what = |aspect: &str| format!("{policy}, {name}, {aspect}");
        match policy {
            Policy::Arc | Policy::Car => {
                let gap = figure - mean(rows.iter().map(|row| row.reference(policy)));
                self.at_most(what("gap to the reference mean"), gap.abs(), SHARDING_COST);
            }
            Policy::Dual => self.at_least(what("mean"), figure, DUAL_MEAN),
            Policy::Adaptive => {
                self.at_least(what("mean"), figure, ADAPTIVE_MEAN);
                let lags = rows.iter().zip(ratios).map(|(row, ratio)| row.best_peer() - ratio);
                self.at_most(
                    what("furthest behind the best peer"),
                    lags.fold(0.0, f64::max),
                    ADAPTIVE_LAG,
                );
            }
            _ => {}
        }
        if policy == Policy::default() {
            self.at_least(what("mean as the default"), figure, DEFAULT_MEAN);
        }
        figure
    }
}

fn run() -> Result<(), Box<dyn Error>> {
    let args = parse_args()?;
    let folder = PathBuf::from(std::env::var_os("TIDECACHE_TRACES").ok_or(USAGE)?);
    let rows = read_rows(&folder, |_| true)?;
    if !args.check {
        print_table(&rows, &args);
        return Ok(());
    }
    let mut verdict = Verdict::default();
    args.policies.iter().for_each(|&policy| verdict.check_policy(&rows, policy, args.seeds));
    if verdict.missed { Err("a target was missed".into()) } else { Ok(()) }
}

fn main() -> ExitCode {
    let Err(error) = run() else { return ExitCode::SUCCESS };
    eprintln!("{error}");
    ExitCode::FAILURE
}
