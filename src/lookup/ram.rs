//! The sizes of an FPGA's memories.

/// The width of a field that tells `values` things apart.
pub(crate) fn bits_for(values: usize) -> u64 {
    values.next_power_of_two().ilog2().into()
}

/// A memory's words, and their width.
pub(crate) type RamShape = (usize, u32);

/// The shapes that a block RAM of 18 Kibit can be given, with a port to read and one to write.
pub(crate) const KIBIT_18: &[RamShape] =
    &[(16384, 1), (8192, 2), (4096, 4), (2048, 9), (1024, 18), (512, 36)];

/// Whether a RAM is small enough to be made of LUTs. `table_ram.v` has the same rule.
pub(super) fn fits_luts((words, bits): RamShape) -> bool {
    words <= 64 || words * bits as usize <= 512
}

/// The blocks that a memory takes, in the best of a block's shapes.
pub(crate) fn blocks_for((words, bits): RamShape, shapes: &[RamShape]) -> u64 {
    let counts = shapes.iter().map(|&(depth, width)| {
        let rows = words.div_ceil(depth) as u64;
        match width % 9 {
            // Nine bits can be written alone, so a block may hold such bytes of several words.
            0 => (rows * u64::from(bits.div_ceil(9))).div_ceil((width / 9).into()),
            _ => rows * u64::from(bits.div_ceil(width)),
        }
    });
    counts.min().unwrap_or(0)
}
