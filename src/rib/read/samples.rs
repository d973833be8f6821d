//! A small file of each format that is read, with the table that it stands for.

pub(super) const SAMPLES: &[(&str, &[&str])] = &[
    (
        "1.0.0.0/8 proto static\n\tnexthop dev a\n\tnexthop dev b\n\tnexthop dev c dead\n2.0.0.0/8 c",
        &["1.0.0.0/8 nexthop dev a nexthop dev b", "2.0.0.0/8 c"],
    ),
    (
        "9.0.0.0/8 via 1.0.0.1 table 7\ndefault dev a scope link\nthrow 2.0.0.0/8\n1.0.0.9 dev a\nlocal 1.0.0.9 dev a table local\n\
         default dev b metric 1024 pref medium\nmulticast ff00::/8 dev a table local\n1::/16 from 2::/16 dev a",
        &["0.0.0.0/0 dev a", "local 1.0.0.9/32", "throw 2.0.0.0/8", "::/0 dev b"],
    ),
    (
        r#"[{"dst":"default","via":{"host":"fe80::1","family":"inet6"},"dev":"a"},{"type":"blackhole","dst":"1.0.0.0/8"}]
           [{"dst":"default","pref":"low","nexthops":[{"dev":"a","weight":2},{"dev":"b","weight":1}]}]"#,
        &[
            "0.0.0.0/0 via fe80::1 dev a",
            "blackhole 1.0.0.0/8",
            "::/0 nexthop dev a weight 2 nexthop dev b",
        ],
    ),
    (
        "TABLE_DUMP2|1|B|198.18.0.1|64500|1.0.0.0/8|64500 1 2|IGP|198.18.0.1|0|0||NAG||\n\
         TABLE_DUMP2_AP|1|B|198.18.0.2|64501|1.0.0.0/8|9|64501 {1,2}|IGP|198.18.0.2|0|0||NAG||\n\
         BGP4MP|2|A|198.18.0.1|64500|2.0.0.0/8|64500|IGP|198.18.0.1|0|0||NAG||\nBGP4MP|2|W|198.18.0.1|64500|2.0.0.0/8\n\
         BGP4MP|2|A|198.18.0.3|64502|1.0.0.0/8|64502|IGP|198.18.0.3|0|0||NAG||\nBGP4MP|3|STATE|198.18.0.3|64502|6|1",
        &["1.0.0.0/8 198.18.0.2"],
    ),
    (
        "1.0.0.0\t24\t64500,64501\n1::\t16\t64500_64502",
        &["1.0.0.0/24 64500,64501", "1::/16 64500_64502"],
    ),
    ("; IP-ASN32-DAT file\n;\n1.0.0.0/24\t64500", &["1.0.0.0/24 64500"]),
    ("# rules\nR198.18.0.0/24 0\nR2001:0db8:0000::/48 1", &["198.18.0.0/24 0", "2001:db8::/48 1"]),
    ("A 1.0.0.0/8 a\nA 2.0.0.0/8 b\nW 1.0.0.0/8", &["2.0.0.0/8 b"]),
    (
        "1.0.0.0/8,1.2.3.4,eth0\n2.0.0.0/8,,eth1",
        &["1.0.0.0/8 via 1.2.3.4 dev eth0", "2.0.0.0/8 eth1"],
    ),
    (
        "Routes of the lab, 2026\n\nNote;Next Hop;Prefix\n\"a; b\";via 1.2.3.4 dev x;1.0.0.0/8\n;eth0;2.0.0.0/8;\n",
        &["1.0.0.0/8 via 1.2.3.4 dev x", "2.0.0.0/8 eth0"],
    ),
    (
        "network,cidr,name,nexthop,type\n1.0.0.0,8,Link #1,a,static # why\n2.0.0.0,16,\"#2\",,blackhole",
        &["1.0.0.0/8 a", "blackhole 2.0.0.0/16"],
    ),
    ("prefix next hop\n1.0.0.0/8 via 1.2.3.4\nprefix next hop\n", &["1.0.0.0/8 via 1.2.3.4"]),
    (
        "Kernel IP routing table\nDestination Gateway Genmask Flags Metric Ref Use Iface\n0.0.0.0 1.0.0.1 0.0.0.0 UG 9 0 0 a\n1.0.0.0 0.0.0.0 255.0.0.0 U 0 0 0 a",
        &["0.0.0.0/0 via 1.0.0.1 dev a", "1.0.0.0/8 dev a"],
    ),
];

