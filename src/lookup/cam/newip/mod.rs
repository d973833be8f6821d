//! New IP lookup after Zhang, Gong, Tian and Tang, "High Speed Route Lookup for Variable-Length IP
//! Address": a BCAM for each segment position, whose labels are spliced and searched in a TCAM.
//!
//! This file is the lookup of its Figures 4 and 6.

mod bcam;
#[cfg(feature = "cli")]
mod describe;
#[cfg(feature = "cli")]
pub(in crate::lookup) mod hardware;
mod long;
mod update;

use foldhash::HashMap;

use super::cube::TcamWord;
use super::tcam::{NO_ROW, RowId, Tcam};
use crate::addr::{NewIpAddress, NewIpPrefix};
use crate::error::Result;
use crate::lookup::key_mask::CHUNK;
use crate::lookup::{CamOptions, KeyBurst, StageInfo, Table};
#[cfg(feature = "cli")]
use crate::lookup::{State, Step};
use bcam::Bcam;
use long::{Heads, LabelField, LongTcam, splice, with_tcam};

/// In the register for the way: the head is in no long prefix.
const NO_WAY: u32 = u32::MAX;

/// A key's registers before its labels: the way, then the head.
const HEAD_REGISTERS: usize = 1 + 4;

/// The registers of a burst, each part for all its keys.
struct CamRegisters<T> {
    /// For each key: its way, its head, and a label for each position.
    labelled: T,
    tcam1: T,
    /// TCAM2 is searched a key at a time, since only some keys search it.
    tcam2: T,
}

fn head_in(labelled: &[u32]) -> u128 {
    bytemuck::pod_read_unaligned(bytemuck::cast_slice(&labelled[1..HEAD_REGISTERS]))
}

pub(in crate::lookup) struct NewIpCam {
    /// By position.
    bcams: Vec<Bcam>,
    /// The paper's k: how many positions fit TCAM1.
    head_segments: usize,
    tcam1: Tcam<u128>,
    heads: Heads,
    /// Hardware cannot narrow its ways.
    least_way_bits: u32,
    tcam2: LongTcam,
    /// One more BCAM, on whole addresses. The paper has no exact routes.
    exact: HashMap<Box<[u8]>, u32>,
    /// Each prefix's next hop and row. Only updates read it.
    prefixes: HashMap<NewIpPrefix, (u32, RowId)>,
    updates_since_layout: usize,
    rows_written: u64,
    /// In TCAMs that have been replaced.
    rows_moved: u64,
    options: CamOptions,
}

impl NewIpCam {
    fn total_rows_moved(&self) -> u64 {
        self.rows_moved + self.tcam1.rows_moved + with_tcam!(&self.tcam2, |tcam| tcam.rows_moved)
    }

    fn is_hashing(&self) -> bool {
        self.heads.len() > 0
    }

    fn tcam1_width(&self) -> u32 {
        self.bcams[..self.head_segments].iter().map(|bcam| bcam.width).sum()
    }

    fn tcam2_width(&self) -> u32 {
        self.heads.width()
            + self.bcams[self.head_segments..].iter().map(|bcam| bcam.width).sum::<u32>()
    }

    /// The last segment gets the unmatched label, since `*` stands for at least one segment, and
    /// so do the positions after it.
    fn label(&self, address: &NewIpAddress, labels: &mut [u32]) {
        let mut segments = address.segments().peekable();
        for (label, bcam) in labels.iter_mut().zip(&self.bcams) {
            let segment = segments.next().filter(|_| segments.peek().is_some());
            *label = segment.map_or(bcam.unmatched(), |segment| bcam.label(segment));
        }
    }

    fn fields(&self, labels: &[u32]) -> impl Iterator<Item = LabelField> {
        labels.iter().zip(&self.bcams).map(|(&label, bcam)| (label, bcam.width))
    }

    fn head(&self, labels: &[u32]) -> u128 {
        splice(self.fields(labels).take(self.head_segments)).value
    }

    /// What TCAM2 holds, or is searched with.
    fn shortened(&self, labels: &[u32], way: u32) -> impl Iterator<Item = LabelField> {
        let tail = self.fields(labels).skip(self.head_segments);
        self.heads.fields(self.head(labels), way).into_iter().chain(tail)
    }

    /// The stage in which both TCAMs compare their first bits.
    fn first_tcam_stage(&self) -> usize {
        1 + usize::from(self.is_hashing())
    }

    /// The words of each part for one key.
    fn register_words(&self) -> CamRegisters<usize> {
        let labelled = HEAD_REGISTERS + self.bcams.len();
        let tcam2 = with_tcam!(&self.tcam2, |tcam| tcam.registers());
        CamRegisters { labelled, tcam1: self.tcam1.registers(), tcam2 }
    }

    /// What TCAM2 is searched with, if the key's head is listed.
    fn long_key<W: TcamWord>(&self, labelled: &[u32]) -> Option<W> {
        let way = labelled[0];
        let labels = &labelled[HEAD_REGISTERS..];
        (way != NO_WAY).then(|| splice(self.shortened(labels, way)).value)
    }

