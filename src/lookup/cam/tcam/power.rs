//! Counts the rows that the searches of a TCAM enable.

use super::Tcam;
use crate::lookup::cam::cube::{Cube, TcamWord};
use crate::lookup::circuit::Activity;

/// Moves the items that are `wanted` to the front, and returns them.
fn front<T>(items: &mut [T], wanted: impl Fn(&T) -> bool) -> &mut [T] {
    let mut kept = 0;
    for n in 0..items.len() {
        if wanted(&items[n]) {
            items.swap(kept, n);
            kept += 1;
        }
    }
    &mut items[..kept]
}

impl Activity {
    pub(in crate::lookup::cam) fn measure<W: TcamWord>(
        tcam: &Tcam<W>,
        width: u32,
        mut keys: Vec<W>,
    ) -> Self {
        let mut activity = Self(vec![0; width as usize]);
        keys.sort_unstable();
        activity.count(0, &mut tcam.rows().map(|row| row.cube).collect::<Vec<_>>(), &keys);
        activity
    }

    /// These keys agree in the bits before `bit`, and these are the rows that match them there.
    fn count<W: TcamWord>(&mut self, bit: u32, rows: &mut [Cube<W>], keys: &[W]) {
        if bit >= self.width() || rows.is_empty() || keys.is_empty() {
            return;
        }
        self.0[bit as usize] += rows.len() as u64 * keys.len() as u64;
        let (zeros, ones) = keys.split_at(keys.partition_point(|key| key.field(bit, 1) == 0));
        for (value, keys) in [(0, zeros), (1, ones)].into_iter().filter(|side| !side.1.is_empty()) {
            let matching =
                front(rows, |row| (row.value.field(bit, 1) ^ value) & row.mask.field(bit, 1) == 0);
            self.count(bit + 1, matching, keys);
        }
    }
}
