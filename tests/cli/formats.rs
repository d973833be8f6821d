//! Route files as people have them.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::{Scratch, real_data};

/// By folder: each file's IPv4 and IPv6 routes, as its source counts them.
const COUNTS: &[(&str, u64, u64)] = &[
    ("tables/ris-as4777-20100701-v4-nexthops.txt.gz", 323_485, 0),
    ("tables/pch-as3856-20151023-v4-nexthops.txt.gz", 577_703, 0),
    ("tables/pyasn-ipasn6_20151101.dat.gz", 606_138, 27_693),
    ("mrt/bview.20020722.2337.gz", 112_988, 0),
    ("mrt/updates.et-header.2015.gz", 577_703, 0),
    ("route-formats/bgpdump-m-rib-v4.txt", 18, 0),
    ("route-formats/bgpdump-m-rib-v6.txt", 0, 24),
    ("route-formats/bgpdump-m-table-dump-v1.txt", 500, 0),
    ("route-formats/bgpdump-m-rib-addpath.txt", 31, 0),
    ("route-formats/caida-rv2-20240406-excerpt.pfx2as", 2085, 0),
    ("route-formats/pyasn-ipasn-20151101-excerpt.dat", 2020, 92),
    ("route-formats/dpdk-test-fib-v4.txt", 1925, 0),
    ("route-formats/l3fwd-lpm_default_v4.cfg", 16, 0),
    ("route-formats/l3fwd-lpm_default_v6.cfg", 0, 16),
    ("route-formats/ip-route-centos7.txt", 4, 0),
    ("route-formats/ip-route-ubuntu1804.txt", 4, 0),
];

fn files_in(folder: &str) -> impl Iterator<Item = String> {
    let entries = std::fs::read_dir(real_data(folder)).unwrap();
    entries.map(|entry| entry.unwrap().path().display().to_string())
}

#[test]
#[ignore = "needs FIBLINE_TEST_DATA"]
fn real_files_load_with_their_counts_and_convert_without_loss() {
    let scratch = Scratch::new();
    for &(file, ipv4, ipv6) in COUNTS {
        let stats =
            scratch.run(&format!("fibline table stats '{}' --json", real_data(file))).json();
        let count = |family: &str| stats["routes"][family].as_u64().unwrap_or(0);
        assert_eq!((count("ipv4"), count("ipv6")), (ipv4, ipv6), "{file}");
    }
    for file in files_in("route-formats").chain(files_in("mrt")) {
        let twice =
            format!("fibline table convert '{file}' > r; fibline table convert r | cmp - r");
        scratch.run(&twice).ok();
    }
    let [text, json] = ["txt", "json"].map(|kind| {
        let file = real_data(&format!("route-formats/ip-route-v4.{kind}"));
        scratch.run(&format!("fibline table convert '{file}'")).ok()
    });
    assert_eq!(text, json);
}

/// What bgpdump prints where it finds no next hop, as in some of BIRD's dumps. There only the
/// prefixes can be compared.
const NONE_FOUND: &str = "255.255.255.255";

/// bgpdump writes `::` for a single zero group too, which RFC 5952 forbids.
fn respelt(listing: &str) -> String {
    let words = listing.split_inclusive(['|', '/']).map(|word| {
        let (address, end) = word.split_at(word.len() - 1);
        address
            .parse::<std::net::Ipv6Addr>()
            .map_or(word.into(), |address| format!("{address}{end}"))
    });
    words.collect()
}

/// The next hops that each prefix is left with, from the lines of `bgpdump -m`.
fn final_paths(listing: &str) -> BTreeMap<&str, BTreeSet<&str>> {
    let mut peers: BTreeMap<&str, BTreeMap<(&str, &str), &str>> = BTreeMap::new();
    for fields in listing.lines().map(|line| line.split('|').collect::<Vec<_>>()) {
        let paths = peers.entry(fields[3]).or_default();
        let added = fields[0].ends_with("_AP");
        let path = || (fields[5], if added { fields[6] } else { "" });
        match fields[2] {
            "A" | "B" => _ = paths.insert(path(), fields[8 + usize::from(added)]),
            "W" => _ = paths.remove(&path()),
            _ if fields[5] == "6" && fields[6] != "6" => paths.clear(),
            _ => {}
        }
    }
    let mut all = BTreeMap::<_, BTreeSet<_>>::new();
    for ((prefix, _), hop) in peers.into_values().flatten() {
        all.entry(prefix).or_default().insert(hop);
    }
    all
}

