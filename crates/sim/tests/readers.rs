//! Files as people save them, and what is said about those that cannot be read.

use tidecache_sim::{Format, ReadOptions};

/// What every well-formed input below holds: three keys, of which two repeat.
const KEYS: [u32; 5] = [0, 1, 0, 2, 1];

fn detect() -> ReadOptions {
    ReadOptions::default()
}

fn with(change: impl FnOnce(&mut ReadOptions)) -> ReadOptions {
    let mut options = detect();
    change(&mut options);
    options
}

fn column(name: &str) -> ReadOptions {
    with(|options| options.key_column = Some(name.into()))
}

#[track_caller]
fn assert_reads(options: &ReadOptions, input: impl AsRef<[u8]>) {
    let shown = input.as_ref().escape_ascii();
    match options.read(input.as_ref()) {
        Ok(trace) => assert_eq!(trace.keys(), KEYS, "{shown}"),
        Err(error) => panic!("{shown}: {error}"),
    }
}

#[track_caller]
fn assert_refuses(options: &ReadOptions, input: impl AsRef<[u8]>, phrases: &[&str]) {
    let message = options.read(input.as_ref()).expect_err("it was read").to_string();
    for phrase in phrases {
        assert!(message.contains(phrase), "{message:?} lacks {phrase:?}");
    }
}

#[test]
fn every_text_format_is_detected() {
    for text in [
        "a\nb\na\nc\nb",
        "a\n*\n\n b \na\r\nc\rb\n\x1a",
        "GET /a\nGET /b?x=1,2\nGET /a\n\"c\nGET /b?x=1,2\n",
        "{1-A}\n{1-B}\n{1-A}\n{1-C}\n{1-B}\n",
        "1\n01\n1\n1.0\n01\n",
        "Keys in May\n\nkey\na\nb\na\nc\nb\n",
        "a\nkey\na\nc\nkey\n",
        "a\x01a\na\x01b\na\x01a\na\x01c\na\x01b\n",
        "::1 GET 200\n1.1.1.1 GET 200\n::1 GET 200\n1.1.1.2 GET 200\n1.1.1.1 GET 200\n",
        "time key size\n1 a 1\n2 b 1\n3 a 1\n4 c 1\n5 b 1\n",
        "Key\na\nb\na\nc\nb\n",
        "7 2 0 0\n7 1 0 1\n9 0 0 2\n3 1 0 3\n8 1 0 4\n",
        "1 a 10\n2 b 20\n3 a 10\n4 c 5\n5 b 20\n",
        "t\tkey\n1\ta,x\n2\t\"b\" c\n3\ta,x\n4\tc\n5\t\"b\" c\n",
        "{\"key\":\"\\u00e9\"}\n{\"key\":7}\n{\"t\":1,\"Key\":\"é\"}\n{\"key\":[1]}\n{\"key\":\"7\"}\n",
    ] {
        assert_reads(&detect(), text);
    }
}

#[test]
fn tables_are_read_however_they_were_saved() {
    for text in [
        "\u{feff}user id,t\r\na,1\r\nb,2\r\na,3\r\nc,4\r\nb,5\r\n",
        "sep=;\nt; User_ID \n1,5;a\n2,5;b\n3,5;a\n4,5;c\n5,5;b\n",
        "Log, by user id,\n,,\nt,USERID,n\n1,a,\n2,b,\n,,\n3,a,\n4,c,\n5,b,\n",
        "user id\n\nt|user id\n1|a\n2|b\n3|a\n4|c\n5|b\n",
        "t,user id\n1, \"a,\n\"\"\"\n2,\"b\"\n3,\"a,\n\"\"\" \n4,\" b\"\n5,b\n",
        "t,user id\n1,a,\n2,b,\n\u{feff}t,user id\n3,a,\n4,c,\n5,b,\n",
        "t,user id,\n1,a\n2,b\n3,a\n4,c\n5,b\n",
        "Report, May\nuser id\na\nb\na\nc\nb\n",
        "user id\na\nb,c\na\nc\n\"b,c\"\n",
        "user id,t\n-,ms\na,1\nb,2\na,3\nTotal,4\nb,5\nTotal,15\n",
        "t  \"user id\"\n1  a\n2  b\n3  a\n4 c\n5  b\n",
    ] {
        assert_reads(&column("user id"), text);
    }
}

#[test]
fn a_position_works_with_or_without_a_header() {
    for top in ["", "when,what\n", "Title\n", "Title,\nwhen,what\n"] {
        assert_reads(&column("2"), format!("{top}1,a\n2,b\n3,a\n4,c\n5,b\n"));
    }
}

#[test]
fn a_web_server_log_is_a_table_of_words() {
    let line = |page| {
        format!("::1 - - [1/May/2025:10:00:00 +0000] \"GET /{page} HTTP/1.1\" 200 \"x (y, z)\"\n")
    };
    assert_reads(&column("6"), KEYS.map(line).concat());
}

#[test]
fn code_pages_keep_keys_apart() {
    assert_reads(&column("clé"), b"t;Cl\xe9\n1;\xe9\n2;\xe8\n3;\xe9\n4;e\n5;\xe8\n");
    assert_reads(
        &detect(),
        b"{\"k\":\"\xe9\"}\n{\"k\":\"\xe8\"}\n{\"k\":\"\xe9\"}\n{\"k\":1}\n{\"k\":\"\xe8\"}",
    );
    // Two programs have written to this one.
    assert_reads(&detect(), b"\xe9\nb\n\xc3\xa9\n\xe8\nb\n");
    // In Shift JIS, the second byte of this character is the delimiter.
    let japanese = with(|options| options.encoding = Some("shift_jis".into()));
    assert_reads(&japanese, b"t|key\n1|\x83|\n2|b\n3|\x83|\n4|c\n5|b\n");
}

