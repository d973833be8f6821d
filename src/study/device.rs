//! An FPGA, and how many of its memory blocks a circuit takes.

use std::cmp::Reverse;
use std::str::FromStr;

use itertools::Itertools;
use serde::Serialize;

use crate::error::{Error, Quoted, Result, fail};
use crate::lookup::{Circuit, KIBIT_18, Memory, RamShape, Storage, blocks_for};

/// One kind of block RAM.
#[derive(Debug, PartialEq)]
struct BlockRam {
    count: u64,
    /// The words and widths that it can be given, with one port to read and one to write.
    shapes: &'static [RamShape],
    /// Whether it can start with an image. Otherwise only the write port can fill it.
    takes_images: bool,
}

const fn block(count: u64, shapes: &'static [RamShape]) -> BlockRam {
    BlockRam { count, shapes, takes_images: true }
}

/// M512, M4K and M-RAM.
const EP2S180: &[BlockRam] = &[
    block(930, &[(512, 1), (256, 2), (128, 4), (64, 9), (32, 18)]),
    block(768, &[(4096, 1), (2048, 2), (1024, 4), (512, 9), (256, 18), (128, 36)]),
    block(9, &[(65536, 9), (32768, 18), (16384, 36), (8192, 72), (4096, 144)]),
];
const ECP5_85F: &[BlockRam] = &[block(208, KIBIT_18)];
/// The halves of its block RAMs, and its UltraRAMs.
const VU13P: &[BlockRam] =
    &[block(2 * 2688, KIBIT_18), BlockRam { takes_images: false, ..block(1280, &[(4096, 72)]) }];
/// A memory that is larger than a chip is cut into no fewer words than this.
const LEAST_WORDS: usize = 512;

/// What is taken of one chip: the blocks of each kind, or the bits of a device that has no blocks.
type ChipUsage = Vec<u64>;

fn bits(&(words, width): &RamShape) -> u64 {
    words as u64 * u64::from(width)
}

/// How some circuits lie on chips.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Packing {
    pub chips: u64,
    /// Whether some level or pipeline lies on more than one.
    pub is_cut: bool,
    pub blocks: Option<u64>,
}

#[derive(Debug, Clone, Default, Serialize)]
pub(crate) struct FpgaDevice {
    pub name: String,
    pub bits: u64,
    /// A device that is only a number of bits has no blocks, and no limit on registers.
    #[serde(skip)]
    blocks: &'static [BlockRam],
    #[serde(skip)]
    registers: Option<u64>,
    /// The Yosys command for its family, if there is one.
    #[serde(skip)]
    pub synthesis: Option<&'static str>,
}

impl FpgaDevice {
    fn ep2s180() -> Self {
        Self {
            name: "Stratix II EP2S180".into(),
            bits: 9_383_040,
            blocks: EP2S180,
            registers: Some(143_520),
            synthesis: None,
        }
    }

    pub fn ecp5_85f() -> Self {
        Self {
            name: "ECP5-85F".into(),
            bits: 208 * 18_432,
            blocks: ECP5_85F,
            registers: Some(83_640),
            synthesis: Some("synth_ecp5 -abc9"),
        }
    }

    fn vu13p() -> Self {
        Self {
            name: "Virtex UltraScale+ VU13P".into(),
            // 2,688 block RAMs of 36 Kibit and 1,280 UltraRAMs of 288 Kibit.
            bits: (2688 * 36 + 1280 * 288) * 1024,
            blocks: VU13P,
            registers: Some(3_456_000),
            synthesis: Some("synth_xilinx -family xcup -flatten"),
        }
    }

    /// The chip with these memories too, if it has room. From the largest down, each takes the
    /// kind of block of which it needs the smallest share, among those with enough left.
    fn place(&self, chip: &[u64], memories: &[RamShape], with_images: bool) -> Option<ChipUsage> {
        let mut chip = chip.to_vec();
        for &shape in memories {
            if self.blocks.is_empty() {
                chip[0] += bits(&shape);
                (chip[0] <= self.bits).then_some(())?;
                continue;
            }
            let kinds = self.blocks.iter().zip(&mut chip).filter_map(|(kind, taken)| {
                let needed = blocks_for(shape, kind.shapes);
                let fits = *taken + needed <= kind.count && (kind.takes_images || !with_images);
                fits.then_some(((needed << 20) / kind.count, needed, taken))
            });
            let (_, needed, taken) = kinds.min_by_key(|&(share, ..)| share)?;
            *taken += needed;
        }
        Some(chip)
    }

