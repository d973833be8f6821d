//! Files that hold routes in a form that is not read. They are refused by name, since some of their
//! lines would pass for routes with another meaning.

use crate::files::tokens;

/// The format that the line belongs to, and what can be done about it.
fn format_name(text: &str) -> Option<&'static str> {
    let words: Vec<&str> = text.split_whitespace().take(8).collect();
    let cells: Vec<&str> = text.split('|').take(16).map(tokens::trim).collect();
    let is_prefix = |word: &str| word.contains('/') && word.parse::<crate::Prefix>().is_ok();
    let is_number = |word: &str| word.parse::<f64>().is_ok();
    Some(match (&words[..], &cells[..]) {
        (["Gateway", "of", "last", "resort", ..] | ["Codes:", "L" | "C", "-", ..], _) => {
            "Cisco's `show ip route`"
        }
        (
            ["BGP", "table", "version", ..] | ["Network", "Next", "Hop", "Metric", "LocPrf", ..],
            _,
        ) => "a router's `show ip bgp`; an MRT dump of it can be read",
        (["ip" | "ipv6", "route", destination, ..], _) if destination.contains(['.', ':']) => {
            "a router's static configuration; without `ip route`, its lines are routes"
        }
        (["route", prefix, ..], _) if is_prefix(prefix) => {
            "BIRD's static configuration; its `show route` can be read"
        }
        (["BIRD", version, ..], _) if version.starts_with("1.") => "BIRD 1's `show route`",
        ([prefix, "via", _, "on", _, protocol, ..], _)
            if is_prefix(prefix) && protocol.starts_with('[') =>
        {
            "BIRD 1's `show route`"
        }
        ([table, _, "destinations,", ..], _) if table.ends_with(':') => "Junos's `show route`",
        ([table, ..], _) if table.starts_with("ipv4-VRF:") || table.starts_with("ipv6-VRF:") => {
            "VPP's `show ip fib`"
        }
        (["Destination", "Gateway", "Flags", ..], _) => "the `netstat -r` of BSD or macOS",
        (["Network", "Destination", "Netmask", ..] | ["If", "Metric", "Network", ..], _)
        | (["IPv4" | "IPv6", "Route", "Table"] | ["Interface", "List"], _) => {
            "Windows's `route print`; `Get-NetRoute | Export-Csv` can be read"
        }
        (["Iface", "Destination", "Gateway", "Flags", ..], _) => {
            "/proc/net/route; `ip route` can be read"
        }
        (_, ["R" | "U", "B" | "R" | "A" | "W" | "S" | "E", time, _, _, ..]) if is_number(time) => {
            "the output of bgpreader; with -m it can be read"
        }
        (_, ["A" | "W", time, _, _, prefix, ..]) if is_number(time) && is_prefix(prefix) => {
            "the output of bgpkit-parser; the MRT file itself can be read"
        }
        (_, [_, _, "ipv4" | "ipv6" | "asn", _, count, _, ..]) if is_number(count) => {
            "an Internet registry's delegation file"
        }
        _ => return None,
    })
}

/// What the file looks like, and the position of the line that shows it.
pub(super) fn recognise(sample: &[String]) -> Option<(usize, &'static str)> {
    let words = |text| tokens::split(text).take(4).collect::<Vec<_>>();
    // Its header alone is that of an ordinary table.
    let is_cef = sample.iter().any(|text| words(text) == ["Prefix", "Next", "Hop", "Interface"]);
    sample.iter().enumerate().find_map(|(position, text)| match words(text)[..] {
        [_, "attached" | "receive", ..] if is_cef => Some((position, "Cisco's `show ip cef`")),
        _ => Some((position, format_name(text.trim_start_matches('\u{feff}'))?)),
    })
}