#[test]
fn json_keys_may_be_nested_or_long() {
    let line = |last| format!("{{\"req\":{{\"id\":12345678901234567890123{last}}}}}\n");
    assert_reads(&column("req.id"), KEYS.map(line).concat());
}

#[test]
fn sizes_are_read_only_on_request() {
    let weighted = with(|options| options.weighted = true);
    for text in [
        "key;Size\na;512,0\nb;-\n",
        "1 a 512\n2 b 0\n",
        "{\"key\":1,\"size\":512.0}\n{\"key\":2,\"size\":\"1\"}\n",
    ] {
        assert_eq!(weighted.read(text.as_bytes()).unwrap().sizes(), Some(&[512, 1][..]), "{text}");
        assert_eq!(detect().read(text.as_bytes()).unwrap().sizes(), None);
    }
    assert_refuses(&weighted, "key;size\na;1.000\n", &["line 2", "\"1.000\""]);
    assert_refuses(&weighted, "key,t\na,1\n", &["--size-column"]);
    assert_refuses(&weighted, "a\nb\n", &["--weighted", "lines"]);
}

#[test]
fn doubt_names_the_flag_that_settles_it() {
    assert_refuses(&detect(), "id,url\n1,a\n", &["--key-column", "\"id\", \"url\""]);
    assert_refuses(&detect(), "{\"a\":1,\"b\":2}\n", &["--key-column", "\"a\", \"b\""]);
    assert_refuses(&detect(), "key,Key\n1,a\n", &["more than one", "--key-column"]);
    assert_refuses(&column("page"), "t,url\n1,a\n", &["\"page\"", "\"t\", \"url\""]);
    assert_refuses(&detect(), "1,a\n2,key\n3,a\n", &["no header", "--key-column"]);
    assert_refuses(&column("3"), "1,a\n2,b\n", &["no column 3", "1 to 2"]);

    let pairs = "u,a\nv,b\nu,a\nw,c\nv,b\n";
    assert_refuses(&detect(), pairs, &["--key-column", "--format lines"]);
    assert_reads(&with(|options| options.format = Some(Format::Lines)), pairs);

    let words = "u,a\nv,b\nw,A\nx,c\ny,b\n";
    assert_refuses(&column("2"), words, &["header", "--no-header"]);
    let mut headless = column("2");
    headless.no_header = true;
    assert_eq!(headless.read(words.as_bytes()).unwrap().keys(), [0, 1, 2, 3, 1]);
}

#[test]
fn damage_is_reported_with_its_position() {
    for (input, position, cause) in [
        (&b"key,t\na,1\nb"[..], "line 3", "1 of the table's 2 fields"),
        (b"key,t\na,1\nb,c,2\nd,3\n", "line 3", "3 fields"),
        (b"key,t\na,1\n,2\n", "line 3", "empty"),
        (b"t,key\n1,a\n2,\"b\n3,c\n", "line 3", "quote"),
        (b"t,key\n1,\"a\"\n2,\"b\n3,\"c\"\n", "line 3", "quote"),
        (b"{\"key\":1}\n{\"key\":", "line 2", "cut short"),
        (b"{\"key\":1}\n{\"key\":null}", "line 2", "null"),
        (b"{\"key\":1}\n{\"t\":2}", "line 2", "\"key\""),
        (b"1 1 0 0\n2 1", "line 2", "truncated"),
        (b"1 1 0 0\n2 x 0 0\n3 1 0 0\n", "line 2", "\"x\""),
        (b"first key\nsecond key\n\0\0\0\0\0\0\0\0\0\0\0", "line 3", "NUL"),
        (b"\0\0\0\x01\0\0\0\x02\0\0", "byte 8", "truncated"),
        (b"\xff\xfea\0\n\0b", "byte 6", "UTF-16"),
        (b"\xff\xfea\0\x00\xd8b\0", "byte 4", "UTF-16"),
    ] {
        assert_refuses(&detect(), input, &[position, cause]);
    }
}

#[test]
fn what_is_no_trace_is_named() {
    for empty in ["", "\u{feff}", "\n \n", "t,key\n"] {
        assert_refuses(&detect(), empty, &["no requests"]);
        assert_refuses(&column("key"), empty, &["no requests"]);
    }
    assert_refuses(&detect(), b"PK\x03\x04\0\0\0\0", &["zip"]);
    assert_refuses(&detect(), b"\xff\xfe\0\0a\0\0\0", &["UTF-32"]);
    assert_refuses(&detect(), "[{\"key\":1},{\"key\":2}]", &["one object per line"]);
    let mut rng = fastrand::Rng::with_seed(1);
    let noise: Vec<_> = (0..4800).map(|_| rng.u8(..)).collect();
    assert_refuses(&detect(), noise, &["no known format", "--format"]);
}

#[test]
fn limits_refuse_before_the_work_is_done() {
    assert_refuses(&detect(), "0 4000000000 0 0\n", &["line 1", "limit"]);
    assert_refuses(
        &detect(),
        "0 1000000 0 0\n".repeat(1001),
        &["line 1001", "1000000000 requests"],
    );
    assert_refuses(&detect(), format!("{} 2 0 0\n", u64::MAX), &["line 1", "2^64"]);

    let endless = detect().read(std::io::repeat(b'k')).unwrap_err().to_string();
    assert_eq!(endless, "line 1: over the limit of 1048576 bytes a line");
    assert_eq!(detect().read(&vec![b'k'; 1 << 20][..]).unwrap().keys(), [0]);
}
