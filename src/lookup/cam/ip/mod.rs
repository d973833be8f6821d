//! The multi-stage TCAM (MSTCAM) for IPv4 and IPv6: a pipeline stage for each of its K stages, of
//! which the last also selects the longest match.

mod hardware;

use std::ops::Range;

use super::CamOptions;
use super::baselines::baselines;
use super::cost::CamCost;
use super::minimise::Minimiser;
use super::proof::{counterexample, disproved};
use super::tcam::Tcam;
use super::tcam::power::Activity;
use crate::addr::{IpKey, IpPrefix};
use crate::error::Result;
use crate::lookup::inspect::{StageInfo, Step};
use crate::lookup::slot::State;
use crate::lookup::{Burst, Circuit, MISS, Room, Table};
use crate::rib::RouteMap;
pub(in crate::lookup) use hardware::IpHardware;

pub(in crate::lookup) struct IpCam<K: IpKey> {
    tcam: Tcam<K>,
    minimiser: Minimiser<K>,
}

impl<K: IpKey> IpCam<K> {
    pub fn build(routes: &RouteMap<K>, options: &CamOptions) -> Self {
        let widths = options.split.of(K::BITS);
        let (minimiser, mut tcam) = Minimiser::build(routes, options.method, &widths);
        tcam.rows_written = 0;
        Self { tcam, minimiser }
    }
}

impl<K: IpKey> Table<K> for IpCam<K> {
    fn insert(&mut self, prefix: &IpPrefix<K>, hop: u32) -> Result<()> {
        self.minimiser.set(&mut self.tcam, *prefix, hop);
        Ok(())
    }

    fn remove(&mut self, prefix: &IpPrefix<K>) {
        self.minimiser.set(&mut self.tcam, *prefix, MISS);
    }

    fn depth(&self) -> usize {
        self.tcam.stages().len()
    }

    fn registers(&self) -> usize {
        self.tcam.registers()
    }

    fn stage(&self, stage: usize, Burst { keys, registers, hops }: Burst<'_, K>) {
        self.tcam.compare(stage, keys, registers);
        if stage + 1 == self.depth() {
            self.tcam.encode(registers, hops);
        }
    }

    fn stages(&self) -> Vec<StageInfo> {
        // The index serves all stages, so each is given its share by width.
        let info = |bits: Range<u32>| {
            StageInfo::new(
                format!("bits {}-{}", bits.start, bits.end - 1),
                self.tcam.bytes() * bits.len() / K::BITS as usize,
            )
        };
        self.tcam.stages().map(info).collect()
    }

    fn narrate(&self, stage: usize, key: K, before: &State, after: &State) -> Vec<Step> {
        let registers = [&*before.registers, &*after.registers];
        let mut steps = Vec::from_iter(self.tcam.tell_stage("TCAM", stage, key, registers));
        if stage + 1 == self.depth() {
            let selected = self.tcam.tell_match("LPM selector", &after.registers);
            let row = selected.index.map(|row| row as u32);
            steps.extend([selected, Step::answer("next-hop memory", row, after.hop)]);
        }
        steps
    }

    fn writes(&self) -> u64 {
        self.tcam.rows_written + self.tcam.rows_moved
    }

    fn moves(&self) -> u64 {
        self.tcam.rows_moved
    }

    fn take_ports_written(&mut self) -> Vec<u32> {
        self.tcam.ports_written.take().unwrap_or_default()
    }

    fn circuit(&self, room: Room, hop_bits: u32) -> Option<Circuit> {
        Some(self.layout(room, hop_bits).circuit)
    }

    fn cam_cost(&self, keys: &[K]) -> Option<Result<CamCost>> {
        let rows = self.tcam.rows().map(|row| (row.cube, row.hop));
        let proved = disproved(counterexample(rows, &self.minimiser.routes).map(K::to_address));
        let bits = |rows: usize| rows as u64 * u64::from(K::BITS);
        Some(proved.map(|()| CamCost {
            rows_in: self.minimiser.routes.len(),
            first_step: self.minimiser.first_step,
            rows_reduced: self.minimiser.reduced_len,
            rows: self.tcam.len(),
            width: K::BITS,
            tcam_bits: bits(self.tcam.len()),
            eps_max: bits(self.minimiser.routes.len()),
            keys: keys.len(),
            baselines: baselines(&self.minimiser.routes, keys),
            newip: None,
            activity: vec![Activity::measure(&self.tcam, K::BITS, keys.to_vec())],
        }))
    }

    #[cfg(test)]
    fn check(&self) {
        self.tcam.check();
        self.cam_cost(&[]).unwrap().unwrap();
    }
}
