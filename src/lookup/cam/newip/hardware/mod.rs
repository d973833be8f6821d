//! The New IP CAMs as the memories of `newip_engine.v`.

mod key;
mod signals;

use std::collections::{BTreeMap, HashMap};

use itertools::Itertools;
use num_bigint::BigUint;

use super::NewIpCam;
use super::bcam::Bcam;
use super::long::with_tcam;
use crate::addr::{NewIpAddress, NewIpPrefix};
use crate::error::{Error, Result};
use crate::lookup::cam::tcam::hardware::{TcamLayout, cuts};
use crate::lookup::circuit::{
    Circuit, Images, MappedDesign, NEXT_HOPS, Room, Signals, address_bits, pack,
};
use crate::lookup::{CamOptions, MISS, Table, bits_for};
use crate::rib::RouteMap;
use key::KeyFormat;

/// Those of `bcam.v` and `newip_head_hash.v`.
const BCAM_CLOCKS: usize = 3;
const HEAD_CLOCKS: usize = 5;

type HeadWay = (u128, u32);

pub(super) struct NewIpLayout {
    pub circuit: Circuit,
    key: KeyFormat,
    label_widths: Vec<u32>,
    heads: HeadsLayout,
    tcam1: TcamLayout,
    tcam2: TcamLayout,
    /// The number of the first memory of each kind.
    bcams_at: usize,
    exact_at: usize,
}

/// The first bits of a head's hash address a bucket, which has a word in each slot's memory.
struct HeadsLayout {
    way_bits: u32,
    bucket_bits: u32,
    slots: usize,
    slots_at: usize,
}

impl NewIpCam {
    fn bucket_of(&self, head: u128, bucket_bits: u32) -> usize {
        (self.heads.hash(head) >> (self.options.hash_bits - bucket_bits)) as usize
    }

    /// The heads of each bucket that has any, with their ways, in order.
    fn buckets(&self, bucket_bits: u32) -> HashMap<usize, Vec<HeadWay>> {
        let heads = self.heads.iter().sorted_unstable();
        heads.into_group_map_by(|&(head, _)| self.bucket_of(head, bucket_bits))
    }

    /// Labels and ways keep the widths that they have, and all else gets room.
    pub(super) fn layout(&self, room: Room) -> NewIpLayout {
        let prefixes = self.prefixes.keys().chain(room.expected_newip()).map(NewIpPrefix::body);
        let key = KeyFormat::of(prefixes.chain(self.exact.keys().map(|body| &**body)));
        let has_tail = self.bcams.len() > self.head_segments;
        let short_rows = room.words(self.tcam1.extent());
        let long_rows = if has_tail { room.words(self.tcam2.len()) } else { 0 };
        let exact_rows = room.words(self.exact.len());
        let next_hops = (short_rows + long_rows + exact_rows, room.hop_bits);
        let mut circuit = Circuit::new("newip_engine", key.bits(), next_hops);
        circuit.key_format = key.describe();

        let bcam_rows: Vec<_> = self.bcams.iter().map(|bcam| room.words(bcam.len())).collect();
        let bcams_at = circuit.memories.len();
        for (n, shape) in (1..).zip(bcam_rows.iter().copied().zip(key.fields())) {
            circuit.add_registers(("", &format!("BCAM {n}")), "bcam", [shape]);
        }
        let exact_at =
            circuit.add_registers(("", "exact BCAM"), "bcam", [(exact_rows, key.bits())]);
        let split = &self.options.split;
        let head_bits = self.tcam1_width().max(1);
        let tcam1 = TcamLayout::new(&mut circuit, "TCAM1", short_rows, &split.of(head_bits));
        let widths = split.of(if long_rows > 0 { self.tcam2_width() } else { 1 });
        let mut tcam2 = TcamLayout::new(&mut circuit, "TCAM2", long_rows, &widths);
        tcam2.first_hop = short_rows;

        let way_bits = self.heads.way_bits;
        let bucket_bits = address_bits(room.words(self.heads.len())).min(self.options.hash_bits);
        let fullest = self.buckets(bucket_bits).values().map(Vec::len).max().unwrap_or(0);
        let slots = if long_rows > 0 { room.few(fullest) } else { 0 };
        let slot_bits = 1 + way_bits + head_bits;
        let shapes = std::iter::repeat_n((1 << bucket_bits, slot_bits), slots);
        let slots_at = circuit.add_rams(("", "heads"), ("head", slot_bits), shapes);

        let long_clocks = if long_rows > 0 { HEAD_CLOCKS + tcam2.clocks() } else { 0 };
        let label_widths: Vec<_> = self.bcams.iter().map(|bcam| bcam.width).collect();
        circuit.engine_clocks = BCAM_CLOCKS + tcam1.clocks().max(long_clocks) + 1;
        circuit.set("CLOCKS", circuit.engine_clocks);
        circuit.set("BCAMS", self.bcams.len());
        circuit.set("HEAD_BITS", self.tcam1_width() as usize);
        circuit.set("EXACT_ROWS", exact_rows);
        circuit.set("TCAM1_ROWS", short_rows);
        circuit.set("TCAM1_STAGES", tcam1.stages());
        circuit.set("TCAM2_ROWS", long_rows);
        circuit.set("TCAM2_STAGES", tcam2.stages());
        circuit.set("HASH_BITS", self.options.hash_bits as usize);
        circuit.set("WAY_BITS", way_bits as usize);
        circuit.set("BUCKET_BITS", bucket_bits as usize);
        circuit.set("SLOTS", slots);
        circuit.set_list("BCAM_ROWS", bcam_rows);
        circuit.set_list("KEY_CUTS", cuts(key.fields()));
        circuit.set_list("LABEL_CUTS", cuts(label_widths.iter().copied()));
        circuit.set_list("TCAM1_CUTS", tcam1.cuts.iter().copied());
        circuit.set_list("TCAM2_CUTS", tcam2.cuts.iter().copied());
        let heads = HeadsLayout { way_bits, bucket_bits, slots, slots_at };
        NewIpLayout { circuit, key, label_widths, heads, tcam1, tcam2, bcams_at, exact_at }
    }

