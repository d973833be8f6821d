//! Lookups clock by clock, as a value change dump (IEEE 1364) for GTKWave.
//!
//! A paper's engine shows the signals of its Verilog at their clocks. Any other shows its stages.

use std::collections::BTreeMap;
use std::io;

use itertools::Itertools;
use num_bigint::BigUint;
use vcd::{IdCode, TimescaleUnit, Value, Writer};

use crate::addr::{Address, Family};
use crate::error::{Place, Result};
use crate::files::OutputFile;
use crate::forward::TraceRecord;
use crate::hdl::HdlOptions;
use crate::lookup::{Compiled, Fib, Signal};
use crate::pipeline::Stages;
use crate::rib::Routes;
use crate::wire::frame_ends;

type Vcd<'a> = Writer<&'a mut OutputFile>;

/// `None` if the packet was not looked up.
fn destination(record: &TraceRecord) -> Option<Address> {
    frame_ends(&record.bytes).filter(|_| !record.stages.states.is_empty()).map(|(_, to)| to)
}

/// The words that a software engine's stages handed on for a packet.
fn stage_signals(fib: &Fib, number: usize, record: &TraceRecord, to: Address) -> Vec<Signal> {
    let (address, bits) = match to {
        Address::Ipv4(address) => (address.to_bits().into(), 32),
        Address::Ipv6(address) => (address.to_bits(), 128),
        Address::NewIp(address) => (address.head().swap_bytes(), 128),
    };
    let mut signals = Vec::new();
    let stages = fib.stages(to.family());
    for (clock, (stage, state)) in stages.iter().zip(&record.stages.states).enumerate() {
        let scope = stage.name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let mut add = |name: &str, bits, value: u128| {
            signals.push(Signal::known(&format!("s{clock:02}_{scope}.{name}"), bits, clock, value))
        };
        add("valid", 1, 1);
        add("packet", 32, number as u128);
        add("address", bits, address);
        add("result", 32, state.hop.into());
        for (n, &word) in state.registers.iter().enumerate() {
            add(&format!("register{n}"), 32, word.into());
        }
    }
    signals
}

/// A signal of the dump.
struct Wire {
    /// Its family, or none for the output, and its place among that one's signals.
    family: Option<Family>,
    index: usize,
    /// As the first packet had it.
    signal: Signal,
    id: IdCode,
    last: Option<Option<BigUint>>,
}

/// Declares wires by their names from here down, and the scopes that those name.
fn declare(out: &mut Vcd, wires: Vec<(String, &mut Wire)>) -> io::Result<()> {
    let mut scopes: Vec<(String, Vec<_>)> = Vec::new();
    for (name, wire) in wires {
        let Some((scope, rest)) = name.split_once('.') else {
            wire.id = out.add_wire(wire.signal.bits, &name)?;
            continue;
        };
        match scopes.iter_mut().find(|(name, _)| name == scope) {
            Some((_, wires)) => wires.push((rest.into(), wire)),
            None => scopes.push((scope.into(), vec![(rest.into(), wire)])),
        }
    }
    scopes.into_iter().try_for_each(|(scope, wires)| {
        out.add_module(&scope)?;
        declare(out, wires)?;
        out.upscope()
    })
}

impl Wire {
    fn show(&mut self, value: Option<BigUint>, out: &mut Vcd) -> io::Result<()> {
        if self.last.as_ref() == Some(&value) {
            return Ok(());
        }
        let bit = |n| value.as_ref().map_or(Value::X, |value| value.bit(n).into());
        match (self.signal.bits, value.as_ref().map_or(1, |value| value.bits().max(1))) {
            (1, _) => out.change_scalar(self.id, bit(0))?,
            (_, significant) => out.change_vector(self.id, (0..significant).rev().map(bit))?,
        }
        self.last = Some(value);
        Ok(())
    }
}

struct Waveform<'a> {
    /// In the order in which they entered.
    records: &'a [TraceRecord],
    fib: &'a Fib,
    /// For a paper's engine, those of the families that the packets have.
    circuits: BTreeMap<Family, Compiled>,
}

