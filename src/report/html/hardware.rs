//! The page of `model`.

use std::collections::BTreeMap;

use super::chart::{self, Series};
use super::{Page, whole};
use crate::error::Result;
use crate::lookup::{CamCost, Engine, FpgaCost, Power};
use crate::report::units;
use crate::study::{HardwareModel, Model};

pub(super) fn bits(value: f64) -> String {
    units::bits(value as u64)
}

pub(super) fn percent(value: f64) -> String {
    format!("{value:.0}%")
}

impl Page {
    fn power(&mut self, title: &str, cost: &CamCost, equal: &[Power]) -> Result<()> {
        let mut best: BTreeMap<usize, BTreeMap<u32, f64>> = BTreeMap::new();
        for power in cost.split_powers() {
            let by_first = best.entry(power.stage_widths.len()).or_default();
            let pof = by_first.entry(power.stage_widths[0]).or_default();
            *pof = pof.max(power.pof_enabling);
        }
        let series = best.into_iter().map(|(stages, by_first)| {
            let points = by_first.into_iter().map(|(first, pof)| (f64::from(first), pof));
            (format!("{stages} stages"), points.collect())
        });
        let series: Vec<Series> = series.collect();
        let saved: chart::Axis = ("power saved by enabling", &percent);
        let chart = chart::lines(("width of the first stage (bits)", &whole), saved, true, &series);
        let caption = format!("{title}: power against stage split, with the best later stages");
        self.figure(&caption, chart)?;
        let bar =
            |power: &Power| (format!("{} equal", power.stage_widths.len()), power.pof_enabling);
        let chart = chart::bars(saved, &equal.iter().map(bar).collect::<Vec<_>>());
        self.figure(&format!("{title}: power against the number of stages"), chart)
    }

    /// BPFL's levels all search at once, so each gets a row between the key and the final selector.
    fn levels(&mut self, title: &str, cost: &FpgaCost) -> Result<()> {
        let rows = cost.memories.chunk_by(|a, b| a.module == b.module).map(|parts| {
            let boxes = parts.iter().map(|part| [part.name.clone(), units::bits(part.bits())]);
            (parts[0].module.clone(), boxes.collect())
        });
        let chart = chart::side_by_side("key", &rows.collect::<Vec<_>>(), ["final", "selector"]);
        self.figure(&format!("{title}: the levels, which search side by side"), chart)
    }

    pub(super) fn designs(&mut self, model: &Model) -> Result<()> {
        for (&family, costs) in &model.families {
            let title = format!("{}, {family}", model.engine);
            let sheets = model.sheets(costs);
            self.heading(&model.title(family, costs));
            self.table(&sheets[0]);
            match &costs.hardware {
                HardwareModel::Fpga { cost, .. } => {
                    let bar = |(name, bits): (&str, u64)| (name.to_owned(), bits as f64);
                    let bars: Vec<_> = cost.modules().into_iter().map(bar).collect();
                    let chart = chart::bars(("on-chip memory", &bits), &bars);
                    self.figure(&format!("{title}: on-chip memory"), chart)?;
                    if model.engine == Engine::Bpfl.to_string() {
                        self.levels(&title, cost)?;
                        continue;
                    }
                }
                HardwareModel::Cam { cost, equal_splits, .. } => {
                    self.power(&title, cost, equal_splits)?
                }
            }
            self.pipeline(&title, &costs.pipeline, &[])?;
        }
        Ok(())
    }

    pub fn model(&mut self, model: &Model) -> Result<()> {
        model.remarks().iter().for_each(|remark| self.text(remark));
        self.designs(model)?;
        for (&family, costs) in &model.families {
            self.heading(&format!("{family} in detail"));
            model.sheets(costs).iter().skip(1).for_each(|table| self.table(table));
        }
        Ok(())
    }
}
