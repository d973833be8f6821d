//! The results of `measure`.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Serialize, Serializer};

use super::latency::Latency;
use super::{Sheet, units};
use crate::measure::{Limit, Pace, PortCount, SizeSweep, Trial};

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
    pub fn of(trial: &Trial) -> Self {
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
            limited_by_tester: trial.is_limited_by_tester(),
            interrupted: trial.interrupted,
            limit: trial.limit,
            pace: trial.pace,
        }
    }

    pub(super) fn loss_percent(&self) -> f64 {
        self.returned.loss_percent.unwrap_or(0.0)
    }

    pub fn warning(&self) -> Option<String> {
        let cause = match self.returned {
            Returned { fragmented: Some(1..), .. } => {
                "packets came back in fragments, which count as damaged: choose a --size that fits every MTU on the way"
            }
            Returned { received: Some(0), .. } => {
                "no packet came back, so there is no latency: check the router's routes, its next hop \
                 (--answer), its MAC (--lladdr) and the MTUs on the way"
            }
            _ => return None,
        };
        Some(cause.into())
    }

    pub(super) fn facts(&self) -> Sheet {
        let Returned { received, lost, reordered, duplicated, damaged, .. } = self.returned;
        let offered = units::packet_rate(self.offered_per_second);
        let time = units::seconds(self.seconds);
        let mut facts = vec![("sent", format!("{} in {time}: {offered}", units::count(self.sent)))];
        if let Some((received, lost)) = received.zip(lost) {
            let packets = units::packet_rate(self.returned.packets_per_second.unwrap_or(0.0));
            let bits = units::bit_rate(self.returned.bits_per_second.unwrap_or(0.0));
            facts.push(("received", format!("{}: {packets}, {bits}", units::count(received))));
            let by_port = self
                .per_port
                .iter()
                .map(|(name, own)| format!("{name} {}", units::count(own.packets)));
            facts.extend(
                (self.per_port.len() > 1)
                    .then(|| ("by port", by_port.collect::<Vec<_>>().join(", "))),
            );
            facts.push(("lost", format!("{} ({:.4}%)", units::count(lost), self.loss_percent())));
            let rare = [("reordered", reordered), ("duplicated", duplicated), ("damaged", damaged)];
            facts.extend(rare.map(|(name, count)| (name, units::count(count.unwrap_or(0)))));
            facts.push(("jitter", self.jitter_ns.percentiles()));
        }
        facts.extend(
            (self.pace != Pace::FlatOut).then(|| ("tester's lag", self.lag_ns.percentiles())),
        );
        Sheet::facts(facts)
    }

    /// What set the rate, unless the pace did.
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
            write!(
                f,
                "\nlatency, from when a packet was due to when it came back\n{}",
                self.latency_ns
            )?;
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
        self.trials.iter().any(|own| {
            own.requested_per_second.is_some_and(|load| load < self.lossless_per_second)
                && own.returned.lost.is_some_and(|lost| lost > 0)
        })
    }

    pub fn sheet(&self) -> Sheet {
        let rows = self.trials.iter().map(|own| {
            let limit = own.limit.map_or("", limit_name);
            let load = own.requested_per_second.map_or("flat out".into(), units::packet_rate);
            let rates = [load, units::packet_rate(own.offered_per_second)];
            let lost = units::count(own.returned.lost.unwrap_or(0));
            rates
                .into_iter()
                .chain([lost])
                .chain(own.latency_ns.cells())
                .chain([limit.into()])
                .collect()
        });
        Sheet::new(
            &["load", "sent", "lost", "latency p50", "p99", "p99.9", "max", "limit"],
            0,
            rows,
        )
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
        let lossless = sweep.best().map_or(0.0, Trial::load);
        let without_curve = |own: &Trial| Measurement {
            latency_ns: Latency::without_curve(&own.latency),
            ..Measurement::of(own)
        };
        let result = SizeResult {
            frame_bytes,
            lossless_per_second: lossless,
            lossless_bits_per_second: 8.0 * frame_bytes * lossless,
            unpaced_per_second: sweep.unpaced.received_per_second(),
            limited_by_tester: sweep.limit() == Some(Limit::Sending),
            limit: sweep.limit(),
            latency_ns: sweep.best().map(|own| Latency::without_curve(&own.latency)),
            trials: sweep.paced.iter().chain([&sweep.unpaced]).map(without_curve).collect(),
        };
        self.sizes.push((name, result));
    }

    pub fn nothing_came_back(&self) -> bool {
        self.sizes.iter().all(|(_, own)| own.unpaced_per_second == 0.0)
    }

    pub(super) fn sheet(&self) -> Sheet {
        let rows = self.sizes.iter().map(|(name, own)| {
            let [p50, p99, ..] = own.latency_ns.as_ref().map(Latency::cells).unwrap_or_default();
            vec![
                name.clone(),
                units::packet_rate(own.lossless_per_second),
                units::bit_rate(own.lossless_bits_per_second),
                p50,
                p99,
                units::packet_rate(own.unpaced_per_second),
                own.limit.map_or("router", limit_name).into(),
            ]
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
        Sheet::new(&header, 0, rows)
    }

    pub(super) fn remarks(&self) -> Vec<String> {
        let mut remarks = Vec::new();
        if self.sizes.iter().any(|(_, own)| own.limited_by_tester) {
            remarks.push(
                "Where the tester is the limit, the router carried the highest load that was offered, and may carry more."
                    .into(),
            );
        }
        let unsteady = self.sizes.iter().filter(|(_, own)| own.lost_at_a_lower_load());
        let names: Vec<_> = unsteady.map(|(name, _)| name.as_str()).collect();
        if !names.is_empty() {
            remarks.push(format!(
                "At frame size {}, a lower load lost packets, so the rate without loss is not steady.",
                names.join(", ")
            ));
        }
        remarks
    }
}

impl fmt::Display for MeasuredSweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, own) in self.sizes.iter() {
            writeln!(f, "Frame size {name}\n{}\n", own.sheet())?;
        }
        writeln!(f, "{}", self.sheet())?;
        self.remarks().iter().try_for_each(|remark| writeln!(f, "\n{remark}"))
    }
}