#[test]
#[ignore = "needs FIBLINE_TEST_DATA and bgpdump"]
fn mrt_prefixes_and_next_hops_agree_with_bgpdump() {
    let scratch = Scratch::new();
    for file in files_in("mrt") {
        let listing = scratch.run(&format!("bgpdump -m '{file}' | tee listing")).ok();
        let listing = respelt(&listing);
        let ours = scratch.run(&format!("fibline table convert '{file}' | tee ours")).ok();
        let routes = ours.lines().filter(|line| !line.starts_with('#'));
        let mut theirs = final_paths(&listing);
        for route in routes.map(|line| line.split(' ').collect::<Vec<_>>()) {
            let hops = theirs.remove(route[0]).unwrap_or_default();
            let agrees = hops.contains(route[route.len() - 1]) || hops.contains(NONE_FOUND);
            assert!(agrees, "{file}: {route:?} {hops:?}");
        }
        assert!(theirs.is_empty(), "{file} lacks {:?}", theirs.first_key_value());
        let fields = if listing.contains(NONE_FOUND) { "1" } else { "1-" };
        let cut = format!("cut -d ' ' -f {fields}");
        scratch.run(&format!("fibline table convert listing | {cut} | cmp - <({cut} ours)")).ok();
    }
}

#[test]
#[ignore = "needs bzip2, xz and zstd"]
fn every_compression_is_read_in_several_members_and_a_cut_one_is_refused() {
    let scratch = Scratch::new();
    let plain = scratch.run("fibline table convert pcap/ipv4.routes").ok();
    for tool in ["gzip", "bzip2", "xz", "zstd"] {
        let members = format!(
            "(head -n 50 pcap/ipv4.routes | {tool}; tail -n +51 pcap/ipv4.routes | {tool}) > r"
        );
        assert_eq!(scratch.run(&format!("{members}; cat r | fibline table convert -")).ok(), plain);
        scratch.run("head -c -20 r > cut; fibline table convert cut --out o").fails(1, "cut");
        assert!(!scratch.path("o").exists());
    }
}

#[test]
fn endless_input_is_refused_under_a_memory_cap() {
    let scratch = Scratch::new();
    for (source, message) in
        [("tr '\\0' 1 < /dev/zero", "65536"), ("yes ''", "limit"), ("yes '# a comment'", "limit")]
    {
        let capped = format!(
            "set +o pipefail; {source} | gzip -1 | (ulimit -v 600000; fibline table stats -)"
        );
        scratch.run(&capped).fails(1, message);
    }
}

#[test]
fn lenient_reading_counts_what_it_skips_and_prints_no_control_character() {
    let scratch = Scratch::new();
    scratch.write("r", "10.0.0.0/8 a\n\x1b[2J/8 b\n11.0.0.0/33 c\n12.0.0.0/8 d\n");
    let ran = scratch.run("fibline table convert r --lenient");
    assert!(ran.err.contains("r:2") && !ran.err.contains('\x1b'), "{}", ran.err);
    assert!(ran.ok().ends_with("10.0.0.0/8 a\n12.0.0.0/8 d\n"));
}

/// Converts each file, and compares what is printed.
fn assert_read(cases: &[(&[u8], &str, &str)]) {
    let scratch = Scratch::new();
    for (file, flags, routes) in cases {
        scratch.write("r", file);
        assert_eq!(scratch.run(&format!("fibline table convert r {flags}")).ok().trim(), *routes);
    }
}

fn assert_refused(cases: &[(&[u8], &str)]) {
    let scratch = Scratch::new();
    for (file, message) in cases {
        scratch.write("r", file);
        scratch.run("fibline table convert r").fails(1, message);
    }
}

#[test]
fn a_table_aligned_by_spaces_is_read_by_the_positions_of_its_headings() {
    assert_read(&[
        (
            b"Source address  Network     Gateway   Iface  Metric\n\
              10.9.9.9        10.0.0.0/8  10.1.1.1  a          20\n\
              10.9.9.8        10.0.0.0/8  10.1.1.2  b          10\n",
            "",
            "10.0.0.0/8 via 10.1.1.2 dev b",
        ),
        (
            b"Network     Note       Gateway   Iface\n\
              10.0.0.0/8  two words            a\n",
            "",
            "10.0.0.0/8 dev a",
        ),
        (b"Network  Gateway  Iface\n1::/16 fe80::1 a\n", "", "1::/16 via fe80::1 dev a"),
    ]);
}

#[test]
fn rules_wide_characters_and_interface_metrics_are_read_as_on_screen() {
    assert_read(&[
        (b"| Prefix | Port | Metric |\n|---|---|--:|\n| 1::/16 | a | 5 |\n| 1::/16 | b | 9 |\n", "", "1::/16 a"),
        (b"Prefix  Port  Metric\n------  ----  ------\n1::/16  a          5\n1::/16  b          9\n", "", "1::/16 a"),
        ("Prefix  Site      Port  Metric\n1::/16  東京本社  a     7\n".as_bytes(), "", "1::/16 a"),
        (b"Prefix,Port,RouteMetric,InterfaceMetric\n::/0,a,0,25\n::/0,b,0,55\n", "", "::/0 a"),
        (b"Prefix;Port\n1::/16;3,0\n", "", "1::/16 3"),
        (b"Prefix,Port\n#2::/16,b\n1::/16,a\n", "", "1::/16 a"),
    ]);
}

