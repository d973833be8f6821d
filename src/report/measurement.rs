//! The results of `measure`.

use std::collections::BTreeMap;
use std::fmt;

use itertools::Itertools;
use serde::{Serialize, Serializer};

use super::latency::Latency;
use super::{TextTable, units};
use crate::measure::{Limit, MeasuredTrial, Pace, PortCount, SizeSweep};

/// What came back. Without a receiving port these figures are null.
#[derive(Serialize, Default)]
struct Returned {
    received: Option<u64>,
    lost: Option<u64>,
    loss_percent: Option<f64>,
    reordered: Option<u64>,
    duplicated: Option<u64>,
    damaged: Option<u64>,
    fragmented: Option<u64>,
    bytes: Option<u64>,
    packets_per_second: Option<f64>,
    bits_per_second: Option<f64>,
}

#[derive(Serialize)]
pub(crate) struct Measurement {
    sent: u64,
    #[serde(flatten)]
    returned: Returned,
    tester_drops: u64,
    seconds: f64,
    /// The rate that was asked for.
    requested_per_second: Option<f64>,
    pub(super) offered_per_second: f64,
    pub(super) latency_ns: Latency,
    jitter_ns: Latency,
    lag_ns: Latency,
    per_port: BTreeMap<String, PortCount>,
    limited_by_tester: bool,
    interrupted: bool,
    #[serde(skip)]
    limit: Option<Limit>,
    #[serde(skip)]
    pace: Pace,
}

impl Measurement {
    pub fn of(trial: &MeasuredTrial) -> Self {
        let counts = &trial.counts;
        let bytes: u64 = counts.by_port.iter().map(|port| port.bytes).sum();
        let returned = trial.receives().then(|| Returned {
            received: Some(counts.received()),
            lost: Some(trial.lost()),
            loss_percent: Some(100.0 * trial.lost() as f64 / trial.sent.max(1) as f64),
            reordered: Some(counts.reordered),
            duplicated: Some(counts.duplicated),
            damaged: Some(counts.damaged),
            fragmented: Some(counts.fragmented),
            bytes: Some(bytes),
            packets_per_second: Some(trial.received_per_second()),
            bits_per_second: Some(8.0 * bytes as f64 / trial.receiving_seconds),
        });
        let per_port = trial.ports.iter().zip(&counts.by_port);
        Self {
            sent: trial.sent,
            returned: returned.unwrap_or_default(),
            tester_drops: trial.tester_drops,
            seconds: trial.seconds,
            requested_per_second: if let Pace::Rate(rate) = trial.pace { Some(rate) } else { None },
            offered_per_second: trial.offered_per_second(),
            latency_ns: Latency::of(&trial.latency),
            jitter_ns: Latency::without_curve(&trial.jitter),
            lag_ns: Latency::without_curve(&trial.lag),
            per_port: per_port.filter_map(|(name, count)| Some((name.clone()?, *count))).collect(),
            limited_by_tester: matches!(trial.limit, Some(Limit::Sending | Limit::Receiving)),
            interrupted: trial.interrupted,
            limit: trial.limit,
            pace: trial.pace,
        }
    }

    pub(super) fn loss_percent(&self) -> f64 {
        self.returned.loss_percent.unwrap_or(0.0)
    }

    pub fn warning(&self) -> Option<&'static str> {
        match self.returned {
            Returned { fragmented: Some(1..), .. } => Some(
                "packets came back in fragments, which count as damaged: choose a --size that fits every MTU on the way",
            ),
            Returned { received: Some(0), .. } => Some(
                "no packet came back, so there is no latency: check the router's routes, its next hop \
                 (--answer), its MAC (--lladdr) and the MTUs on the way",
            ),
            _ => None,
        }
    }

    pub(super) fn facts(&self) -> TextTable {
        let Returned { received, lost, reordered, duplicated, damaged, .. } = self.returned;
        let offered = units::packet_rate(self.offered_per_second);
        let time = units::seconds(self.seconds);
        let mut facts = vec![("sent", format!("{} in {time}: {offered}", units::count(self.sent)))];
        if let Some((received, lost)) = received.zip(lost) {
            let packets = units::packet_rate(self.returned.packets_per_second.unwrap_or(0.0));
            let bits = units::bit_rate(self.returned.bits_per_second.unwrap_or(0.0));
            facts.push(("received", format!("{}: {packets}, {bits}", units::count(received))));
            if self.per_port.len() > 1 {
                let text = |(name, port): (_, &PortCount)| {
                    format!("{name} {}", units::count(port.packets))
                };
                facts.push(("by port", self.per_port.iter().map(text).join(", ")));
            }
            facts.push(("lost", format!("{} ({:.4}%)", units::count(lost), self.loss_percent())));
            let rare = [("reordered", reordered), ("duplicated", duplicated), ("damaged", damaged)];
            facts.extend(rare.map(|(name, count)| (name, units::count(count.unwrap_or(0)))));
            facts.push(("jitter", self.jitter_ns.percentiles()));
        }
        if self.pace != Pace::FlatOut {
            facts.push(("tester's lag", self.lag_ns.percentiles()));
        }
        TextTable::facts(facts)
    }

    /// What limited the rate, if the trial did not keep its pace.
    pub(super) fn remark(&self) -> Option<String> {
        let offered = units::packet_rate(self.offered_per_second);
        Some(match (self.limit?, self.pace) {
            (Limit::Receiving, _) => format!(
                "The tester was the limit: its receive ring was full, and {} dropped there. They do not count as lost.",
                units::count_of(self.tester_drops, "packet")
            ),
            (Limit::Sending, Pace::FlatOut) => {
                format!("The tester was the limit: it could send no more than {offered}.")
            }
            (Limit::Sending, _) => format!(
                "The tester was the limit: it fell behind the pace and sent {offered}. The latencies include its lag."
            ),
            (Limit::Port, _) => format!(
                "The sending port took no more than {offered}. The latencies include the wait for room."
            ),
        })
    }
}

