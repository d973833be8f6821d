//! A live forwarder at a glance: what changed between two summaries.

use super::latency::Latency;
use super::summary::{PortTotals, count_for};
use super::{Summary, TextTable, units};

/// Without an earlier summary, or after a reset, rates are those since the counting began.
pub(crate) fn rates(before: Option<&Summary>, now: &Summary) -> String {
    let before =
        before.filter(|before| before.seconds < now.seconds && before.packets <= now.packets);
    let seconds = now.seconds - before.map_or(0.0, |before| before.seconds);
    let per_second = |count: &dyn Fn(&Summary) -> u64| {
        units::per_second(count(now).saturating_sub(before.map_or(0, count)), seconds).round()
    };
    let rate = |count: &dyn Fn(&Summary) -> u64| units::packet_rate(per_second(count));
    let ports = now.received.keys().map(|port| {
        let share = |summary: &Summary, count: fn(&PortTotals) -> u64| {
            summary.per_port.get(port).map_or(0, count)
        };
        let latency = now.per_port.get(port).and_then(|share| share.latency.as_ref());
        let [_, p99, ..] = latency.map(Latency::cells).unwrap_or_default();
        vec![
            port.clone(),
            rate(&|summary| count_for(&summary.received, port)),
            rate(&|summary| share(summary, |share| share.drops)),
            rate(&|summary| count_for(&summary.ring_drops, port)),
            rate(&|summary| count_for(&summary.ports, port)),
            units::bit_rate(8.0 * per_second(&|summary| share(summary, |share| share.bytes))),
            p99,
        ]
    });
    let verdict = |name: &str, count: &dyn Fn(&Summary) -> u64| {
        vec![name.into(), rate(count), units::count(count(now))]
    };
    let verdicts = [
        verdict("forwarded", &|summary| summary.forwarded),
        verdict("local", &|summary| summary.local),
    ];
    let drops = now.dropped.keys().map(|reason| {
        verdict(&format!("dropped: {reason}"), &|summary| count_for(&summary.dropped, reason))
    });
    let [_, _, stages] = now.details();
    let header = ["port", "received", "dropped", "ring drops", "sent", "bits sent", "p99"];
    let ports = TextTable::new(&header, 1, ports);
    let verdicts =
        TextTable::new(&["verdict", "rate", "packets"], 1, verdicts.into_iter().chain(drops));
    let latency = now.latency_ns.percentiles();
    format!("{}\nlatency   {latency}\n\n{ports}\n\n{verdicts}\n\n{stages}\n", now.facts())
}
