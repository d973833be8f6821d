//! The waveforms of `replay --vcd`, held to those that Icarus Verilog makes of the Verilog.

use std::collections::HashMap;

use vcd::{Command, Parser, Value};

use crate::support::Scratch;

/// For each signal under `scope`: its width, and its value just before each rising edge of `clock`,
/// from the first key on. A value is binary without leading zeros.
fn sample(dump: &str, clock: &str, scope: &str) -> HashMap<String, (u32, Vec<String>)> {
    let (mut path, mut names, mut edges) = (Vec::new(), Vec::new(), Vec::new());
    let mut now = HashMap::new();
    let mut before = HashMap::new();
    let mut clock_id = None;
    for command in Parser::new(dump.as_bytes()) {
        match command.unwrap() {
            Command::ScopeDef(_, name) => path.push(name),
            Command::Upscope => _ = path.pop(),
            Command::VarDef(_, width, id, name, _) => {
                let name = format!("{}.{name}", path.join("."));
                clock_id = clock_id.or((name == clock).then_some(id));
                names.extend(name.strip_prefix(scope).map(|name| (name.to_owned(), width, id)));
            }
            Command::Timestamp(_) => before = now.clone(),
            Command::ChangeScalar(id, Value::V1) if Some(id) == clock_id => {
                edges.push(before.clone())
            }
            Command::ChangeScalar(id, value) => _ = now.insert(id, value.to_string()),
            Command::ChangeVector(id, value) => _ = now.insert(id, value.to_string()),
            _ => {}
        }
    }
    let values = |id| {
        let each = edges
            .iter()
            .map(move |values| values.get(&id).map_or("x", |bits| bits.trim_start_matches('0')));
        each.map(String::from)
    };
    let id_of = |wanted| names.iter().find(|(name, ..)| name == wanted).map(|&(.., id)| id);
    // The test bench starts with a key during a reset, and the replay with a clock of no values.
    let first = 1 + values(id_of("in_valid").unwrap()).skip(1).position(|bit| bit == "1").unwrap();
    names
        .iter()
        .map(|(name, width, id)| (name.clone(), (*width, values(*id).skip(first).collect())))
        .collect()
}

#[test]
#[ignore = "needs Icarus Verilog"]
fn every_signal_has_the_name_width_and_values_of_the_verilog() {
    let scratch = Scratch::new();
    for (family, design) in [
        ("ipv4", "bpfl --trees 3 --threshold 1 --subtree-depth 6"),
        ("ipv6", "bpfl"),
        ("ipv4", "polp --pipelines 3 --selector-bits 18"),
        ("ipv4", "cam --stages 5,9,18"),
        ("newip", "cam --tcam1-width 9 --hash-bits 2"),
    ] {
        scratch
            .run(&format!(
                "fibline gen routes --family {family} --count 250 --out routes
                 fibline gen routes --family {family} --count 300 --out more
                 fibline gen traffic --routes more --count 60 --out traffic.pcap
                 fibline replay traffic.pcap --routes routes --engine {design} --pipeline lockstep --burst 1 --vcd ours
                 fibline hdl {design} --routes routes --capture traffic.pcap --out hw
                 make -C hw waves"
            ))
            .ok();
        let ours =
            sample(&scratch.run("cat ours").ok(), "fibline.clock", &format!("fibline.{family}."));
        let core = "testbench.dut.core.";
        let theirs =
            sample(&scratch.run("cat hw/build/waves.vcd").ok(), &format!("{core}clk"), core);
        let mut compared = 0;
        for (name, (width, values)) in &ours {
            let (real_width, real) =
                theirs.get(name).unwrap_or_else(|| panic!("{design}: no {name}"));
            assert_eq!(width, real_width, "{design}: {name}");
            for (clock, pair) in
                values.iter().zip(real).enumerate().filter(|&(_, (value, _))| value != "x")
            {
                assert_eq!(pair.0, pair.1, "{family} {design}: {name} at clock {clock}");
                compared += 1;
            }
        }
        assert!(ours.len() > 12 && compared > 20 * ours.len(), "{design}: {compared}");
    }
}
