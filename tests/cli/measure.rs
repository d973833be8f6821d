//! `measure` over memif, which needs no privilege. `tests/lab/measure.sh` has it on veth.

use crate::support::Scratch;

const TO_ITSELF: &str = "fibline measure --tx a=memif:s.sock --rx b=memif:s.sock,role=client";

/// Runs `measure` with these flags through a router that has these routes.
fn through_a_router(routes: &str, flags: &str) -> crate::support::Ran {
    let scratch = Scratch::new();
    scratch.write("table.routes", routes);
    let ports = |role| [0, 1, 2].map(|id| format!("m{id}=memif:f.sock,id={id},role={role}"));
    let servers = ports("server").join(" ");
    let [tx, first, second] = ports("client");
    scratch.run(&format!(
        "fibline run --standalone {servers} --routes table.routes --socket ctl.sock --duration 100 &> log &
         trap 'kill $!' EXIT
         fibline measure --tx {tx} --rx {first} {second} {flags}"
    ))
}

#[test]
fn every_family_size_and_source_of_traffic_comes_back_whole() {
    let scratch = Scratch::new();
    for (traffic, mean_size) in [
        ("--to 198.18.2.2", Some(60.0)),
        ("--to 2001:db8::2", Some(70.0)),
        ("--to 198.18.2.2 --size 9514", Some(9514.0)),
        ("--to 82.7 --from 53.17.5 --size 3001", Some(3001.0)),
        ("--to 198.18.2.2 --size imix --flows 3", Some(4294.0 / 12.0)),
        ("--routes pcap/mixed.routes --flows 5000", None),
        ("--capture pcap/mixed.pcap --speed 100", None),
    ] {
        let result = scratch.run(&format!("{TO_ITSELF} {traffic} --count 12000 --json")).json();
        let counts = ["sent", "received", "lost", "reordered", "duplicated", "damaged"];
        assert_eq!(
            counts.map(|key| result[key].as_u64().unwrap()),
            [12000, 12000, 0, 0, 0, 0],
            "{traffic}"
        );
        assert_eq!(result["latency_ns"]["samples"], 12000);
        let bytes = result["bytes"].as_f64().unwrap();
        assert!(
            mean_size.is_none_or(|size| (bytes / 12000.0 - size).abs() < 1e-6),
            "{traffic}: {bytes}"
        );
    }
}

#[test]
fn what_a_router_drops_is_lost_and_the_rest_is_counted_by_port() {
    let routes = "198.18.1.0/24 dev m1\n2001:db8::/32 dev m2\n";
    let flags = "--to 198.18.1.9 --to 2001:db8::9 --to 198.19.0.1 --count 900 --rate 5k --json";
    let result = through_a_router(routes, flags).json();
    let by_port = ["m1", "m2"].map(|port| &result["per_port"][port]["packets"]);
    assert_eq!([&result["lost"], by_port[0], by_port[1]], [300; 3], "{result}");
}

#[test]
fn a_run_from_which_nothing_comes_back_passes_no_gate() {
    let flags = "--to 198.19.0.1 --count 50 --wait 0.05 --require 'latency_ns.p99<1s'";
    let ran = through_a_router("198.18.1.0/24 dev m1\n", flags);
    assert!(ran.err.contains("no packet came back"), "{}", ran.err);
    ran.fails(1, "is not met");
    let flags = "--to 198.19.0.1 --sweep-rate --size 60 --duration 0.02 --wait 0.02";
    through_a_router("198.18.1.0/24 dev m1\n", flags).fails(1, "no rate to find");
}

#[test]
fn a_sweep_gives_each_size_a_rate_that_a_trial_carried() {
    let scratch = Scratch::new();
    let flags =
        "--to 198.18.2.2 --sweep-rate --size 60,imix --duration 0.02 --report s.html --json";
    let result = scratch.run(&format!("{TO_ITSELF} {flags}")).json();
    for size in ["60", "imix"].map(|size| &result["sizes"][size]) {
        assert!(
            size["lossless_per_second"].as_f64().unwrap() > 0.0
                && size["limited_by_tester"] == true
        );
        assert!(size["trials"].as_array().unwrap().iter().all(|trial| trial["lost"] == 0));
    }
    let page = String::from_utf8(scratch.read("s.html")).unwrap();
    assert!(
        page.contains("Throughput by frame size") && page.contains("latency against offered load")
    );
}

#[test]
fn flags_that_make_no_sense_are_refused() {
    let scratch = Scratch::new();
    for (flags, message) in [
        ("", "required arguments"),
        ("--to 198.18.2.2 --size 59", "from 60 to"),
        ("--to 198.18.2.2 --size 60,124", "several sizes need --sweep-rate"),
        ("--to 198.18.2.2 --from 2001:db8::1", "no --to is"),
        ("--to 198.18.2.2 --speed 2", "cannot be used with"),
    ] {
        scratch.run(&format!("{TO_ITSELF} {flags}")).fails(2, message);
    }
}

#[test]
fn a_table_or_a_capture_is_refused_on_an_interface_until_the_router_is_named() {
    let scratch = Scratch::new();
    // The interface does not exist, so the refusal comes before any port is opened.
    for traffic in ["--routes pcap/ipv4.routes", "--capture pcap/ipv4.pcap"] {
        let command = format!("fibline measure --tx no-such-port {traffic}");
        scratch.run(&command).fails(2, "with --via ADDRESS or --lladdr MAC");
    }
}
