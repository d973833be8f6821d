//! Turning one family's table into a folder of Verilog that tests itself (`docs/hdl.md`).
//!
//! The modules in `rtl` are copied as they are. Only the files of `templates` get parameters.

mod fit;
mod folder;
mod manifest;
mod modules;
mod options;
mod vectors;
mod verilog;

use std::path::Path;

use crate::error::Result;
use crate::files::{Progress, Protected};
use crate::lookup::{Circuit, Storage};
use crate::study::FpgaDevice;
use folder::HdlFolder;
use manifest::ListedMemory;
pub(crate) use manifest::{Manifest, TestBenchCounts};
pub(crate) use options::HdlOptions;

/// Without `--headroom`, the first of these that holds the updates is taken.
const HEADROOMS_TRIED: [u32; 9] = [0, 5, 10, 25, 50, 100, 200, 400, MAX_HEADROOM];
pub(crate) const MAX_HEADROOM: u32 = 1000;

impl HdlOptions {
    fn choose_headroom(&self) -> Result<u32> {
        if self.updates().is_empty() || self.headroom.is_some() {
            return Ok(self.headroom.unwrap_or(0));
        }
        for percent in HEADROOMS_TRIED {
            let mut compiled = self.compile(&self.routes, percent)?;
            self.check_fit(&compiled.circuit, percent)?;
            if self.updates().iter().all(|update| compiled.apply(update).is_ok()) {
                return Ok(percent);
            }
        }
        Ok(MAX_HEADROOM)
    }

    /// Writes the folder, or leaves it as it was.
    pub fn write(&self, path: &Path, inputs: &Protected) -> Result<Manifest> {
        let mut folder = HdlFolder::open(path)?;
        let _progress = Progress::spinner("compiling the table");
        let headroom = self.choose_headroom()?;
        let mut compiled = self.compile(&self.routes, headroom)?;
        self.check_fit(&compiled.circuit, headroom)?;
        verilog::write_images(&compiled, &mut folder)?;
        let counts = vectors::write(self, headroom, &mut compiled, &mut folder)?;
        let manifest = self.manifest(&compiled.circuit, headroom, counts);
        verilog::write_sources(&compiled.circuit, &manifest, &self.target(), &mut folder)?;
        folder.commit(&manifest, inputs)?;
        Ok(manifest)
    }

    /// The device that `make synth` is for: the one that was named, if Yosys knows it.
    fn target(&self) -> FpgaDevice {
        let named = self.device.clone().filter(|device| device.synthesis.is_some());
        named.unwrap_or_else(FpgaDevice::ecp5_85f)
    }

    fn manifest(&self, circuit: &Circuit, headroom: u32, counts: TestBenchCounts) -> Manifest {
        let (memory_bits, word_bits) = circuit.write_address_bits();
        let device = self.device.clone().unwrap_or_else(|| self.target());
        let memories = circuit.memories.iter().enumerate().map(|(number, memory)| ListedMemory {
            number,
            memory: memory.clone(),
            image: verilog::image_name(number, memory),
        });
        Manifest {
            engine: self.options.engine.to_string(),
            family: self.family,
            routes: self.routes.len(),
            headroom,
            key_bits: circuit.key_bits,
            hop_bits: circuit.next_hops().word_bits,
            write_address_bits: memory_bits + word_bits,
            write_data_bits: circuit.write_data_bits(),
            latency: circuit.latency(),
            on_chip_bits: circuit.on_chip_bits(),
            register_bits: circuit.bits_in(Storage::Registers),
            external_bits: circuit.next_hops().bits(),
            memory_blocks: device.blocks_with_images(circuit),
            device: device.name,
            counts,
            seeded_next_hops: self.routes.has_seeded_hops,
            next_hops: self.routes.hops.iter().map(|(_, hop)| hop.to_string()).collect(),
            memories: memories.collect(),
        }
    }
}
