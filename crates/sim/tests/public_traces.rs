//! The readers against the published counts of the public traces.

mod common;

use tidecache_sim::{ReadOptions, read_trace};

#[test]
fn each_trace_is_read_without_options() {
    let Some(folder) = common::public_traces() else { return };
    for (file, requests, keys) in [
        ("OLTP.lis.zst", 914_145, 186_880),
        ("P3.lis.zst", 3_912_296, 762_543),
        ("web07.trace.xz", 76_118, 20_484),
        ("orm-busy.trace.xz", 5_000_000, 76_349),
        ("w106.trace.xz", 5_292_456, 275_171),
        ("gli.trace.gz", 6_015, 2_529),
        ("multi2.trace.gz", 26_311, 5_684),
        ("sprite.trace.gz", 133_996, 7_075),
        ("request.trace.xz", 66_987, 36_815),
    ] {
        let trace = read_trace(folder.join(file)).unwrap();
        assert_eq!((trace.keys().len(), trace.distinct_keys()), (requests, keys), "{file}");
    }
}

#[test]
fn the_two_samples_hold_the_same_requests() {
    let Some(folder) = common::public_traces() else { return };
    let mut options = ReadOptions::default();
    options.key_column = Some("lbn".into());
    let table = options.read_file(folder.join("sample.csv")).unwrap();
    assert_eq!((table.keys().len(), table.distinct_keys()), (2_000, 813));

    // As a stream, so that the file's name gives no hint.
    let file = std::fs::File::open(folder.join("sample.oracleGeneral.bin")).unwrap();
    assert_eq!(ReadOptions::default().read(file).unwrap().keys(), table.keys());
}
