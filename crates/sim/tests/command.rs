//! The command, run as a user runs it.

mod common;

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tidecache::Policy;

/// Ten laps of three keys. In two entries LRU never hits, and the optimum keeps two of them.
fn laps() -> String {
    format!("time,key,size\n{}", "1,a,100\n2,b,100\n3,c,200\n".repeat(10))
}

fn command(args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidecache-sim"));
    command.args(args.split_whitespace()).current_dir(env!("CARGO_TARGET_TMPDIR"));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn scratch_file(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name)
}

fn run(command: &mut Command, input: &str) -> Output {
    let mut child = command.spawn().unwrap();
    // A command that refuses its arguments exits without reading.
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    child.wait_with_output().unwrap()
}

#[track_caller]
fn printed(command: &mut Command, input: &str) -> String {
    let output = run(command, input);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn results(command: &mut Command, input: &str) -> Vec<Value> {
    let report: Value =
        serde_json::from_str(&printed(command.args(["-o", "json"]), input)).unwrap();
    report["results"].as_array().unwrap().clone()
}

#[test]
fn prints_a_table_and_a_recommendation() {
    let expected = r#"standard input (table, key column "key")
30 requests over 3 keys; an unbounded cache hits 90.00%

Hit ratio in percent, by capacity in entries
policy       2      3  1,000
lru       0.00  90.00  90.00
optimal  60.00  90.00  90.00

Recommendation: lru at capacity 3, which hits 90.00%.
It is the smallest capacity tried that reaches the target of 81.00%.

    Cache::builder().max_capacity(3).policy(Policy::Lru).build()
"#;
    let args = "--key-column key --policy LRU,lru --capacity 1k,3,2,3";
    assert_eq!(printed(&mut command(args), &laps()), expected);
}

#[test]
fn sizes_are_weights() {
    let csv = printed(
        &mut command("- -p lru --weighted -c 150,400B -o csv"),
        "key,size\na,100\nb,300\na,100\nb,300\n",
    );
    let expected = "policy,capacity,hits,misses,hit_ratio,byte_hit_ratio
lru,150,1,3,25.00,12.50
lru,400,2,2,50.00,50.00
optimal,150,1,3,25.00,
optimal,400,2,2,50.00,
";
    assert_eq!(csv, expected);
}

#[test]
fn with_only_a_log_every_policy_runs_and_none_beats_the_optimum() {
    let mut rng = fastrand::Rng::with_seed(1);
    let log: String = (0..3000).map(|_| format!("k{}\n", rng.u32(..20) * rng.u32(..20))).collect();
    let outcomes = results(&mut command("-"), &log);
    assert_eq!(outcomes, results(&mut command("- --jobs 1"), &log), "runs repeat");

    let series: Vec<_> = outcomes.chunk_by(|a, b| a["policy"] == b["policy"]).collect();
    let (optimum, policies) = series.split_last().unwrap();
    assert_eq!((policies.len(), optimum.len()), (Policy::ALL.len(), 8));
    for (outcome, best) in policies.iter().flat_map(|series| series.iter().zip(*optimum)) {
        assert!(outcome["hits"].as_u64().unwrap() <= best["hits"].as_u64().unwrap(), "{outcome}");
    }
}

#[test]
fn with_no_file_the_built_in_workload_runs() {
    let table = printed(&mut command("-p car -c 1000"), "");
    assert!(
        table.starts_with("built-in workload") && table.contains("300,000 requests"),
        "{table}"
    );
}

#[test]
fn the_plot_names_each_series_and_keeps_the_title_as_text() {
    fs::write(scratch_file("a&b.csv"), laps()).unwrap();
    for capacities in ["2", "1,2,18446744073709551615"] {
        printed(&mut command(&format!("a&b.csv -p lru,car -c {capacities} --plot laps.svg")), "");
        let svg = fs::read_to_string(scratch_file("laps.svg")).unwrap();
        for label in ["lru", "car", "optimal", "a&amp;b.csv: 30 requests"] {
            assert!(svg.lines().any(|line| line == label), "{label}");
        }
    }
}

#[test]
fn a_plot_that_cannot_be_written_does_not_cost_the_table() {
    let output = run(&mut command("- -p lru --plot absent/laps.svg"), &laps());
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stdout).contains("Recommendation"));
    assert!(String::from_utf8_lossy(&output.stderr).contains("absent/laps.svg"));
}

#[test]
fn a_refusal_names_its_cause_and_prints_no_result() {
    for (args, input, cause) in [
        ("-", laps() + "4,d", "line 32"),
        ("absent.csv", String::new(), "absent.csv"),
        ("- --policy lur", laps(), "lru"),
        ("- --capacity 10,000", laps(), "10k"),
        ("- --capacity 1MiB", laps(), "--size-column"),
        ("- --plot log.csv", laps(), ".svg"),
    ] {
        let output = run(&mut command(args), &input);
        assert!(!output.status.success() && output.stdout.is_empty(), "{args}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{args}: {output:?}");
    }
}

#[test]
fn a_closed_pipe_is_no_failure() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = run(command("-").stdout(writer), &laps());
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

/// Unoptimised, it leaves out the traces of millions of requests.
#[test]
fn reproduces_an_independent_implementation() {
    let Some(folder) = common::public_traces() else { return };
    let table = fs::read_to_string(folder.join("expected.tsv")).unwrap();
    let rows: Vec<Vec<_>> = table.lines().map(|line| line.split('\t').collect()).collect();
    let short = ["gli.trace.gz", "multi2.trace.gz", "sprite.trace.gz", "web07.trace.xz"];
    let long = ["OLTP.lis.zst", "P3.lis.zst", "orm-busy.trace.xz", "w106.trace.xz"];
    for file in short.iter().chain(long.iter().filter(|_| !cfg!(debug_assertions))) {
        let expected: Vec<_> =
            rows.iter().filter(|row| file.split('.').next() == Some(row[0])).collect();
        let capacities: Vec<_> = expected.iter().map(|row| row[1]).collect();
        let args = format!("-p lru -c {}", capacities.join(","));
        let outcomes =
            results(command(&args).arg(std::path::absolute(folder.join(file)).unwrap()), "");
        assert_eq!(outcomes.len(), 6, "{file}");
        for (outcome, row) in outcomes.iter().zip(expected.iter().cycle()) {
            let column = rows[0].iter().position(|&name| outcome["policy"] == name).unwrap();
            let error =
                outcome["hit_ratio"].as_f64().unwrap() - row[column].parse::<f64>().unwrap();
            assert!(error.abs() < 0.011, "{file}: {outcome} against {}", row[column]);
        }
    }
}
