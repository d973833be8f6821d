//! `demo`, `lookup`, `table`, `gen` and `bench`.

use std::io::{BufRead, BufReader, Write};

use serde_json::json;

use crate::support::{PROJECT, Scratch};

#[test]
fn the_demo_runs_every_engine_and_they_agree() {
    let report = Scratch::new().run("fibline demo --json").json();
    let runs = report["runs"].as_array().unwrap();
    let mut engines: Vec<_> = runs.iter().map(|run| run["engine"].as_str().unwrap()).collect();
    engines.dedup();
    assert_eq!(engines, ["native", "bpfl", "polp", "cam", "reference"]);
    assert!(report["agreed"] == true && runs.iter().all(|run| run["forwarded"].as_u64() > Some(0)));
}

#[test]
fn lookup_prints_each_address_as_given_with_its_next_hop() {
    let scratch = Scratch::new();
    let expected = "198.18.0.1\tvia 198.18.0.254 dev eth0\n\
        2001:DB8::1\tvia fe80::1 dev eth1\n\
        53.17.4.9\t-\n\
        newip:53.17.4.9\tdev eth3\n\
        53.17.4\tvia 53.1 dev eth2\n\
        53.17\t-\n\
        192.0.2.1\tblackhole\n";
    let addresses: Vec<&str> =
        expected.lines().map(|line| line.split('\t').next().unwrap()).collect();
    scratch.write("keys", addresses.join("\r\n"));
    for flags in
        [&addresses.join(" "), "< keys", "--engine bpfl --pipeline lockstep --burst 1 < keys"]
    {
        assert_eq!(
            scratch.run(&format!("fibline lookup --routes pcap/mixed.routes {flags}")).ok(),
            expected
        );
    }
}

#[test]
fn lookup_answers_each_line_before_it_reads_the_next() {
    let scratch = Scratch::new();
    let mut child = scratch.start("fibline lookup --routes pcap/mixed.routes");
    let mut ask = child.stdin.take().unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
    for (question, answer) in [("5\n", "5\t-"), ("192.0.2.1\n# wait\n", "192.0.2.1\tblackhole")] {
        ask.write_all(question.as_bytes()).unwrap();
        assert_eq!(answers.next().unwrap().unwrap(), answer);
    }
    drop(ask);
    assert!(child.wait().unwrap().success());
}

#[test]
fn later_route_files_and_updates_win() {
    let scratch = Scratch::new();
    scratch.write("a", "10.0.0.0/8 a\n10.1.0.0/16 a\n10.2.0.0/16 a\n");
    scratch.write("b", "10.0.0.0/8 b\n");
    scratch.write("u", "W 10.1.0.0/16\nW 10.9.0.0/16\nA 10.3.0.0/16 dev c\nA default d\n");
    for engine in ["native", "bpfl", "reference"] {
        let script = format!(
            "fibline lookup --engine {engine} --routes a --routes b --updates u 10.{{1,2,3}}.0.0 9.0.0.0 :: | cut -f2"
        );
        assert_eq!(scratch.run(&script).ok(), "b\na\ndev c\nd\n-\n");
    }
}

#[test]
fn bad_text_is_refused_with_file_line_and_cause() {
    let scratch = Scratch::new();
    scratch.write("bad", "# routes\n10.0.0.0/8 a\n10.0.0.0/33 b\n");
    scratch.write("keys", "1.2.3.4\n1.2.3.04\n");
    scratch.write("updates", "W 10.0.0.0/8\nX 10.0.0.0/8\n");
    for (command, message) in [
        ("table stats bad", "bad:3: `10.0.0.0/33` needs a prefix length from 0 to 32"),
        ("table convert pcap/mixed.routes --out r.zst", "only .gz can be written"),
        ("replay pcap/ipv4.pcap --routes pcap/ipv4.routes --out o.pcap.xz", "only .gz can be"),
        ("table stats absent", "absent: No such file"),
        ("table stats pcap/mixed.pcap", "mixed.pcap: this is a capture, not a file of routes"),
        (
            "lookup --routes pcap/mixed.routes < keys",
            "standard input:2: `1.2.3.04` has a leading zero",
        ),
        ("lookup --routes pcap/mixed.routes --updates updates 1", "updates:2: an update is"),
        ("bench lookup --routes pcap/mixed.routes --keys keys", "keys:2: "),
    ] {
        scratch.run(&format!("fibline {command}")).fails(1, message);
    }
    scratch.run("fibline lookup --routes -").fails(2, "only one input");
}

