//! Counts the rows that the searches of a TCAM enable.

use super::Tcam;
use crate::lookup::cam::cube::{Cube, TcamWord};
use crate::lookup::circuit::Activity;

impl<W: TcamWord> Tcam<W> {
    pub fn activity(&self, width: u32, mut keys: Vec<W>) -> Activity {
        let mut activity = Activity(vec![0; width as usize]);
        keys.sort_unstable();
        activity.count(0, &mut self.rows().map(|row| row.cube).collect::<Vec<_>>(), &keys);
        activity
    }
}

impl Activity {
    /// These keys agree in the bits before `bit`, and these are the rows that match them there.
    fn count<W: TcamWord>(&mut self, bit: u32, rows: &mut [Cube<W>], keys: &[W]) {
        if bit >= self.width() || rows.is_empty() || keys.is_empty() {
            return;
        }
        self.0[bit as usize] += rows.len() as u64 * keys.len() as u64;
        let (zeros, ones) = keys.split_at(keys.partition_point(|key| key.field(bit, 1) == 0));
        for (value, keys) in (0..).zip([zeros, ones]).filter(|(_, keys)| !keys.is_empty()) {
            let matches =
                |row: &Cube<W>| (row.value.field(bit, 1) ^ value) & row.mask.field(bit, 1) == 0;
            let matching = itertools::partition(&mut *rows, matches);
            self.count(bit + 1, &mut rows[..matching], keys);
        }
    }
}