    /// From now on, labels and ways have at least these widths.
    fn widen(&mut self, labels: &[u32], way_bits: u32) {
        self.bcams.resize_with(self.bcams.len().max(labels.len()), Bcam::default);
        self.bcams.iter_mut().zip(labels).for_each(|(bcam, &width)| bcam.least_width = width);
        self.least_way_bits = way_bits;
        self.lay_out();
    }
}

pub(in crate::lookup) struct MappedNewIpCam {
    table: NewIpCam,
    layout: NewIpLayout,
    /// It gives each exact route a row.
    exact: Bcam,
}

impl MappedNewIpCam {
    pub fn new(routes: &RouteMap<NewIpAddress>, options: &CamOptions, room: Room) -> Self {
        let mut table = NewIpCam::build(routes, options);
        let expected = room.expected_newip().filter(|prefix| !prefix.is_exact());
        let positions =
            expected.map(|prefix| prefix.segments().count()).fold(table.bcams.len(), usize::max);
        let entries = (0..positions).map(|n| table.bcams.get(n).map_or(0, Bcam::len));
        let labels: Vec<_> = entries.map(|count| address_bits(room.words(count) + 1)).collect();
        // Wider labels make other heads, so the ways are counted only after that.
        table.widen(&labels, 0);
        let ways = table.heads.iter().map(|(_, way)| way as usize + 1).max().unwrap_or(0);
        table.widen(&labels, bits_for(room.few(ways)) as u32);
        Self { layout: table.layout(room), table, exact: Bcam::default() }
    }

    /// The emulator widens a label or a way that it outgrows, which hardware cannot do.
    fn check_widths(&self, images: &Images) -> Result<()> {
        let NewIpLayout { label_widths, heads, bcams_at, .. } = &self.layout;
        for (n, bcam) in self.table.bcams.iter().enumerate() {
            match label_widths.get(n) {
                None => return Err(Error::table_full(format_args!("there is no BCAM {}", n + 1))),
                Some(&width) if width != bcam.width => return Err(images.full(bcams_at + n)),
                Some(_) => {}
            }
        }
        match self.table.heads.way_bits == heads.way_bits {
            true => Ok(()),
            false => Err(Error::table_full("no room in TCAM2 for one more head with this hash")),
        }
    }

    fn write_tcams(&mut self, images: &mut Images) -> Result<()> {
        self.table.tcam1.write_changes(&self.layout.tcam1, images)?;
        with_tcam!(&mut self.table.tcam2, |tcam| tcam.write_changes(&self.layout.tcam2, images))
    }

    fn write_segment(&self, position: usize, segment: &[u8], images: &mut Images) -> Result<()> {
        let Some(row) = self.table.bcams[position].row(segment) else { return Ok(()) };
        images.put(self.layout.bcams_at + position, row, self.layout.key.segment(position, segment))
    }

