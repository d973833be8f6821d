//! What a signal of the Verilog holds for one lookup.

use num_bigint::BigUint;

use super::Circuit;
use crate::lookup::MISS;

#[derive(Debug, Clone)]
pub(crate) struct Signal {
    /// Its path in `fibline_core`, with dots between the instances.
    pub name: String,
    pub bits: u32,
    /// It holds the value this many clocks after the key stood at the input.
    pub clock: usize,
    /// `None` if the lookup does not depend on it.
    pub value: Option<BigUint>,
}

impl Signal {
    pub fn known(name: &str, bits: u32, clock: usize, value: impl Into<BigUint>) -> Self {
        Self { name: name.into(), bits, clock, value: Some(value.into()) }
    }
}

/// Gathers the signals of one lookup. Every key must give the same ones, in the same order.
#[derive(Default)]
pub(in crate::lookup) struct Signals(pub Vec<Signal>);

impl Signals {
    /// Adds a signal of the engine, with its clock counted from the engine's input.
    pub fn add(&mut self, name: &str, bits: u32, clock: usize, value: Option<impl Into<BigUint>>) {
        let name = format!("engine.{name}");
        let value = value.map(Into::into);
        self.0.push(Signal { name, bits, clock: 1 + clock, value });
    }

    /// Adds the engine's result: the address of a next hop, if there is a match.
    pub fn add_result(&mut self, circuit: &Circuit, address: Option<usize>) {
        self.add("found", 1, circuit.engine_clocks, Some(address.is_some()));
        self.add("hop_address", circuit.hop_address_bits(), circuit.engine_clocks, address);
    }

    /// The ports of the core, and then these signals.
    pub fn with_ports(self, circuit: &Circuit, key: BigUint, hop: u32) -> Vec<Signal> {
        let (latency, hop_bits) = (circuit.latency(), circuit.next_hops().word_bits);
        let ports = [
            Signal::known("in_valid", 1, 0, true),
            Signal::known("in_key", circuit.key_bits, 0, key),
            Signal::known("out_valid", 1, latency, true),
            Signal::known("out_hit", 1, latency, hop != MISS),
            Signal::known("out_hop", hop_bits, latency, hop.saturating_sub(1)),
        ];
        ports.into_iter().chain(self.0).collect()
    }
}
