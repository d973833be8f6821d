//! The page of `model --sweep`.

use std::collections::BTreeMap;

use serde_json::Value;

use super::chart::{self, Series};
use super::hardware::{bits, percent};
use super::{Page, whole};
use crate::addr::Family;
use crate::error::Result;
use crate::report::model::SEEDED;
use crate::report::units;
use crate::study::SweepResult;

/// A legend has room for no more lines.
const LINES_A_CHART: usize = 5;

/// For each value of the second parameter, or for none, a column against the first.
fn lines(swept: &SweepResult, family: Family, first: &str, column: &str) -> Vec<Series> {
    let mut lines = BTreeMap::<_, BTreeMap<u64, f64>>::new();
    for row in swept.rows.iter().filter(|row| row["family"] == family.key()) {
        let number = |name: &str| row.get(name).and_then(Value::as_f64);
        if let (Some(x), Some(y)) = (number(first), number(column)) {
            let second = swept.names.get(1).and_then(|name| Some((number(name)? as u64, *name)));
            // Of many splits into as many stages, the best is drawn.
            let best = lines.entry(second).or_default().entry(x as u64).or_insert(y);
            *best = if column.starts_with("pof") { best.max(y) } else { best.min(y) };
        }
    }
    let series = lines.into_iter().map(|(second, points)| {
        let name = second.map_or(family.to_string(), |(value, name)| format!("{name} {value}"));
        (name, points.into_iter().map(|(x, y)| (x as f64, y)).collect())
    });
    series.collect()
}

impl Page {
    pub fn model_sweep(&mut self, swept: &SweepResult) -> Result<()> {
        swept.warnings.iter().for_each(|warning| self.warning(warning));
        swept.notes.iter().for_each(|note| self.text(&format!("Note: {note}.")));
        if swept.rows.iter().any(|row| row["seeded_next_hops"] == true) {
            self.text(SEEDED);
        }
        let first = if swept.names[0] == "splits" { "stages" } else { swept.names[0] };
        let columns: [(_, chart::Axis); 7] = [
            ("on_chip_bits", ("on-chip memory", &bits)),
            ("memory_blocks", ("memory blocks", &whole)),
            ("chips", ("chips", &whole)),
            ("rows", ("TCAM rows", &whole)),
            ("pof_total", ("power saved", &percent)),
            ("energy_pj", ("energy of a lookup", &units::energy)),
            ("update_accesses_mean", ("writes an update", &|mean| format!("{mean:.1}"))),
        ];
        for family in Family::ALL {
            for (column, axis @ (title, _)) in columns {
                for series in lines(swept, family, first, column).chunks(LINES_A_CHART) {
                    let chart = chart::lines((first, &whole), axis, true, series);
                    self.figure(&format!("{family}: {title} against {first}"), chart)?;
                }
            }
        }
        Ok(())
    }
}
