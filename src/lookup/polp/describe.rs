//! What a POLP table costs, and what its stages do with one address.

use super::Polp;
use super::node::{INDEX, LEFT, NEXT_HOP, NodeAddr, POINTER, RIGHT, stage_of};
use crate::addr::IpKey;
use crate::error::Result;
use crate::lookup::circuit::{Circuit, DesignCost, FpgaCost, HardwareDesign, Room, balance};
use crate::lookup::{State, Step, Table, bits_for};

impl<K: IpKey> Polp<K> {
    fn place_name(&self, place: NodeAddr) -> String {
        let (pipeline, location) = self.memories.split(place);
        match stage_of(place) {
            0 => format!("short prefix {}", place & INDEX),
            stage => format!("pipeline {pipeline}, stage {stage}, location {location}"),
        }
    }

    pub(super) fn explain_stage(&self, stage: usize, key: K, states: [&State; 2]) -> Vec<Step> {
        let [before, after] = states;
        let next = after.registers[0];
        let onward = match self.memories.split(next) {
            _ if next == 0 => "stop".into(),
            (_, location) => format!("to stage {}, location {location}", stage_of(next)),
        };
        let step = match stage.checked_sub(self.memories.stages.len()) {
            None if stage == 0 => {
                let entry = if next == 0 { "no subtree".into() } else { self.place_name(next) };
                let short = if after.hop != 0 { "a short prefix matches; " } else { "" };
                let index = self.selector.subtree(key) as u32;
                Step::new("pipeline selector", Some(index), entry, format!("{short}{onward}"))
            }
            None if stage_of(before.registers[0]) != stage => return Vec::new(),
            None => {
                let node = after.registers[2];
                let (pipeline, location) = self.memories.split(before.registers[0]);
                let [hop, left, right] =
                    [NEXT_HOP, LEFT, RIGHT].map(|bit| u8::from(node & bit != 0));
                let (_, child) = self.memories.split(node & POINTER);
                let pointer = format!("{}:{child}", stage_of(node & POINTER));
                let matched = if hop == 1 { "match; " } else { "" };
                Step::new(
                    format!("pipeline {pipeline} stage {stage}"),
                    Some(location as u32),
                    format!("hop {hop} left {left} right {right} pointer {pointer}"),
                    format!("{matched}bit {}: {onward}", before.registers[1] >> 31),
                )
            }
            Some(0) if after.hop == 0 => Step::new("final selector", None, "", "no match"),
            Some(0) => Step::new("final selector", None, "", self.place_name(before.hop)),
            Some(_) => Step::answer("next-hop memory", Some(before.hop), after.hop),
        };
        vec![step]
    }
}

impl<K: IpKey> HardwareDesign<K> for Polp<K> {
    fn circuit(&self, room: Room) -> Circuit {
        self.layout(room).circuit
    }

    fn writes(&self) -> u64 {
        self.memories.writes
    }

    fn pipeline_of(&self, key: K) -> Option<usize> {
        let root = self.selector.roots[self.selector.subtree(key)];
        (root != 0).then(|| self.memories.pipeline_of(root))
    }

    fn cost(&self, circuit: &Circuit, _: &[K]) -> Result<DesignCost> {
        let stages = &self.memories.stages[1..];
        let pipelines = self.options.pipelines;
        let memories = stages.iter().flat_map(|stage| &stage.pipelines);
        // The paper's Nn. Every pointer is wide enough for the largest memory.
        let largest = memories.clone().map(|memory| memory.size).max().unwrap_or(0);
        let pointer = bits_for(stages.len()) + bits_for(largest);
        let modules = circuit.parts.chunk_by(|a, b| a.module == b.module);
        let mut reads = modules.map(|parts| parts.iter().map(|part| part.read_bits).sum::<u64>());
        let external = circuit.next_hops().words;
        let rest = K::BITS - self.selector.bits;
        let count = (stages.len() * pipelines) as u64;
        // Figure 6: the address, the bit position, the next node, the result and two flags.
        let signals =
            u64::from(rest) + bits_for(rest as usize + 1) + pointer + bits_for(external) + 2;
        let full_levels = (stages.len() as u64 + 1).saturating_sub(bits_for(largest)).max(1);
        Ok(DesignCost::Fpga(FpgaCost {
            parameters: [
                ("selector_bits", self.selector.bits as usize),
                ("pipelines", pipelines),
                ("stages", stages.len()),
                ("largest_memory", largest),
            ]
            .into(),
            on_chip_bits: circuit.on_chip_bits(),
            external_bits: circuit.next_hops().bits(),
            // The selector, and then one pipeline.
            read_bits: reads.next().unwrap_or(0) + reads.max().unwrap_or(0),
            comparators: count,
            register_bits: count * signals,
            stages: self.depth(),
            balance: balance(memories.map(|memory| memory.used)),
            // 2 (F - log2 Nn + 1) Nn.
            worst_update_accesses: 2 * full_levels * largest as u64,
            memories: circuit.parts.clone(),
        }))
    }
}
