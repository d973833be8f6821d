//! The multi-stage TCAM (MSTCAM) for IPv4 and IPv6: a pipeline stage for each of its K stages, of
//! which the last also selects the longest match.

#[cfg(feature = "cli")]
pub(in crate::lookup) mod hardware;

use std::ops::Range;

use super::minimise::Minimiser;
use super::tcam::Tcam;
use crate::addr::{IpKey, IpPrefix};
use crate::error::Result;
use crate::lookup::{CamOptions, KeyBurst, StageInfo, Table};
#[cfg(feature = "cli")]
use crate::lookup::{State, Step};
use crate::rib::RouteMap;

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
    fn set(&mut self, prefix: &IpPrefix<K>, hop: u32) -> Result<()> {
        self.minimiser.set(&mut self.tcam, *prefix, hop);
        Ok(())
    }

    fn depth(&self) -> usize {
        self.tcam.stages().len()
    }

    fn registers(&self) -> usize {
        self.tcam.registers()
    }

    fn stage(&self, stage: usize, KeyBurst { keys, registers, hops }: KeyBurst<'_, K>) {
        self.tcam.compare(stage, keys, registers);
        if stage + 1 == self.depth() {
            self.tcam.encode(registers, hops);
        }
    }

    fn stages(&self) -> Vec<StageInfo> {
        // The index serves all stages, so each is given its share by width.
        let info = |bits: Range<u32>| {
            let bytes = self.tcam.bytes() * bits.len() / K::BITS as usize;
            StageInfo::new(format!("bits {}-{}", bits.start, bits.end - 1), bytes)
        };
        self.tcam.stages().map(info).collect()
    }

    #[cfg(feature = "cli")]
    fn explain(&self, stage: usize, key: K, before: &State, after: &State) -> Vec<Step> {
        let registers = [&*before.registers, &*after.registers];
        let mut steps = Vec::from_iter(self.tcam.explain_stage("TCAM", stage, key, registers));
        if stage + 1 == self.depth() {
            let selected = self.tcam.explain_match("LPM selector", &after.registers);
            let row = selected.index.map(|row| row as u32);
            steps.extend([selected, Step::answer("next-hop memory", row, after.hop)]);
        }
        steps
    }

    #[cfg(test)]
    fn check(&self) {
        self.tcam.check();
        let rows = self.tcam.rows().map(|row| (row.cube, row.hop));
        assert_eq!(super::proof::counterexample(rows, &self.minimiser.routes), None);
    }
}
