//! The size of a CAM table, and the bits that its searches enable.

use super::activity::Activity;
use crate::lookup::{FirstStep, Split};

/// A design that the TCAM paper compares its own with.
#[derive(Debug, Clone, serde::Serialize)]
pub(crate) struct Baseline {
    pub name: &'static str,
    pub rows: usize,
    /// The TCAMs or blocks that the rows are spread over, and the rows of the fullest.
    pub partitions: usize,
    pub largest_partition: usize,
    pub meps: f64,
    /// In percent.
    pub pof_total: f64,
}

#[derive(Debug, Clone, serde::Serialize)]
pub(crate) struct NewIpCost {
    /// By segment position.
    pub label_widths: Vec<u32>,
    pub bcam_entries: Vec<usize>,
    /// The cells of the segments' BCAMs, and of the BCAM of exact addresses.
    pub bcam_bits: u64,
    /// Those that the searches enabled, in all.
    pub bcam_enabled_bits: u64,
    pub exact_routes: usize,
    pub tcam2_rows: usize,
    pub tcam2_width: u32,
    /// The memory that tells heads with one hash apart.
    pub head_bits: u64,
}

/// Field names are the JSON keys. For New IP, `width` is that of TCAM1.
#[derive(Debug, Clone, serde::Serialize)]
pub(crate) struct CamCost {
    pub rows_in: usize,
    pub first_step: FirstStep,
    /// After that step.
    pub rows_reduced: usize,
    pub rows: usize,
    pub width: u32,
    pub tcam_bits: u64,
    /// The bits of a plain TCAM with a row for each route, all of which each search enables.
    /// For New IP, those of the BCAMs too.
    pub eps_max: u64,
    pub keys: usize,
    /// For IP, the other designs of the paper's Table 3.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub baselines: Vec<Baseline>,
    #[serde(flatten)]
    pub newip: Option<NewIpCost>,
    /// One for each TCAM.
    #[serde(skip)]
    pub activity: Vec<Activity>,
}

/// The paper's figures for one way of cutting the rows. The power optimisation factors are percent.
#[derive(Debug, Clone, serde::Serialize)]
pub(crate) struct Power {
    pub stage_widths: Vec<u32>,
    /// The sum of the searches' EPS.
    pub enabled_bits: u64,
    pub meps: f64,
    pub pof_minimization: f64,
    pub pof_enabling: f64,
    pub pof_total: f64,
}

impl CamCost {
    pub fn power(&self, split: &Split) -> Power {
        let (bcam_bits, bcam_enabled) =
            self.newip.as_ref().map_or((0, 0), |newip| (newip.bcam_bits, newip.bcam_enabled_bits));
        let in_tcams = self.activity.iter().map(|tcam| tcam.enabled(&split.of(tcam.width())));
        let enabled_bits = bcam_enabled + in_tcams.sum::<u64>();
        let cells = self.tcam_bits + bcam_bits;
        let meps = enabled_bits as f64 / self.keys.max(1) as f64;
        let saved = |part: f64, whole: u64| {
            if whole == 0 { 0.0 } else { 100.0 * (1.0 - part / whole as f64) }
        };
        Power {
            stage_widths: split.of(self.width),
            enabled_bits,
            meps,
            pof_minimization: saved(cells as f64, self.eps_max),
            pof_enabling: saved(meps, cells),
            pof_total: saved(meps, self.eps_max),
        }
    }

    pub fn best_power(&self, stages: usize) -> Power {
        let widths = self.activity[0].best_split(stages);
        self.power(&if widths.is_empty() { Split::Equal(stages) } else { Split::Widths(widths) })
    }

    /// Equal stages, of each power of two that the width allows.
    pub fn equal_powers(&self) -> impl Iterator<Item = Power> {
        (0..=self.width.max(1).ilog2()).map(|power| self.power(&Split::Equal(1 << power)))
    }

    /// Every split into 2, 3 and 4 stages.
    pub fn split_powers(&self) -> impl Iterator<Item = Power> {
        let splits = (2..=4).flat_map(|stages| self.activity[0].splits(stages));
        splits.map(|widths| self.power(&Split::Widths(widths)))
    }
}