/// What routers print, and other lists of addresses. A star stands for a seeded next hop.
pub(super) const LISTINGS: &[(&str, &[&str])] = &[
    (
        "10.0.0.0,10.0.2.255\n10.1.0.5,10.1.0.5",
        &["10.0.0.0/23 *", "10.0.2.0/24 *", "10.1.0.5/32 *"],
    ),
    (
        "10.0.0.0,10.0.0.255,64496,A Name\n1::,1::ffff,64497,B",
        &["10.0.0.0/24 64496", "1::/112 64497"],
    ),
    (
        "10.0.0.3-10.0.0.5 a\n10.0.1.0 - 10.0.1.1 b-1",
        &["10.0.0.3/32 a", "10.0.0.4/31 a", "10.0.1.0/31 b-1"],
    ),
    ("\"0\",\"16777215\",\"-\"\n\"16777216\",\"16777727\",\"AS1 One\"", &["1.0.0.0/23 AS1"]),
    (
        "::-ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff a\n0.0.0.0-255.255.255.255 b",
        &["0.0.0.0/0 b", "::/0 a"],
    ),
    ("start_ip,end_ip,name,asn\n10.0.0.0,10.0.0.7,\"a, b\",7", &["10.0.0.0/29 7"]),
    (
        "0.0.0.0 128.0.0.0 a\n224.0.0.0 240.0.0.0 b\n10.1.0.0 0.0.255.255 c",
        &["0.0.0.0/1 a", "10.1.0.0/16 c", "224.0.0.0/4 b"],
    ),
    (
        "network,autonomous_system_number,autonomous_system_organization\n10.0.0.0/8,7,\"X, Y\"",
        &["10.0.0.0/8 7"],
    ),
    (
        "network,geoname_id,registered_country_geoname_id\n1.0.0.0/8,5,6\n2.0.0.0/8,,7\n3.0.0.0/8,,",
        &["1.0.0.0/8 5", "2.0.0.0/8 7"],
    ),
    ("1:: fe80::ff", &["1::/128 fe80::ff"]),
    ("me@box:~$ ip route\n1.0.0.0/8 dev a\nroot@box:/tmp# ", &["1.0.0.0/8 dev a"]),
    ("prefix, note, nexthop\n10.0.0.0/8, \"x,\ny\", a", &["10.0.0.0/8 a"]),
    (
        "#TYPE x\n\"ifIndex\",\"DestinationPrefix\",\"NextHop\",\"RouteMetric\",\"InterfaceAlias\"\n\
         \"1\",\"::/0\",\"::\",\"9\",\"A\"\n\"1\",\"::/0\",\"fe80::1\",\"10\",\"B\"",
        &["::/0 dev A"],
    ),
    (
        "10.1.0.0/16 Null0\n10.2.0.0/16 reject\n10.3.0.0/16 discard\n10.4.0.0/16 drop\n10.5.0.0/16 dev Null0",
        &[
            "blackhole 10.1.0.0/16",
            "unreachable 10.2.0.0/16",
            "blackhole 10.3.0.0/16",
            "blackhole 10.4.0.0/16",
            "10.5.0.0/16 dev Null0",
        ],
    ),
    (
        "Kernel IP routing table\nDestination Gateway Genmask Flags MSS Window irtt Iface\n\
         default 10.0.0.1 0.0.0.0 UG 0 0 0 a\n0.0.0.0 10.0.1.1 0.0.0.0 UG 0 0 0 b\n\
         10.1.0.0 0.0.0.0 255.255.0.0 U 0 0 0 *\n10.2.0.0 - 255.255.0.0 ! - - - -\n\
         Kernel IPv6 routing table\nDestination Next Hop Flag Met Ref Use If\n\
         1::/16 fe80::1 UG 5 1 0 a\n1::/16 fe80::2 UG 5 1 0 b\n2::1/128 [::] Un 0 1 0 a\n[::]/0 [::] !n -1 1 0 lo",
        &[
            "0.0.0.0/0 via 10.0.0.1 dev a",
            "blackhole 10.1.0.0/16",
            "unreachable 10.2.0.0/16",
            "1::/16 nexthop via fe80::1 dev a nexthop via fe80::2 dev b",
            "local 2::1/128",
        ],
    ),
    (
        "1.0.0.0/8 proto 4 \\\tnexthop dev a weight 1 \\\tnexthop dev b weight 3\n6 2.0.0.0/8 \n7 3.0.0.1 \n\
         4.0.0.0/8 dev a dead linkdown\n4.0.0.0/8 dev b metric 9\n\
         default via fe80::1 dev a metric 5 pref medium\ndefault via fe80::2 dev a metric 5 pref high",
        &[
            "1.0.0.0/8 nexthop dev a nexthop dev b weight 3",
            "blackhole 2.0.0.0/8",
            "unreachable 3.0.0.1/32",
            "4.0.0.0/8 dev b",
            "::/0 via fe80::2 dev a",
        ],
    ),
    (
        "default nhid 3\nunicast 2.0.0.0/8 nhid 4 proto boot\n\tnh_info id 4 dev c scope link\n\
         id 1 via fe80::1 dev a scope link\nid 2 dev b\nid 3 group 1/2,5",
        &["0.0.0.0/0 nexthop via fe80::1 dev a nexthop dev b weight 5", "2.0.0.0/8 dev c"],
    ),
    (
        r#"[{"dst":"1.0.0.0/8","nhid":2},{"type":"6","dst":"2.0.0.0/8"}] [{"id":1,"dev":"a"},{"id":2,"group":[{"id":1}]}]"#,
        &["1.0.0.0/8 dev a", "blackhole 2.0.0.0/8"],
    ),
    (
        "r1# show ip route\nCodes: K - kernel route, C - connected,\n       > - selected route, * - FIB route\n\n\
         O   1.0.0.0/8 [110/20] via 10.0.0.9, c, weight 1, 00:00:01\n\
         B>  1.0.0.0/8 [20/0] via 9.9.9.9 (recursive), weight 1, 00:00:01\n  *    via 10.0.0.1, a onlink, weight 2, 00:00:01\n\
         \x20      via 10.0.0.3 inactive, weight 1, 00:00:01\n  *    via 10.0.0.2, b, weight 1, 00:00:01\n\
         S>* 2.0.0.0/8 [1/0] unreachable (ICMP unreachable), weight 1, 1d00h00m\n\
         O[2]>* 3.0.0.0/8 [110/1] is directly connected, a, 00:00:01\nVRF red:\nC>* 4.0.0.0/8 is directly connected, d, 00:00:01",
        &[
            "1.0.0.0/8 nexthop via 10.0.0.1 dev a weight 2 nexthop via 10.0.0.2 dev b",
            "unreachable 2.0.0.0/8",
            "3.0.0.0/8 dev a",
        ],
    ),
    (
        r#"{"1::/16":[{"prefix":"1::/16","nexthops":[{"ip":"2::9"}]},
           {"prefix":"1::/16","selected":true,"nexthops":[{"ip":"2::8"},{"fib":true,"ip":"2::1","interfaceName":"a"}]}]}"#,
        &["1::/16 via 2::1 dev a"],
    ),
    (
        "BIRD 2.15 ready.\nTable master4:\n1.0.0.0/8  unicast [p 2026-01-01] (90)\n\tvia 10.0.0.9 on c\n\
         \x20          unicast [q 10:00:00.000 from 10.0.0.1] * (100) [AS1i]\n\tvia 10.0.0.1 on a weight 2\n\tdev b weight 1\n\
         \tBGP.origin: IGP\n2.0.0.0/8  prohibited [s 10:00:00.000] * (200)\nTable other:\n3.0.0.0/8  blackhole [s 10:00:00.000] * (200)",
        &["1.0.0.0/8 nexthop via 10.0.0.1 dev a weight 2 nexthop dev b", "prohibit 2.0.0.0/8"],
    ),
];