impl Waveform<'_> {
    /// When an answer is at the output. Families with less latency wait for the others.
    fn latency(&self) -> usize {
        let latencies = self.circuits.values().map(|compiled| compiled.circuit.latency());
        latencies.max().unwrap_or(self.fib.depth())
    }

    /// The signals of the output for a packet, and those of its family.
    fn signals(&self, index: usize) -> BTreeMap<Option<Family>, Vec<Signal>> {
        let record = &self.records[index];
        let number = index + 1;
        let output =
            [("valid", 1, 1), ("packet", 32, number), ("next_hop", 32, record.stages.hop as usize)];
        let output =
            output.map(|(name, bits, value)| Signal::known(name, bits, self.latency(), value));
        let engine = destination(record).map(|to| match self.circuits.get(&to.family()) {
            Some(compiled) => (Some(to.family()), compiled.signals(&to)),
            None => (Some(to.family()), stage_signals(self.fib, number, record, to)),
        });
        engine.into_iter().chain([(None, output.into())]).collect()
    }

    fn wires(&self) -> Vec<Wire> {
        // The first packet of each family shows which signals that family has.
        let family_of = |&index: &usize| destination(&self.records[index]).map(|to| to.family());
        let firsts = (0..self.records.len()).unique_by(family_of);
        let by_family: BTreeMap<_, _> = firsts.flat_map(|index| self.signals(index)).collect();
        let mut wires = Vec::new();
        for (family, signals) in by_family {
            for (index, signal) in signals.into_iter().enumerate() {
                wires.push(Wire { family, index, signal, id: IdCode::FIRST, last: None });
            }
        }
        wires
    }

    fn dump(&self, out: &mut Vcd) -> io::Result<()> {
        out.comment("Emulated clocks, two time units each. The unit says nothing about speed.")?;
        out.timescale(1, TimescaleUnit::NS)?;
        out.add_module("fibline")?;
        let clock = out.add_wire(1, "clock")?;
        let mut wires = self.wires();
        let named = wires.iter_mut().map(|wire| {
            (format!("{}.{}", wire.family.map_or("output", Family::key), wire.signal.name), wire)
        });
        declare(out, named.collect())?;
        out.upscope()?;
        out.enddefinitions()?;

        let latency = self.latency() as u64;
        let mut under_way = BTreeMap::new();
        for tick in 0..=self.records.last().map_or(0, |last| last.stages.entered + latency + 1) {
            let entering = self.records.binary_search_by_key(&tick, |record| record.stages.entered);
            under_way.extend(entering.map(|index| (tick, self.signals(index))));
            under_way.retain(|&entered, _| entered + latency >= tick);
            out.timestamp(2 * tick)?;
            out.change_scalar(clock, true)?;
            for wire in &mut wires {
                let entered = tick.checked_sub(wire.signal.clock as u64);
                let here = entered.and_then(|entered| under_way.get(&entered));
                let value = match here.and_then(|packet| packet.get(&wire.family)?.get(wire.index))
                {
                    Some(signal) => signal.value.clone(),
                    None => wire.signal.name.ends_with("valid").then_some(BigUint::ZERO),
                };
                wire.show(value, out)?;
            }
            out.timestamp(2 * tick + 1)?;
            out.change_scalar(clock, false)?;
        }
        Ok(())
    }
}

/// `records` are in the order in which they entered, and `fib` was built from `routes`.
pub(crate) fn write_waveform(
    records: &[TraceRecord],
    routes: &Routes,
    fib: &Fib,
    mut file: OutputFile,
) -> Result<()> {
    let mut circuits = BTreeMap::new();
    for family in records.iter().filter_map(destination).map(|to| to.family()) {
        if fib.options().engine.is_hardware() && !circuits.contains_key(&family) {
            let hdl = HdlOptions::new(routes, family, None, fib.options().clone())?;
            circuits.insert(family, hdl.compile_without_headroom()?);
        }
    }
    let waveform = Waveform { records, fib, circuits };
    waveform.dump(&mut Writer::new(&mut file)).at(file.path().display())?;
    file.commit()
}
