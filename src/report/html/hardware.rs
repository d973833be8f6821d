//! The page of `model`.

use std::collections::BTreeMap;

use super::chart::{self, Series};
use super::{Page, whole};
use crate::error::Result;
use crate::lookup::{CamCost, Engine, FpgaCost, Power};
use crate::report::units;
use crate::study::{Hardware, Model};

pub(super) fn bits(value: f64) -> String {
    units::bits(value as u64)
}

pub(super) fn percent(value: f64) -> String {
    format!("{value:.0}%")
}

impl Page {
    fn power(&mut self, title: &str, cost: &CamCost, equal: &[Power]) -> Result<()> {
        let mut best: BTreeMap<usize, BTreeMap<u32, f64>> = BTreeMap::new();
        cost.for_each_split(|power| {
            let pof = best
                .entry(power.stage_widths.len())
                .or_default()
                .entry(power.stage_widths[0])
                .or_default();
            *pof = pof.max(power.pof_enabling);
        });
        let series = best.into_iter().map(|(stages, by_first)| {
            (
                format!("{stages} stages"),
                by_first.into_iter().map(|(first, pof)| (f64::from(first), pof)).collect(),
            )
        });
        let saved: chart::Axis = ("power saved by enabling", &percent);
        let chart = chart::lines(
            ("width of the first stage (bits)", &whole),
            saved,
            true,
            &series.collect::<Vec<Series>>(),
        );
        self.figure(
            &format!("{title}: power against stage split, with the best later stages"),
            chart,
        )?;
        let bars: Vec<_> = equal
            .iter()
            .map(|power| (format!("{} equal", power.stage_widths.len()), power.pof_enabling))
            .collect();
        self.figure(
            &format!("{title}: power against the number of stages"),
            chart::bars(saved, &bars),
        )
    }

    /// BPFL's levels all search at once, so each gets a row between the key and the final selector.
    fn levels(&mut self, title: &str, cost: &FpgaCost) -> Result<()> {
        let rows = cost.memories.chunk_by(|a, b| a.module == b.module).map(|parts| {
            let boxes = parts.iter().map(|own| [own.name.clone(), units::bits(own.bits())]);
            (parts[0].module.clone(), boxes.collect())
        });
        let chart = chart::side_by_side("key", &rows.collect::<Vec<_>>(), ["final", "selector"]);
        self.figure(&format!("{title}: the levels, which search side by side"), chart)
    }

    pub(super) fn designs(&mut self, model: &Model) -> Result<()> {
        for (&family, own) in &model.families {
            let title = format!("{}, {family}", model.engine);
            let sheets = model.sheets(own);
            self.heading(&model.title(family, own));
            self.sheet(&sheets[0]);
            match &own.hardware {
                Hardware::Fpga { cost, .. } => {
                    let modules: Vec<_> = cost
                        .modules()
                        .into_iter()
                        .map(|(name, bits)| (name.to_owned(), bits as f64))
                        .collect();
                    self.figure(
                        &format!("{title}: on-chip memory"),
                        chart::bars(("on-chip memory", &bits), &modules),
                    )?;
                }
                Hardware::Cam { cost, equal_splits, .. } => {
                    self.power(&title, cost, equal_splits)?
                }
            }
            match &own.hardware {
                Hardware::Fpga { cost, .. } if model.engine == Engine::Bpfl.to_string() => {
                    self.levels(&title, cost)?
                }
                _ => self.pipeline(&title, &own.pipeline, &[])?,
            }
        }
        Ok(())
    }

    pub fn model(&mut self, model: &Model) -> Result<()> {
        model.remarks().iter().for_each(|remark| self.text(remark));
        self.designs(model)?;
        for (&family, own) in &model.families {
            self.heading(&format!("{family} in detail"));
            model.sheets(own).iter().skip(1).for_each(|sheet| self.sheet(sheet));
        }
        Ok(())
    }
}