    /// The memories of each level or pipeline that count on this device, all the largest first.
    fn modules(&self, circuits: &[&Circuit]) -> Vec<Vec<RamShape>> {
        let counts = |memory: &&Memory| {
            memory.storage == Storage::Blocks
                || (memory.storage == Storage::Luts && self.blocks.is_empty())
        };
        let mut modules = Vec::new();
        for circuit in circuits {
            for rams in circuit.memories.chunk_by(|a, b| a.module == b.module) {
                let shapes = rams.iter().filter(counts).map(|ram| (ram.words, ram.word_bits));
                modules.push(shapes.sorted_by_key(|shape| Reverse(bits(shape))).collect_vec());
            }
        }
        modules.sort_by_cached_key(|module| Reverse(module.iter().map(bits).sum::<u64>()));
        modules
    }

    /// Puts memories on the first chip that has room for all of them, or on a new one.
    fn place_together(
        &self,
        chips: &mut Vec<ChipUsage>,
        memories: &[RamShape],
        with_images: bool,
    ) -> bool {
        let empty = vec![0; self.blocks.len().max(1)];
        // Only the latest chips are tried, so that thousands of small ones stay quick.
        let placed = (chips.len().saturating_sub(64)..=chips.len()).find_map(|n| {
            Some((n, self.place(chips.get(n).unwrap_or(&empty), memories, with_images)?))
        });
        let Some((n, chip)) = placed else { return false };
        chips.resize(chips.len().max(n + 1), empty);
        chips[n] = chip;
        true
    }

    fn pack_with(&self, circuits: &[&Circuit], with_images: bool) -> Packing {
        let mut chips = Vec::new();
        let mut is_cut = false;
        let mut filled = 0;
        for mut module in self.modules(circuits) {
            if self.place_together(&mut chips, &module, with_images) {
                continue;
            }
            is_cut = true;
            if self.blocks.is_empty() {
                // Bits can be cut anywhere.
                let bits: u64 = module.iter().map(bits).sum();
                filled += (bits - 1) / self.bits;
                module = vec![(((bits - 1) % self.bits + 1) as usize, 1)];
            }
            module.reverse();
            while let Some((words, bits)) = module.pop() {
                if !self.place_together(&mut chips, &[(words, bits)], with_images)
                    && words > LEAST_WORDS
                {
                    let half = words.next_power_of_two() / 2;
                    module.extend([(words - half, bits), (half, bits)]);
                }
            }
        }
        let blocks = (!self.blocks.is_empty()).then(|| chips.iter().flatten().sum());
        Packing { chips: (filled + chips.len() as u64).max(1), is_cut, blocks }
    }

    /// Packs levels and pipelines whole where they fit a chip. Blocks that take no image are used
    /// only if that saves a chip.
    pub fn pack(&self, circuits: &[&Circuit]) -> Packing {
        let [plain, with_all] =
            [true, false].map(|with_images| self.pack_with(circuits, with_images));
        if with_all.chips < plain.chips { with_all } else { plain }
    }

    /// The blocks of the Verilog, whose memories all start with images.
    pub fn blocks_with_images(&self, circuit: &Circuit) -> Option<u64> {
        self.pack_with(&[circuit], true).blocks
    }

    /// What one chip has too little of for the Verilog of this circuit, if anything.
    pub fn shortage(&self, circuit: &Circuit) -> Option<String> {
        let packing = self.pack_with(&[circuit], true);
        let registers = circuit.bits_in(Storage::Registers);
        let bits = circuit.on_chip_bits() + registers;
        let (needed, what, has) = match (self.registers, packing.blocks) {
            (Some(most), _) if registers > most => {
                (registers, "registers for its comparators", most)
            }
            (_, None) if bits > self.bits => (bits, "bits", self.bits),
            (_, Some(_)) if packing.chips > 1 && self.blocks == EP2S180 => {
                return Some(format!("the memory blocks of {} chips", packing.chips));
            }
            (_, Some(blocks)) if packing.chips > 1 => {
                (blocks, "memory blocks", self.blocks[0].count)
            }
            _ => return None,
        };
        Some(format!("{needed} {what}, and the device has {has}"))
    }
}

impl FromStr for FpgaDevice {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let lower = text.to_ascii_lowercase();
        let number = match lower.as_str() {
            "ep2s180" => return Ok(Self::ep2s180()),
            "ecp5-85f" => return Ok(Self::ecp5_85f()),
            "vu13p" => return Ok(Self::vu13p()),
            number => number.trim_end_matches("bit").trim_end_matches('b'),
        };
        let split = |(suffix, unit): (char, f64)| Some((number.strip_suffix(suffix)?, unit));
        let mut units = [('k', 1e3), ('m', 1e6), ('g', 1e9)].into_iter();
        let (digits, unit) = units.find_map(split).unwrap_or((number, 1.0));
        let Ok(bits @ 1.0..1e15) = digits.parse::<f64>().map(|value| value * unit) else {
            fail!(
                "{} is not ep2s180, ecp5-85f, vu13p, or a number of bits such as 50M",
                Quoted(text)
            );
        };
        Ok(Self { name: text.into(), bits: bits as u64, ..Self::default() })
    }
}
