//! What the New IP CAMs cost, and what they do with one address.

use super::{NO_WAY, NewIpCam};
use crate::addr::NewIpAddress;
use crate::addr::newip::decode_number;
use crate::lookup::Table;
use crate::lookup::cam::cost::{CamCost, NewIpCost};
use crate::lookup::cam::ip::first_match;
use crate::lookup::cam::tcam::power::Activity;
use crate::lookup::inspect::{StageInfo, State, Step};

impl NewIpCam {
    pub(super) fn stage_infos(&self) -> Vec<StageInfo> {
        let entry = |key: &[u8]| key.len() + size_of::<(Box<[u8]>, u64)>();
        let keys = self
            .bcams
            .iter()
            .flat_map(|bcam| bcam.keys())
            .chain(self.exact.keys().map(|key| &**key));
        let long = if self.is_hashing() { self.tcam2.sizes().1 } else { 0 };
        let mut infos = vec![StageInfo::new("BCAMs", keys.map(entry).sum())];
        infos.extend(
            self.is_hashing()
                .then(|| StageInfo::new("hash", self.heads.len() * size_of::<[u128; 2]>())),
        );
        infos.push(StageInfo::new("TCAMs", self.tcam1.bytes() + long));
        infos
    }

    pub(super) fn tell(&self, stage: usize, key: &NewIpAddress, after: &State) -> Vec<Step> {
        let (way, labels) = (after.registers[0], &after.registers[1..]);
        if stage == 0 {
            let segments = key.segments().count();
            let steps = key.segments().zip(&self.bcams).zip(labels).zip(1..).map(
                |(((segment, bcam), &label), n)| {
                    let (matched, width) = (label != bcam.unmatched(), bcam.width as usize);
                    let kind = match matched {
                        true => "label",
                        false if n == segments => "the last segment: unmatched label",
                        false => "unmatched label",
                    };
                    Step::new(
                        format!("BCAM {n}"),
                        matched.then_some(label),
                        decode_number(segment),
                        format!("{kind} {label:0width$b}"),
                    )
                },
            );
            return steps.collect();
        }
        if stage + 1 < self.depth() {
            let (entry, decision) = match way {
                NO_WAY => (String::new(), "the head is in no long prefix"),
                _ => (format!("way {way}"), "search TCAM2"),
            };
            return vec![Step::new(
                "heads",
                Some(self.heads.hash(self.head(labels))),
                entry,
                decision,
            )];
        }
        let mut steps = vec![first_match(
            "TCAM1",
            &self.tcam1,
            self.tcam1.search(self.head(labels)),
            self.tcam1_width(),
        )];
        steps.extend(
            (way != NO_WAY)
                .then(|| self.tcam2.tell(&mut self.shortened(labels, way), self.tcam2_width())),
        );
        steps.extend(
            self.exact.contains_key(key.body()).then(|| Step::new("exact BCAM", None, key, "wins")),
        );
        steps.push(Step::answer("next-hop memory", None, after.hop));
        steps
    }

    pub(super) fn cost(&self, keys: &[NewIpAddress]) -> CamCost {
        let (mut heads, mut shortened, mut labels) =
            (Vec::new(), Vec::new(), vec![0; self.bcams.len()]);
        for key in keys {
            self.label(key, &mut labels);
            heads.push(self.head(&labels));
            shortened.extend(
                self.heads
                    .way(self.head(&labels))
                    .map(|way| self.shortened(&labels, way).collect()),
            );
        }
        let (width, tcam2_rows) = (self.tcam1_width(), self.tcam2.sizes().0);
        let tcam2_width = if tcam2_rows > 0 { self.tcam2_width() } else { 0 };
        // A BCAM is as wide as its largest key.
        let segment_bits = self.bcams.iter().map(|bcam| {
            let widest =
                bcam.keys().map(|key| decode_number(key).bit_len().max(1)).max().unwrap_or(0);
            bcam.len() * (widest + bcam.width as usize)
        });
        let exact_bits =
            self.exact.len() * 8 * self.exact.keys().map(|key| key.len()).max().unwrap_or(0);
        let tcam_bits =
            self.tcam1.len() as u64 * u64::from(width) + tcam2_rows as u64 * u64::from(tcam2_width);
        CamCost {
            rows_in: self.prefixes.len(),
            first_step: crate::lookup::FirstStep::None,
            rows_reduced: self.prefixes.len(),
            rows: self.prefixes.len(),
            width,
            tcam_bits,
            eps_max: tcam_bits,
            keys: keys.len(),
            newip: Some(NewIpCost {
                label_widths: self.bcams.iter().map(|bcam| bcam.width).collect(),
                bcam_entries: self.bcams.iter().map(|bcam| bcam.len()).collect(),
                bcam_bits: (segment_bits.sum::<usize>() + exact_bits) as u64,
                exact_routes: self.exact.len(),
                tcam2_rows,
                tcam2_width,
                head_bits: self.heads.len() as u64 * u64::from(width),
            }),
            activity: vec![
                Activity::measure(&self.tcam1, width, heads),
                self.tcam2.activity(tcam2_width, shortened),
            ],
        }
    }
}