    /// One stage of both TCAMs, which work side by side. Then an exact route wins, or else TCAM2.
    fn search(&self, stage: usize, KeyBurst { keys, registers, hops }: KeyBurst<'_, NewIpAddress>) {
        let words = self.register_words();
        let is_last = stage + 1 == self.depth();
        let (labelled, rest) = registers.split_at_mut(keys.len() * words.labelled);
        let (short, long) = rest.split_at_mut(keys.len() * words.tcam1);
        let stage = stage - self.first_tcam_stage();
        let chunks =
            labelled.chunks(CHUNK * words.labelled).zip(short.chunks_mut(CHUNK * words.tcam1));
        for ((labelled, short), hops) in chunks.zip(hops.chunks_mut(CHUNK)) {
            if stage < self.tcam1.stages().len() {
                let mut heads = [0; CHUNK];
                let states = labelled.chunks_exact(words.labelled);
                heads.iter_mut().zip(states).for_each(|(head, state)| *head = head_in(state));
                self.tcam1.compare(stage, &heads[..hops.len()], short);
            }
            if is_last {
                self.tcam1.encode(short, hops);
            }
        }
        if self.is_hashing() {
            let states =
                labelled.chunks_exact(words.labelled).zip(long.chunks_exact_mut(words.tcam2));
            for ((labelled, state), hop) in states.zip(&mut *hops) {
                with_tcam!(&self.tcam2, |tcam| {
                    let Some(key) = self.long_key(labelled) else { continue };
                    if stage < tcam.stages().len() {
                        tcam.compare(stage, &[key], state);
                    }
                    if is_last && tcam.first_match(state) != NO_ROW {
                        tcam.encode(state, std::slice::from_mut(hop));
                    }
                });
            }
        }
        if is_last && !self.exact.is_empty() {
            for (key, hop) in keys.iter().zip(hops) {
                *hop = self.exact.get(key.body()).copied().unwrap_or(*hop);
            }
        }
    }
}

impl Table<NewIpAddress> for NewIpCam {
    fn set(&mut self, prefix: &NewIpPrefix, hop: u32) -> Result<()> {
        self.update(prefix, hop);
        Ok(())
    }

    fn depth(&self) -> usize {
        let long = with_tcam!(&self.tcam2, |tcam| tcam.stages().len());
        let long = if self.is_hashing() { long } else { 0 };
        self.first_tcam_stage() + self.tcam1.stages().len().max(long)
    }

    fn registers(&self) -> usize {
        let CamRegisters { labelled, tcam1, tcam2 } = self.register_words();
        labelled + tcam1 + tcam2
    }

    fn stage(&self, stage: usize, burst: KeyBurst<'_, NewIpAddress>) {
        if stage >= self.first_tcam_stage() {
            return self.search(stage, burst);
        }
        let states = burst.registers.chunks_exact_mut(self.register_words().labelled);
        for (key, state) in burst.keys.iter().zip(states) {
            if stage == 0 {
                let (front, labels) = state.split_at_mut(HEAD_REGISTERS);
                self.label(key, labels);
                front[0] = NO_WAY;
                front[1..].copy_from_slice(bytemuck::cast_slice(&[self.head(labels)]));
            } else {
                state[0] = self.heads.way(head_in(state)).unwrap_or(NO_WAY);
            }
        }
    }

    fn stages(&self) -> Vec<StageInfo> {
        let segments = self.bcams.iter().flat_map(Bcam::keys);
        let keys = segments.chain(self.exact.keys().map(|key| &**key));
        let bcam_bytes = keys.map(|key| key.len() + size_of::<(Box<[u8]>, u64)>()).sum();
        let mut infos = vec![StageInfo::new("BCAMs", bcam_bytes)];
        if self.is_hashing() {
            infos.push(StageInfo::new("hash", self.heads.len() * size_of::<[u128; 2]>()));
        }
        let stages = self.depth() - self.first_tcam_stage();
        let share = (self.tcam1.bytes() + with_tcam!(&self.tcam2, |tcam| tcam.bytes())) / stages;
        infos.extend((1..=stages).map(|n| StageInfo::new(format!("TCAM stage {n}"), share)));
        infos
    }

    #[cfg(feature = "cli")]
    fn explain(&self, stage: usize, key: NewIpAddress, before: &State, after: &State) -> Vec<Step> {
        self.explain_stage(stage, &key, [before, after])
    }

    #[cfg(test)]
    fn check(&self) {
        self.tcam1.check();
        assert_eq!(self.tcam1.len() + self.tcam2.len(), self.prefixes.len());
        assert!(self.tcam1_width() <= self.options.tcam1_width);
        let widths = || self.bcams.iter().map(|bcam| (bcam.width, bcam.needed_width()));
        assert!(widths().all(
            |(width, needed)| width == needed || (width > needed && self.prefixes.len() >= 256)
        ));
    }
}
