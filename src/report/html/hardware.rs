//! The pages of `model` and `compare`.

use std::collections::BTreeMap;

use super::chart::{self, Series};
use super::{Page, whole};
use crate::error::Result;
use crate::lookup::{CamCost, Power};
use crate::report::units;
use crate::study::{Comparison, Contender, Hardware, Model};

fn bits(value: f64) -> String {
    units::bits(value as u64)
}

fn percent(value: f64) -> String {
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

    fn designs(&mut self, model: &Model) -> Result<()> {
        for (&family, own) in &model.families {
            let (title, sheets) = (format!("{}, {family}", model.engine), model.sheets(own));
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
            self.pipeline(&title, &own.pipeline, &[])?;
        }
        Ok(())
    }

    pub fn model(&mut self, model: &Model) -> Result<()> {
        self.designs(model)?;
        for (&family, own) in &model.families {
            self.heading(&format!("{family} in detail"));
            model.sheets(own).iter().skip(1).for_each(|sheet| self.sheet(sheet));
        }
        Ok(())
    }

    pub fn comparison(&mut self, comparison: &Comparison) -> Result<()> {
        self.text(&comparison.verdict());
        self.heading("Measured on one core of this machine");
        self.sheet(&comparison.measured());
        let each = |value: fn(&Contender) -> f64| {
            comparison
                .engines
                .iter()
                .map(|own| (own.engine.clone(), value(own)))
                .collect::<Vec<_>>()
        };
        self.figure(
            "Lookup rate",
            chart::bars(("lookups a second", &units::rate), &each(|own| own.lookups_per_second)),
        )?;
        self.figure(
            "Update rate",
            chart::bars(("updates a second", &units::rate), &each(|own| own.updates_per_second)),
        )?;
        let memory = each(|own| own.table_bytes as f64);
        self.figure(
            "Memory",
            chart::bars(
                ("memory that lookups read", &|bytes| units::bytes(bytes as usize)),
                &memory,
            ),
        )?;
        self.heading("Modelled as hardware");
        self.sheet(&comparison.modelled());
        comparison
            .engines
            .iter()
            .filter_map(|own| own.model.as_ref())
            .try_for_each(|model| self.designs(model))
    }
}