    fn write_bucket(&self, bucket: usize, heads: &[HeadWay], images: &mut Images) -> Result<()> {
        let HeadsLayout { slots, slots_at, way_bits, .. } = self.layout.heads;
        if heads.len() > slots {
            return Err(Error::table_full(format_args!(
                "no room in the list of heads, whose buckets have {slots} slots"
            )));
        }
        let head_bits = self.table.tcam1_width().max(1);
        (0..slots).try_for_each(|slot| {
            let word = heads.get(slot).map_or(BigUint::ZERO, |&(head, way)| {
                pack([(1, 1), (way.into(), way_bits), (head >> (128 - head_bits), head_bits)])
            });
            images.put(slots_at + slot, bucket, word)
        })
    }

    fn set_exact(&mut self, body: &[u8], hop: u32, images: &mut Images) -> Result<()> {
        let NewIpLayout { exact_at, tcam1, tcam2, key, .. } = &self.layout;
        if hop != MISS && self.exact.row(body).is_none() {
            self.exact.acquire(body);
        }
        let Some(row) = self.exact.row(body) else { return Ok(()) };
        if hop == MISS {
            self.exact.release(body);
            return images.put(*exact_at, row, 0_u8);
        }
        images.put(*exact_at, row, key.key(body))?;
        images.put(NEXT_HOPS, tcam1.rows + tcam2.rows + row, hop)
    }

    /// The bucket that lists a prefix's head, if the prefix is in TCAM2.
    fn bucket_for(&self, prefix: &NewIpPrefix) -> Option<usize> {
        self.table.prefixes.get(prefix)?;
        let head = self.table.long_head(&self.table.labels(prefix))?;
        Some(self.table.bucket_of(head, self.layout.heads.bucket_bits))
    }
}

impl MappedDesign<NewIpAddress> for MappedNewIpCam {
    fn circuit(&self) -> &Circuit {
        &self.layout.circuit
    }

    fn emulator(&self) -> &dyn Table<NewIpAddress> {
        &self.table
    }

    fn write_all(&mut self, images: &mut Images) -> Result<()> {
        self.check_widths(images)?;
        for memory in self.layout.bcams_at..=self.layout.exact_at {
            let rows = self.layout.circuit.memories[memory].words;
            (0..rows).try_for_each(|row| images.put(memory, row, 0_u8))?;
        }
        for (position, bcam) in self.table.bcams.iter().enumerate() {
            bcam.keys().try_for_each(|segment| self.write_segment(position, segment, images))?;
        }
        self.exact = Bcam::default();
        let exact: BTreeMap<_, _> = self.table.exact.clone().into_iter().collect();
        exact.iter().try_for_each(|(body, &hop)| self.set_exact(body, hop, images))?;
        self.write_tcams(images)?;
        let buckets = self.table.buckets(self.layout.heads.bucket_bits);
        (0..1 << self.layout.heads.bucket_bits).try_for_each(|bucket| {
            self.write_bucket(bucket, buckets.get(&bucket).map_or(&[], |heads| heads), images)
        })
    }

    fn update(&mut self, prefix: &NewIpPrefix, hop: u32, images: &mut Images) -> Result<()> {
        if prefix.is_exact() {
            self.table.update(prefix, hop);
            return self.set_exact(prefix.body(), hop, images);
        }
        // The update may free its labels or give them other rows. Those that stay are written back.
        let old_bucket = self.bucket_for(prefix);
        let bcams = (self.layout.bcams_at..).zip(&self.table.bcams);
        for ((memory, bcam), segment) in bcams.zip(prefix.segments()) {
            bcam.row(segment).map_or(Ok(()), |row| images.put(memory, row, 0_u8))?;
        }
        self.table.update(prefix, hop);
        self.check_widths(images)?;
        for (position, segment) in prefix.segments().enumerate().take(self.table.bcams.len()) {
            self.write_segment(position, segment, images)?;
        }
        self.write_tcams(images)?;
        for bucket in [old_bucket, self.bucket_for(prefix)].into_iter().flatten() {
            let bits = self.layout.heads.bucket_bits;
            let is_here = |&(head, _): &HeadWay| self.table.bucket_of(head, bits) == bucket;
            let heads = self.table.heads.iter().filter(is_here).sorted_unstable().collect_vec();
            self.write_bucket(bucket, &heads, images)?;
        }
        Ok(())
    }

    fn rebuild(&mut self, routes: &RouteMap<NewIpAddress>, images: &mut Images) -> Result<()> {
        self.table = NewIpCam::build(routes, &self.table.options);
        self.table.widen(&self.layout.label_widths, self.layout.heads.way_bits);
        self.write_all(images)
    }

    fn key(&self, address: NewIpAddress) -> BigUint {
        self.layout.key.key(address.body())
    }

    fn signals(&self, address: NewIpAddress) -> Signals {
        self.signals_for(address)
    }
}