impl fmt::Display for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.facts())?;
        if self.latency_ns.samples > 0 {
            writeln!(f, "\nlatency, from when a packet was due to when it came back")?;
            self.latency_ns.fmt(f)?;
        }
        self.remark().iter().try_for_each(|remark| writeln!(f, "\n{remark}"))
    }
}

#[derive(Serialize)]
pub(super) struct SizeResult {
    /// The mean length of a frame.
    frame_bytes: f64,
    pub lossless_per_second: f64,
    pub lossless_bits_per_second: f64,
    pub unpaced_per_second: f64,
    limited_by_tester: bool,
    #[serde(skip)]
    limit: Option<Limit>,
    /// At the lossless rate (RFC 2544 section 26.2).
    latency_ns: Option<Latency>,
    /// By rising rate, then the one flat out.
    pub trials: Vec<Measurement>,
}

fn limit_name(limit: Limit) -> &'static str {
    if limit == Limit::Port { "port" } else { "tester" }
}

impl SizeResult {
    fn lost_at_a_lower_load(&self) -> bool {
        self.trials.iter().any(|trial| {
            trial.requested_per_second.is_some_and(|load| load < self.lossless_per_second)
                && trial.returned.lost.is_some_and(|lost| lost > 0)
        })
    }

    pub fn table(&self) -> TextTable {
        let rows = self.trials.iter().map(|trial| {
            let limit = trial.limit.map_or("", limit_name);
            let load = trial.requested_per_second.map_or("flat out".into(), units::packet_rate);
            let sent = units::packet_rate(trial.offered_per_second);
            let lost = units::count(trial.returned.lost.unwrap_or(0));
            let [p50, p99, p999, max] = trial.latency_ns.cells();
            vec![load, sent, lost, p50, p99, p999, max, limit.into()]
        });
        let header = ["load", "sent", "lost", "latency p50", "p99", "p99.9", "max", "limit"];
        TextTable::new(&header, 0, rows)
    }
}

fn in_order<S: Serializer>(sizes: &[(String, SizeResult)], to: S) -> Result<S::Ok, S::Error> {
    to.collect_map(sizes.iter().map(|(name, result)| (name, result)))
}

#[derive(Serialize, Default)]
pub(crate) struct MeasuredSweep {
    #[serde(serialize_with = "in_order")]
    pub(super) sizes: Vec<(String, SizeResult)>,
    pub interrupted: bool,
}

impl MeasuredSweep {
    pub fn add(&mut self, name: String, frame_bytes: f64, sweep: &SizeSweep) {
        let lossless = sweep.best().map_or(0.0, MeasuredTrial::load);
        let without_curve = |trial: &MeasuredTrial| Measurement {
            latency_ns: Latency::without_curve(&trial.latency),
            ..Measurement::of(trial)
        };
        let result = SizeResult {
            frame_bytes,
            lossless_per_second: lossless,
            lossless_bits_per_second: 8.0 * frame_bytes * lossless,
            unpaced_per_second: sweep.unpaced.received_per_second(),
            limited_by_tester: sweep.limit() == Some(Limit::Sending),
            limit: sweep.limit(),
            latency_ns: sweep.best().map(|trial| Latency::without_curve(&trial.latency)),
            trials: sweep.trials().map(without_curve).collect(),
        };
        self.sizes.push((name, result));
    }

    pub fn nothing_came_back(&self) -> bool {
        self.sizes.iter().all(|(_, size)| size.unpaced_per_second == 0.0)
    }

    pub(super) fn table(&self) -> TextTable {
        let rows = self.sizes.iter().map(|(name, size)| {
            let [p50, p99, ..] = size.latency_ns.as_ref().map(Latency::cells).unwrap_or_default();
            let lossless = units::packet_rate(size.lossless_per_second);
            let bits = units::bit_rate(size.lossless_bits_per_second);
            let flat_out = units::packet_rate(size.unpaced_per_second);
            let limit = size.limit.map_or("router", limit_name).into();
            vec![name.clone(), lossless, bits, p50, p99, flat_out, limit]
        });
        let header = [
            "frame bytes",
            "without loss",
            "bit rate",
            "latency p50",
            "p99",
            "received flat out",
            "limit",
        ];
        TextTable::new(&header, 0, rows)
    }

    pub(super) fn remarks(&self) -> Vec<String> {
        let mut remarks = Vec::new();
        if self.sizes.iter().any(|(_, size)| size.limited_by_tester) {
            remarks.push(
                "Where the tester is the limit, the router carried the highest load that was offered, and may carry more."
                    .into(),
            );
        }
        let unsteady = self.sizes.iter().filter(|(_, size)| size.lost_at_a_lower_load());
        let names = unsteady.map(|(name, _)| name).join(", ");
        if !names.is_empty() {
            remarks.push(format!(
                "At frame size {names}, a lower load lost packets, so the rate without loss is not steady."
));
        }
        remarks
    }
}

impl fmt::Display for MeasuredSweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, size) in self.sizes.iter() {
            writeln!(f, "Frame size {name}\n{}\n", size.table())?;
        }
        writeln!(f, "{}", self.table())?;
        self.remarks().iter().try_for_each(|remark| writeln!(f, "\n{remark}"))
    }
}
