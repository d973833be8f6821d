//! What a TCAM's stages did with one key, told from the registers that they handed on.

use std::ops::Range;

use super::{NO_ROW, Tcam};
use crate::lookup::cam::cube::{Cube, TcamWord};
use crate::lookup::inspect::Step;

/// Some bits of a cube, as 0, 1 and -.
fn ternary<W: TcamWord>(cube: Cube<W>, bits: Range<u32>) -> String {
    let digit = |bit| {
        ['-', '-', '0', '1'][(2 * cube.mask.field(bit, 1) + cube.value.field(bit, 1)) as usize]
    };
    bits.map(digit).collect()
}

impl<W: TcamWord> Tcam<W> {
    /// Nothing, for a stage that this TCAM does not have.
    pub fn explain_stage(
        &self,
        name: &str,
        stage: usize,
        key: W,
        [before, after]: [&[u32]; 2],
    ) -> Option<Step> {
        let bits = self.stages().nth(stage)?;
        let rows_after = |stage, registers| self.index.enabled_rows(stage, registers);
        let enabled = stage.checked_sub(1).map_or(self.len(), |last| rows_after(last, before));
        let decision = format!("{enabled} rows enabled, {} match", rows_after(stage, after));
        let key = ternary(Cube::new(key, !W::zeroed()), bits);
        Some(Step::new(format!("{name} stage {}", stage + 1), None, key, decision))
    }

    /// The priority encoder's choice, after the last stage.
    pub fn explain_match(&self, name: &str, registers: &[u32]) -> Step {
        match self.first_match(registers) {
            NO_ROW => Step::new(name, None, "", "no row matches"),
            id => {
                let row = ternary(self.row(id).cube, 0..self.widths().iter().sum());
                Step::new(name, Some(self.position(id)), row, "the first match")
            }
        }
    }
}
