//! What routers print, and what other lists of addresses look like.

use super::*;

#[test]
fn each_listing_gives_its_table() {
    for (text, expected) in LISTINGS {
        for saved in [text.to_string(), format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"))] {
            let (mut routes, notices) =
                load(&saved).unwrap_or_else(|error| panic!("{text}: {error}"));
            if notices.contains("seeded") {
                routes
                    .iter_mut()
                    .for_each(|line| line.replace_range(line.find(' ').unwrap().., " *"));
            }
            assert_eq!(routes, *expected, "{text}");
        }
    }
}

#[test]
fn other_formats_are_refused_by_name() {
    for (text, name) in [
        (
            "Codes: L - local, C - connected\nS  10.0.0.0/8 [1/0] via 10.1.1.1",
            "Cisco's `show ip route`",
        ),
        (
            "Prefix  Next Hop  Interface\n10.0.0.1/32  receive  Gi0",
            "test:2: this format is not read: it looks like Cisco's `show ip cef`",
        ),
        (
            "   Network   Next Hop   Metric LocPrf Weight Path\n*> 10.0.0.0/8 10.1.1.1 0 0 1 i",
            "`show ip bgp`",
        ),
        ("ipv6 route 1::/16 Null0", "static configuration"),
        ("protocol static {\n route 10.0.0.0/8 blackhole;\n}", "BIRD's static"),
        ("10.0.0.0/8  via 10.1.1.1 on a [p 10:00] * (100)", "BIRD 1"),
        ("inet6.0: 1 destinations, 1 routes (1 active)", "Junos"),
        ("ipv6-VRF:0, fib_index:0\n::/0", "VPP"),
        ("Internet:\nDestination Gateway Flags Netif Expire\n10.1 link#4 UCS en0", "BSD or macOS"),
        (
            "Network Destination Netmask Gateway Interface Metric\n0.0.0.0 0.0.0.0 10.0.0.1 10.0.0.2 5",
            "Windows",
        ),
        (
            "Iface\tDestination\tGateway \tFlags\tRefCnt\na\t00000000\t0100000A\t0003\t0",
            "/proc/net/route",
        ),
        ("U|A|1.000000|p|c|||1|10.0.0.1|10.0.0.0/8|10.0.0.1|1|1|||", "with -m"),
        ("W|1|10.0.0.1|1|10.0.0.0/8|||||||||", "bgpkit-parser"),
        ("rir|ZZ|ipv4|10.0.0.0|256|20200101|assigned", "delegation file"),
        ("{\"cidr\":\"10.0.0.0/8\"}\n", "this JSON is not read"),
        ("[{\"network\":\"10.0.0.0/8\"}]", "this JSON is not read"),
        ("10.0.0.0/8,ZZ,ZZ-A,Town,\n1::/16,ZZ,,,", "a table of 5 columns"),
        ("Dear all,\nplease see below", "--columns prefix=1"),
        ("BIRD 2.15 ready.\nK>* 10.0.0.0/8 [0/0] via 10.1.1.1, a, 00:00:01", "looks like both"),
        (
            "Destination Gateway Genmask Flags Metric Ref Use Iface\ndefault _gateway 0.0.0.0 UG 0 0 0 a",
            "with -n",
        ),
        ("prefix,gw,dev,metric\n10.0.0.0/8,10.1.1.1,a,\"2,000\"", "metric `2,000`"),
        (r#"[{"dst":"10.0.0.0/8","nhid":4}]"#, "`ip nexthop`"),
        ("10.0.0.0,10.0.0.255,7,A\n10.0.1.0,10.0.1.255,,B", "line 2 has no next hop"),
        ("10.0.0.0;10.0.0.255;64 50", "`64 50` cannot name a next hop"),
        ("10.0.0.0/8 ; two words", "may be a comment"),
    ] {
        let error = load(text).map(|loaded| loaded.0).unwrap_err().to_string();
        assert!(error.contains(name), "{text}: {error}");
    }
}

#[test]
fn an_ambiguous_reading_is_refused_with_the_flag_that_settles_it() {
    for (text, cause) in [
        ("10.0.0.0/8 255.0.0.0", "test:1: the next hop looks like a netmask"),
        ("10.0.0.0/8 via 0.255.255.255", "an inverse mask"),
        ("10.0.0.0/8 11.0.0.0/8", "looks like a prefix"),
        ("10.0.0.8 10.0.0.15", "the end of a range"),
        ("10.1.* b\n11.0.0.0/8 a", "test:1: an address is not IPv4"),
        ("10.0.0.1-10.0.0.9 a\n10.0.0.0-10.0.0.3 b", "test:2: the range overlaps that of line 1"),
        ("10.0.0.0 192.168.1.255", "could be a range"),
        ("10.0.1.0\t10.0.1.255\t24\t7\n10.0.4.0\t10.0.5.255\t23\t9", "is its length"),
        ("10.0.0.0/8 ; R1", "may be a comment"),
        (
            "network,country\n10.0.0.0/8,ZZ",
            "test:1: these columns are not used: `country`; if one is",
        ),
    ] {
        let error = load(text).unwrap_err().to_string();
        assert!(error.contains(cause) && error.contains("--"), "{text}: {error}");
    }
    assert!(load("11.0.0.0/8 a\n10.1.* b").unwrap().1.contains("test:2: an address is not IPv4"));
    assert_eq!(load("10.0.0.0/8 10.1.1.1\n10.0.0.9 10.1.1.1\n53.17.* via 53.1").unwrap().1, "");
    let notices = |table_has_newip| {
        let mut keys = KeyReader::new(input(b"10.0.0.1\n10.0.0.256\n10.1"), false).unwrap();
        while keys.next().unwrap().is_some() {}
        keys.notices(table_has_newip)
    };
    assert_eq!(notices(false), [format!("test:2 and 1 more: {STRAY_NEWIP}")]);
    assert!(notices(true).is_empty());
}

#[test]
fn any_table_is_read_by_naming_its_columns() {
    let with = |columns: &str, text: &str| {
        let options = ReadOptions { columns: Some(columns.into()), ..ReadOptions::default() };
        load_with(text.as_bytes(), &options).map(|loaded| loaded.0.join("; "))
    };
    for (columns, text, expected) in [
        ("prefix=1,next-hop=2", "10.0.0.0/8,ZZ,ZZ-A,Town,", "10.0.0.0/8 ZZ"),
        ("next-hop=Ziel Land", "A title\nnetwork;Ziel Land\n10.0.0.0/8;ZZ", "10.0.0.0/8 ZZ"),
        ("prefix=4,length=5,next-hop=2", "r|ZZ|ipv6|1::|32|x", "1::/32 ZZ"),
        (
            "first=von,last=bis,dev=3",
            "von bis wo\n10.0.0.1 10.0.0.2 a",
            "10.0.0.1/32 a; 10.0.0.2/32 a",
        ),
    ] {
        assert_eq!(with(columns, text).unwrap(), expected);
    }
    assert!(with("prefix=1,dev=3", "10.0.0.0/8,a").unwrap_err().to_string().ends_with("has 2"));
    let error = with("prefix=net", "a,b\n10.0.0.0/8,x").unwrap_err().to_string();
    assert_eq!(error, "test:1: no column is headed `net`");
}
