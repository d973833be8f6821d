//! Whole files in, tables and notices out.

mod listings;
mod mrt;

use super::fuzz::load_with;
use super::samples::{LISTINGS, SAMPLES};
use super::*;
use crate::testing::input;

fn load(text: &str) -> Result<(Vec<String>, String)> {
    load_with(text.as_bytes(), &ReadOptions::default())
}

fn table(text: &str) -> Vec<String> {
    load(text).unwrap().0
}

#[test]
fn default_takes_the_family_of_its_file() {
    assert_eq!(table("default a\n1::/16 b"), ["::/0 a", "1::/16 b"]);
    assert_eq!(table("default a\n5.* b"), ["* a", "5.* b"]);
    assert_eq!(table("default a"), ["0.0.0.0/0 a", "::/0 a"]);
    let (routes, notices) = load("500.* b\n1::/16 b\ndefault a").unwrap();
    assert_eq!(routes, ["0.0.0.0/0 a", "::/0 a", "1::/16 b", "500.* b"]);
    assert!(notices.starts_with("test:3: `default`") && notices.ends_with("both IPv4 and IPv6"));
}

#[test]
fn the_lowest_metric_wins_then_the_last_line_or_the_kernels_first() {
    let (routes, notices) = load("1.0.0.0/8 a\n1.2.0.0/8 b\n1.0.0.0/8 c metric 5").unwrap();
    assert_eq!(routes, ["1.0.0.0/8 b"]);
    assert!(notices.contains("test:2: cleared") && notices.contains("repeated prefixes: 2"));
    let listing = "1.0.0.0/8 dev a scope link\n1.0.0.0/8 dev b scope link";
    assert_eq!(table(listing), ["1.0.0.0/8 dev a"]);
}

#[test]
fn seeded_next_hops_do_not_depend_on_order_or_release() {
    let (routes, notices) = load("1.0.0.0/8\n2::/16\n3.*").unwrap();
    assert_eq!(routes, ["1.0.0.0/8 14", "2::/16 11", "3.* 7"]);
    assert_eq!(routes, table("2::/16\n1.0.0.0/8\n3.*"));
    assert!(notices.contains("16 seeded"));
}

#[test]
fn a_mistyped_ipv4_address_is_refused_unless_the_file_is_about_new_ip() {
    let error = load("1.0.0.0/8 a\ndefault via 192.168.1").unwrap_err().to_string();
    assert!(error.starts_with("test:2: an address is not IPv4"), "{error}");
    assert_eq!(load("53.300.* a\n10.0.0.256 b").unwrap().1, "");
}

#[test]
fn what_could_be_misread_is_refused() {
    for (text, cause) in [
        ("prefix,nexthop\n1.0.0.0/8,a#b", "`a#b` cannot name a next hop"),
        ("prefix,note,nexthop\n1.0.0.0/8,\"x\ny,a", "test:2: a quote is not closed"),
        ("1.0.0.0/8 nhid 3 proto bgp", "`nhid` hides the paths"),
        ("1.0.0.0,8\n2.0.0.0,16", "only host routes"),
    ] {
        assert!(load(text).unwrap_err().to_string().contains(cause), "{text}");
    }
}

#[test]
fn bad_lines_stop_the_reading_or_are_counted() {
    let text = "junk\n1.0.0.0/8 a\n\n2.0.0.0/8\n3.0.0.0/8 c\n\0\n";
    assert!(
        load(&text[5..]).unwrap_err().to_string().starts_with("test:3: line 3 has no next hop")
    );
    assert!(load(text).unwrap_err().to_string().starts_with("test:1: `junk`"));
    let lenient = ReadOptions { lenient: true, ..ReadOptions::default() };
    let (routes, notices) = load_with(text.as_bytes(), &lenient).unwrap();
    assert_eq!(routes, ["1.0.0.0/8 a", "3.0.0.0/8 c"]);
    assert!(notices.starts_with("skipped 3 bad lines, the first: test:1:"), "{notices}");
    assert!(load_with(b"junk\n", &lenient).is_err());
}

#[test]
fn each_format_is_recognised_however_it_was_saved_and_converts_to_ours() {
    for (text, expected) in SAMPLES {
        let windows = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
        for saved in [
            text.as_bytes().into(),
            windows.as_bytes().into(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>(),
        ] {
            assert_eq!(load_with(&saved, &ReadOptions::default()).unwrap().0, *expected, "{text}");
        }
        assert_eq!(table(&expected.join("\n")), *expected);
    }
}

#[test]
fn one_peer_can_be_chosen_by_address_or_number() {
    let of_peer = |peer: &str| {
        let options = ReadOptions { peer: Some(peer.into()), ..ReadOptions::default() };
        load_with(SAMPLES[3].0.as_bytes(), &options)
    };
    for peer in ["198.18.0.1", "64500", "AS64500"] {
        assert_eq!(of_peer(peer).unwrap().0, ["1.0.0.0/8 198.18.0.1"]);
    }
    assert!(of_peer("7").unwrap_err().to_string().contains("198.18.0.2 (AS64501)"));
}
