//! What `design.json` says of a folder.

use serde::Serialize;

use crate::addr::Family;
use crate::lookup::Memory;

#[derive(Debug, Serialize)]
pub(crate) struct ListedMemory {
    pub number: usize,
    #[serde(flatten)]
    pub memory: Memory,
    pub image: Option<String>,
}

/// `design.json`. Field names are its keys.
#[derive(Debug, Serialize)]
pub(crate) struct Manifest {
    pub engine: String,
    pub family: Family,
    pub routes: usize,
    pub headroom: u32,
    pub key_bits: u32,
    pub hop_bits: u32,
    pub write_address_bits: u32,
    pub write_data_bits: u32,
    pub latency: usize,
    pub on_chip_bits: u64,
    pub register_bits: u64,
    pub external_bits: u64,
    pub device: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory_blocks: Option<u64>,
    #[serde(flatten)]
    pub counts: TestBenchCounts,
    pub seeded_next_hops: bool,
    pub next_hops: Vec<String>,
    pub memories: Vec<ListedMemory>,
}

/// Field names are JSON keys.
#[derive(Debug, Default, Serialize)]
pub(crate) struct TestBenchCounts {
    pub lookups: usize,
    pub updates: usize,
    pub writes: usize,
    /// The writes of the longest update.
    pub most_writes: usize,
    /// The updates that fitted only once the whole table was laid out afresh.
    pub rebuilds: usize,
}