#[test]
fn generated_files_have_their_counts_and_follow_the_seed() {
    let scratch = Scratch::new();
    let stats = scratch.run("fibline gen routes --count 6000 --hops 40 --out r; gzip < r | fibline table stats - --json").json();
    assert_eq!(
        (&stats["routes"], &stats["next_hops"]),
        (&json!({"ipv4": 4000, "ipv6": 1000, "newip": 1000}), &json!(40))
    );
    for what in ["routes", "keys --routes r", "traffic --routes r --pattern skewed"] {
        let made =
            |seed| scratch.run(&format!("fibline gen {what} --count 100 --seed {seed}")).ok();
        assert!(made(5) == made(5) && made(5) != made(6));
    }
    let bench = |pattern| {
        let keys = format!("fibline gen keys --routes r --count 999 --pattern {pattern}");
        scratch
            .run(&format!(
                "{keys} | fibline bench lookup --routes r --keys - --duration 0.01 --json"
            ))
            .json()
    };
    let (routed, uniform) = (bench("routed"), bench("uniform"));
    assert_eq!(
        (&routed["keys"], &routed["misses"], &routed["routes"]),
        (&json!(999), &json!(0), &json!(6000))
    );
    assert!(
        uniform["misses"].as_u64() > Some(600)
            && uniform["lookups_per_second"].as_f64() > Some(0.0)
    );
}

#[test]
fn the_samples_are_what_their_script_writes() {
    Scratch::new()
        .run(&format!(
            "mkdir new; '{PROJECT}/scripts/make-samples.sh' fibline new; diff -r new pcap"
        ))
        .ok();
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let scratch = Scratch::new();
    for command in [
        "gen routes --count 10000000",
        "gen traffic --count 1000000000",
        "gen keys --count 1000000000 | fibline lookup --routes pcap/mixed.routes",
    ] {
        let ran = scratch.run(&format!("fibline {command} | head -c 1"));
        assert_eq!((ran.code, ran.err.as_str()), (Some(0), ""), "{command}");
    }
}

#[test]
fn a_table_for_which_there_is_no_memory_is_refused() {
    let hosts = "awk 'BEGIN { for (n = 0; n < 100000; n++) \
        printf \"2001:db8::%x:%x:0:1/128 a\\n\", n % 65536, int(n / 65536) * 32768 }' >hosts";
    let script =
        format!("{hosts}; ulimit -v 200000; fibline lookup --engine polp --routes hosts ::1");
    Scratch::new().run(&script).fails(1, "MB more memory");
}

#[test]
fn lookup_shows_the_prefix_that_matched_after_updates() {
    let scratch = Scratch::new();
    scratch.write("r", "10.0.0.0/8 a\n10.1.0.0/16 b\n");
    scratch.write("u", "W 10.1.0.0/16\nA 10.2.0.0/15 c\n");
    let lookup = "fibline lookup --routes r --updates u --show-prefix";
    assert_eq!(
        scratch.run(&format!("{lookup} 10.1.0.1 10.3.0.1 11.0.0.1")).ok(),
        "10.1.0.1\ta\t10.0.0.0/8\n10.3.0.1\tc\t10.2.0.0/15\n11.0.0.1\t-\t-\n"
    );
    assert_eq!(scratch.run(&format!("{lookup} 10.3.0.1 --json")).json()["prefix"], "10.2.0.0/15");
}
