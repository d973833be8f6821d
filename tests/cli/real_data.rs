//! Real captures and tables, judged by tshark.

use std::collections::BTreeMap;

use serde_json::json;

use crate::support::{Scratch, real_data};

/// Some fields of each packet that passes `filter`, in the first IP header.
fn tshark(scratch: &Scratch, file: &str, filter: &str, fields: &str) -> Vec<Vec<String>> {
    let fields: String = fields.split(' ').map(|field| format!(" -e {field}")).collect();
    let checks = "-o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -o tcp.check_checksum:TRUE";
    let listing = scratch
        .run(&format!(
            "tshark -n -r '{file}' {checks} -Y '{filter}' -T fields -E occurrence=f {fields}"
        ))
        .ok();
    listing.lines().map(|line| line.split('\t').map(String::from).collect()).collect()
}

#[test]
#[ignore = "needs FIBLINE_TEST_DATA and tshark"]
fn tshark_finds_every_packet_on_its_port_with_a_lower_ttl_and_good_checksums() {
    let scratch = Scratch::new();
    let capture = real_data("captures/pcpp-example2-zeroed.pcap");
    let routes = real_data("tables/pch-as3856-20151023-v4-nexthops.txt.gz");
    let replay = format!("fibline replay '{capture}' --routes '{routes}' --json");
    let totals = scratch.run(&format!("{replay} --out out")).totals();
    assert_eq!(
        (&totals["packets"], &totals["dropped"]),
        (&json!(4709), &json!({"not_ip": 10, "multicast": 16}))
    );
    scratch.run(&format!("{replay} --out bpfl --engine bpfl --pipeline lockstep; diff -r out bpfl; {replay} --out all.pcapng")).ok();

    let fields = "ip.ttl ip.dst frame.time_epoch frame.len ip.id ip.checksum.status tcp.checksum.status udp.checksum.status";
    let received = tshark(&scratch, &capture, "ip", fields);
    scratch
        .write("keys", received.iter().map(|packet| packet[1].clone() + "\n").collect::<String>());
    let ports = scratch
        .run(&format!("fibline lookup --engine reference --routes '{routes}' < keys | cut -f2"))
        .ok();
    let mut expected: BTreeMap<&str, Vec<Vec<String>>> = BTreeMap::new();
    for (mut packet, port) in received.into_iter().zip(ports.lines()) {
        assert_eq!(packet[5], "1", "the header checksum is good");
        packet[0] = (packet[0].parse::<u8>().unwrap() - 1).to_string();
        expected.entry(port).or_default().push(packet);
    }
    assert_eq!(scratch.list("out").len(), expected.len());
    let together = tshark(&scratch, "all.pcapng", "", &format!("frame.interface_name {fields}"));
    for (port, packets) in expected {
        assert_eq!(totals["ports"][port], packets.len());
        assert!(tshark(&scratch, &format!("out/{port}.pcap"), "", fields) == packets, "{port}");
        assert!(
            together
                .iter()
                .filter(|packet| packet[0] == port)
                .map(|packet| &packet[1..])
                .eq(&packets),
            "{port}"
        );
    }
}

#[test]
#[ignore = "needs tshark"]
fn tshark_accepts_generated_ipv6_after_forwarding() {
    let scratch = Scratch::new();
    scratch.run("fibline replay pcap/ipv6.pcap --routes pcap/ipv6.routes --out o.pcap").ok();
    assert_eq!(
        tshark(&scratch, "o.pcap", "", "ipv6.hlim udp.checksum.status"),
        vec![["63", "1"]; 200]
    );
}

#[test]
#[ignore = "needs FIBLINE_TEST_DATA and capinfos"]
fn every_real_capture_replays_with_the_count_that_capinfos_gives() {
    let scratch = Scratch::new();
    scratch.write("r", "default out\n");
    let files: Vec<_> = std::fs::read_dir(real_data("captures"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(files.len() > 50);
    let count = |file: &str| {
        let listed = scratch.run(&format!("capinfos -T -r -c -M '{file}' | cut -f2")).ok();
        listed.trim().parse::<u64>().unwrap()
    };
    for file in files.iter().map(|path| path.to_str().unwrap()) {
        let totals = scratch
            .run(&format!("fibline replay '{file}' --routes r --out o.pcap --json"))
            .totals();
        assert_eq!(
            (&totals["packets"], &totals["forwarded"]),
            (&json!(count(file)), &json!(count("o.pcap"))),
            "{file}"
        );
    }
}

/// The most memory that a command held, in megabytes.
fn peak_megabytes(scratch: &Scratch, before: &str, command: &str) -> u64 {
    let script = format!("{before} /usr/bin/time -f %M -o peak {command} > /dev/null; cat peak");
    scratch.run(&script).ok().trim().parse::<u64>().unwrap() / 1000
}

#[test]
#[ignore = "needs FIBLINE_TEST_DATA and GNU time"]
fn both_full_tables_fit_in_500_megabytes() {
    let scratch = Scratch::new();
    let [v4, v6] = ["v4", "v6"]
        .map(|family| real_data(&format!("tables/ris-as3333-20260511-{family}.txt.gz")));
    for engine in ["native", "bpfl", "polp", "reference"] {
        let replay = format!(
            "fibline replay pcap/mixed.pcap --routes '{v4}' --routes '{v6}' --engine {engine}"
        );
        assert!(peak_megabytes(&scratch, "", &replay) < 500, "{engine}");
    }
}

#[test]
#[ignore = "needs GNU time"]
fn a_single_pass_streams_in_bounded_memory() {
    let gigabyte = "fibline gen traffic --routes pcap/mixed.routes --size 9000 --count 111111 |";
    let replay = "fibline replay - --routes pcap/mixed.routes --workers 2 --out null.pcap";
    assert!(
        peak_megabytes(&Scratch::new(), &format!("ln -s /dev/null null.pcap; {gigabyte}"), replay)
            < 100
    );
}

#[test]
#[ignore = "needs FIBLINE_TEST_DATA"]
fn the_best_minimisation_beats_the_papers_and_the_optimal_prefix_table() {
    let scratch = Scratch::new();
    scratch.write("one", "W 192.0.2.0/24\n");
    for table in ["ris-as4777-20100701", "pch-as3856-20151023"] {
        let routes = real_data(&format!("tables/{table}-v4-nexthops.txt.gz"));
        let [paper, best] = ["paper", "best"].map(|method| {
            let model = format!("fibline model cam --routes '{routes}' --updates one --json");
            scratch.run(&format!("{model} --minimize {method}")).json()["ipv4"].take()
        });
        let optimal = scratch.run(&format!("fibline table aggregate '{routes}' | grep -vc '^#'"));
        let optimal: u64 = optimal.ok().trim().parse().unwrap();
        assert!(best["rows"].as_u64().unwrap() < optimal.min(paper["rows"].as_u64().unwrap()));
    }
}
