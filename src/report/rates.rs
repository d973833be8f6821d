//! A live forwarder at a glance: what changed between two summaries.

use std::collections::BTreeMap;

use super::{Sheet, Summary, units};

/// Without an earlier summary, or after a reset, rates are those since the counting began.
pub(crate) fn rates(before: Option<&Summary>, now: &Summary) -> String {
    let before =
        before.filter(|before| before.seconds < now.seconds && before.packets <= now.packets);
    let seconds = now.seconds - before.map_or(0.0, |before| before.seconds);
    let rate = |count: &dyn Fn(&Summary) -> u64| {
        units::packet_rate(
            (count(now).saturating_sub(before.map_or(0, count)) as f64 / seconds.max(1e-9)).round(),
        )
    };
    let of = |counts: &BTreeMap<String, u64>, key: &String| counts.get(key).copied().unwrap_or(0);
    let ports = now.received.keys().map(|port| {
        vec![
            port.clone(),
            rate(&|own| of(&own.received, port)),
            rate(&|own| of(&own.ports, port)),
            rate(&|own| of(&own.ring_drops, port)),
        ]
    });
    let verdict = |name: &str, count: &dyn Fn(&Summary) -> u64| {
        vec![name.into(), rate(count), units::count(count(now))]
    };
    let verdicts = [verdict("forwarded", &|own| own.forwarded), verdict("local", &|own| own.local)];
    let drops = now
        .dropped
        .keys()
        .map(|reason| verdict(&format!("dropped: {reason}"), &|own| of(&own.dropped, reason)));
    let [_, _, stages] = now.details();
    format!(
        "{}\nlatency   {}\n\n{}\n\n{}\n\n{stages}\n",
        now.facts(),
        now.latency_ns.percentiles(),
        Sheet::new(&["port", "received", "sent", "ring drops"], 1, ports),
        Sheet::new(&["verdict", "rate", "packets"], 1, verdicts.into_iter().chain(drops)),
    )
}
