//! A comparison as tables: design against design, and apart from that, the emulators on this machine.

use std::fmt;

use super::model::SEEDED;
use super::{Sheet, units};
use crate::addr::Family;
use crate::study::{Comparison, Contender, FamilyModel, Hardware};

/// One design for one family.
#[derive(Clone, Copy)]
pub(super) struct Entrant<'a> {
    pub design: &'a str,
    pub model: &'a FamilyModel,
}

impl Entrant<'_> {
    /// SRAM, which a CAM has next to none of.
    pub fn sram_bits(self) -> Option<f64> {
        match &self.model.hardware {
            Hardware::Fpga { cost, .. } => Some(cost.on_chip_bits as f64),
            Hardware::Cam { .. } => None,
        }
    }

    fn cam_cells(self) -> Option<u64> {
        let Hardware::Cam { cost, .. } = &self.model.hardware else { return None };
        Some(cost.tcam_bits + cost.newip.as_ref().map_or(0, |own| own.bcam_bits))
    }

    fn chips(self) -> Option<u64> {
        let Hardware::Fpga { chips, .. } = self.model.hardware else { return None };
        chips
    }

    pub fn update_writes(self) -> Option<f64> {
        self.model.update_accesses.as_ref().map(|cost| cost.mean)
    }
}

/// The design with the least of something, and how far the next is behind, if two have any.
fn winner<'a>(
    entrants: &[Entrant<'a>],
    figure: impl Fn(Entrant<'a>) -> Option<f64>,
    what: &str,
) -> Option<String> {
    let mut figures: Vec<_> =
        entrants.iter().filter_map(|&own| Some((figure(own)?, own.design))).collect();
    figures.sort_by(|a, b| a.0.total_cmp(&b.0));
    let [(least, first), (next, second), ..] = figures[..] else { return None };
    Some(match next / least {
        ratio if ratio.is_finite() && ratio >= 1.05 => {
            format!("{first} {what}, by {ratio:.1} times over {second}")
        }
        _ if next > least => format!("{first} {what}, ahead of {second}"),
        _ => format!("{first} {what}, level with {second}"),
    })
}

impl Comparison {
    pub(super) fn verdict(&self) -> String {
        match self.agreed {
            true => format!(
                "Every engine agreed with the reference on {} addresses, and again after its updates.",
                units::count(self.addresses_verified)
            ),
            false => "Some answers differ from the reference's.".into(),
        }
    }

    pub(super) fn entrants(&self, family: Family) -> Vec<Entrant<'_>> {
        let models = self.engines.iter().filter_map(|contender| contender.model.as_ref());
        models
            .filter_map(|own| {
                Some(Entrant { design: &own.engine, model: own.families.get(&family)? })
            })
            .collect()
    }

    /// Which design wins at what, in sentences.
    pub(super) fn conclusions(&self) -> Vec<String> {
        let families = Family::ALL.into_iter().filter_map(|family| {
            let all = self.entrants(family);
            let wins = [
                winner(&all, Entrant::sram_bits, "needs the least SRAM"),
                winner(&all, |own| Some(own.model.energy_pj), "takes the least energy"),
                winner(&all, |own| Some(own.model.clocks as f64), "answers soonest"),
                winner(&all, Entrant::update_writes, "writes least for an update"),
            ];
            let wins: Vec<_> = wins.into_iter().flatten().collect();
            (!wins.is_empty()).then(|| format!("{family}: {}.", wins.join("; ")))
        });
        let models = self.engines.iter().filter_map(|contender| contender.model.as_ref());
        let chips = models.filter_map(|model| {
            let chips = model.total.as_ref()?.chips;
            let device = &model.device.as_ref()?.name;
            Some(format!(
                "All IP routes under {} take {} of {device}.",
                model.engine,
                units::count_of(chips, "chip")
            ))
        });
        families.chain(chips).chain(self.seeded_next_hops.then(|| SEEDED.into())).collect()
    }

    pub(super) fn modelled(&self) -> Sheet {
        let or_dash = |cell: Option<String>| cell.unwrap_or("-".into());
        let rows = Family::ALL.into_iter().flat_map(|family| {
            self.entrants(family).into_iter().map(move |own| {
                vec![
                    family.to_string(),
                    own.design.into(),
                    or_dash(own.sram_bits().map(|bits| units::bits(bits as u64))),
                    or_dash(own.cam_cells().map(units::count)),
                    or_dash(own.model.memory_blocks.map(units::count)),
                    or_dash(own.chips().map(units::count)),
                    own.model.clocks.to_string(),
                    units::energy(own.model.energy_pj),
                    or_dash(own.update_writes().map(|mean| format!("{mean:.1}"))),
                ]
            })
        });
        let header = [
            "family",
            "design",
            "on-chip SRAM",
            "CAM cells",
            "blocks",
            "chips",
            "clocks",
            "a lookup",
            "writes an update",
        ];
        Sheet::new(&header, 2, rows)
    }

    pub(super) fn measured(&self) -> Sheet {
        let row = |contender: &Contender| {
            vec![
                contender.engine.clone(),
                units::seconds(contender.build_seconds),
                units::rate(contender.lookups_per_second),
                units::rate(contender.updates_per_second),
                units::bytes(contender.table_bytes),
                if contender.wrong_answers == 0 { "agree" } else { "DIFFER" }.into(),
            ]
        };
        Sheet::new(
            &["engine", "build", "lookups", "updates", "process memory", "answers"],
            1,
            self.engines.iter().map(row),
        )
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [routes, keys] = [(self.routes, "route"), (self.keys, "key")]
            .map(|(number, noun)| units::count_of(number, noun));
        writeln!(
            f,
            "{routes}, {}, {keys}\n",
            units::next_hops(self.next_hops, self.seeded_next_hops)
        )?;
        if self.engines.iter().any(|contender| contender.model.is_some()) {
            writeln!(f, "Modelled as hardware\n\n{}\n", self.modelled())?;
            self.conclusions().iter().try_for_each(|sentence| writeln!(f, "{sentence}\n"))?;
        }
        let measured = self.measured();
        writeln!(
            f,
            "Measured on one core of this machine ({}), which says nothing of the hardware\n",
            self.simd
        )?;
        writeln!(f, "{measured}\n\n{}", self.verdict())
    }
}
