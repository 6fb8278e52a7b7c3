//! The report as a table, JSON or CSV.

use anyhow::Result;

use crate::capacity::grouped;
use crate::recommend::Recommendation;
use crate::report::{Outcome, Report};
use crate::simulate::{Run, Subject};

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Output {
    #[default]
    Table,
    Json,
    Csv,
}

impl Output {
    pub fn render(self, report: &Report) -> Result<String> {
        let text = match self {
            Self::Table => for_people(report),
            Self::Json => serde_json::to_string_pretty(report)?,
            Self::Csv => csv(report),
        };
        Ok(text + "\n")
    }
}

pub fn timings(runs: &[Run], requests: usize) -> String {
    let line = |Run { subject, capacity, elapsed, .. }: &Run| {
        let seconds = elapsed.as_secs_f64();
        let millions = requests as f64 / seconds / 1e6;
        format!("{subject} at {capacity}: {seconds:.2} s, {millions:.1} million requests a second")
    };
    runs.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Holds only policy names and numbers, so nothing needs quoting.
fn csv(report: &Report) -> String {
    let mut text = String::from("policy,capacity,hits,misses,hit_ratio");
    if report.weighted {
        text += ",byte_hit_ratio";
    }
    for Outcome { policy, capacity, hits, misses, hit_ratio, byte_hit_ratio } in &report.results {
        text += &format!("\n{policy},{capacity},{hits},{misses},{hit_ratio:.2}");
        if report.weighted {
            text += &byte_hit_ratio.map_or(",".into(), |ratio| format!(",{ratio:.2}"));
        }
    }
    text
}

fn for_people(report: &Report) -> String {
    let Report { source, read_as, unbounded_hit_ratio, .. } = report;
    let (requests, keys) = (grouped(report.requests, ','), grouped(report.distinct_keys, ','));
    let mut paragraphs = vec![
        format!(
            "{source} ({read_as})\n\
             {requests} requests over {keys} keys; an unbounded cache hits {unbounded_hit_ratio:.2}%"
        ),
        table(report, "Hit ratio", |outcome| Some(outcome.hit_ratio)),
    ];
    if report.weighted {
        paragraphs.push("With sizes, optimal is an upper bound that may be out of reach.".into());
        if report.results.iter().any(|outcome| outcome.byte_hit_ratio.is_some()) {
            paragraphs.push(table(report, "Byte hit ratio", |outcome| outcome.byte_hit_ratio));
        }
    }
    paragraphs.push(advice(report));
    paragraphs.join("\n\n")
}

fn table(report: &Report, title: &str, ratio: impl Fn(&Outcome) -> Option<f64>) -> String {
    let capacities = report.capacities().into_iter().map(|capacity| grouped(capacity, ','));
    let mut rows = vec![("policy".to_owned(), capacities.collect::<Vec<_>>())];
    rows.extend(report.series().filter_map(|series| {
        let cells = series.iter().map(|outcome| ratio(outcome).map(|ratio| format!("{ratio:.2}")));
        Some((series[0].policy.to_string(), cells.collect::<Option<_>>()?))
    }));

    let name_width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    let width =
        |column: usize| rows.iter().map(|(_, cells)| cells[column].len()).max().unwrap_or(0);
    let mut text = format!("{title} in percent, by capacity in {}", report.capacity_unit());
    for (name, cells) in &rows {
        text += &format!("\n{name:name_width$}");
        for (column, cell) in cells.iter().enumerate() {
            text += &format!("  {cell:>0$}", width(column));
        }
    }
    text
}

fn advice(report: &Report) -> String {
    let Some(Recommendation {
        outcome: Outcome { policy: Subject::Policy(policy), capacity, hit_ratio, .. },
        target_hit_ratio: target,
        meets_target,
    }) = report.recommendation
    else {
        let reason = if report.requests == report.distinct_keys {
            "no key repeats, so no cache helps. If lines hold more than the key, pass --key-column"
        } else {
            "no policy had a hit. Try another --policy or a larger --capacity"
        };
        return format!("No recommendation: {reason}.");
    };
    let reason = if meets_target {
        format!("It is the smallest capacity tried that reaches the target of {target:.2}%.")
    } else if target > report.unbounded_hit_ratio {
        format!("It is the best tried. No cache reaches the target of {target:.2}% on this log.")
    } else {
        format!("It is the best tried. The target of {target:.2}% needs a larger --capacity.")
    };
    let weigher = if report.weighted { ".weigher(size_of_entry)" } else { "" };
    format!(
        "Recommendation: {policy} at capacity {}, which hits {hit_ratio:.2}%.\n{reason}\n\n    \
         Cache::builder().max_capacity({}){weigher}.policy(Policy::{policy:?}).build()",
        grouped(capacity, ','),
        grouped(capacity, '_'),
    )
}