#[test]
fn a_cell_that_has_two_readings_is_refused() {
    assert_refused(&[
        (b"Ticket,Prefix,Port\n#12,1::/16,a\n13,2::/16,b\n", "r:2: the `#` could start"),
        (b"Destination\tMetric\tPort\tNote\n::/0\t\t7\t4\n", "r:2: two tabs could be"),
        (b"Prefix,Gateway\n10.0.0.0/8,192.168.1.300\n", "r:2: the next hop 192.168.1.300 looks"),
        (b"A,10.1.0.0,16\n", "r:1: the number after the address"),
        (b"Network,Size,Port\n0.0.0.0/0,,a\n10.0.0.0,8,b\n", "only host routes"),
    ]);
}

#[test]
fn a_row_that_does_not_line_up_is_refused() {
    assert_refused(&[
        (
            b"Network     Gateway   Iface\n10.0.0.0/8  10.1.1.1  a\n            10.1.1.2  b\n",
            "r:3: the prefix is missing",
        ),
        (b"Network Gateway Iface\n10.1.1.2 b\n", "r:2: the row does not line up"),
        (b"Network\t\tGateway\t\tIface\n10.0.0.0/8\t10.1.1.1\ta\n", "r:2: `10.1.1.1` is under no"),
    ]);
}

#[test]
fn a_number_may_be_written_as_a_spreadsheet_saves_it() {
    assert_read(&[
        (b"prefix,hop,metric\n1::/16,a,9.0\n1::/16,b,1.0E+01\n", "", "1::/16 a"),
        (b"prefix;hop;metric\n1::/16;a;999,00\n1::/16;b;1 200\n", "", "1::/16 a"),
        (b"network,length,asn\n10.0.0.0,8.0,64500.0\n", "", "10.0.0.0/8 64500"),
        (b"first,last,hop\n\"167,772,160\",1.67772415E+08,a\n", "", "10.0.0.0/24 a"),
        (b"prefix,hop\n10.0.0.0/8,192.168.100.200\n", "", "10.0.0.0/8 192.168.100.200"),
        (b"prefix,hop\n53.17.*,53.0\n", "", "53.17.* 53.0"),
    ]);
    assert_refused(&[
        (b"prefix,hop,metric\n1::/16,a,1.200\n", "r:2: metric `1.200` could have thousands"),
        (b"prefix,hop,metric\n1::/16,a,1.5\n", "r:2: metric `1.5` is not a number"),
        (b"first,last,hop\n1.68E+08,1.69E+08,a\n", "r:2: `1.68E+08` may have been rounded"),
        (b"network,length,hop\n10.0.0.0,,a\n", "r:2: the length of 10.0.0.0 is missing"),
    ]);
}

#[test]
fn an_ambiguous_file_is_refused_and_the_flag_that_it_names_settles_it() {
    for (file, flag, routes) in [
        ("10.0.0.0/8 11.0.0.0/8", "--format fibline", "10.0.0.0/8 11.0.0.0/8"),
        ("10.0.0.8 10.0.0.15", "--format ranges", "10.0.0.8/29 0"),
        ("10.0.0.0/8 ; R1", "--columns prefix=1", "10.0.0.0/8 0"),
        ("10.0.0.0,8", "prefix=1,length=2", "10.0.0.0/8 0"),
        ("10.1.* a\n1::/16 b", "--format fibline", "1::/16 b\n10.1.* a"),
        ("10.0.0.0\t10.0.0.255\t24", "--columns first=1,last=2", "10.0.0.0/24 0"),
        ("BIRD 9.0 ready.\n1::/16 blackhole [s 1:00] * (1)", "--format bird", "blackhole 1::/16"),
    ] {
        assert_refused(&[(file.as_bytes(), "r:1: "), (file.as_bytes(), flag)]);
        let columns = if flag.starts_with("--") { "" } else { "--columns" };
        assert_read(&[(file.as_bytes(), &format!("--hops 1 {columns} {flag}"), routes)]);
    }
    assert_refused(&[
        (b"TABLE_DUMP3|1|B|10.1.1.1|1|1::/16|1|IGP|1::1|0|0||", "r:1: `TABLE_DUMP3` is not"),
        (b"prefix,note,hop\n1::/16,\"x,a\n2::/16,y\",b\n", "r:2: a quoted cell goes on"),
    ]);
}

#[test]
fn bytes_that_are_not_text_matter_only_where_they_are_read() {
    assert_read(&[
        (b"# caf\xe9\n10.0.0.0/8 a # \0\xff\n", "", "10.0.0.0/8 a"),
        (b"prefix,note,hop\n10.0.0.0/8,caf\xe9\0,a\n", "", "10.0.0.0/8 a"),
        (b"10.0.0.0,10.0.0.255,AS7 Caf\xe9\n", "", "10.0.0.0/24 AS7"),
    ]);
    assert_refused(&[
        (b"10.0.0.0/8 a\n11.0.0.0/8 caf\xe9\n", "r:2: this is not UTF-8 text; convert"),
        (b"prefix,hop\n10.0.0.0/8,caf\xe9\n", "r:2: this is not UTF-8 text; convert"),
        (b"1\0:\0:\0 \0a\0\n\0", "iconv -f UTF-16LE"),
    ]);
}
