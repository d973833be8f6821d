//! The listings of Linux's `route -n`, `route -6 -n` and `netstat -rn`.

use std::net::IpAddr;

use super::loader::{PendingRoute, RouteFile};
use super::route::{ListedPath, MULTICAST, RouteText, is_no_gateway, metric};
use crate::error::{Quoted, Result, fail};
use crate::files::{Lines, tokens};
use crate::rib::Special;

/// The first two columns are the destination and the gateway.
#[derive(Clone, Copy)]
struct ColumnPositions {
    /// Only IPv4 has one.
    netmask: Option<usize>,
    flags: usize,
    metric: Option<usize>,
    device: usize,
}

fn layout(text: &str) -> Option<ColumnPositions> {
    let words: Vec<String> = text.split_whitespace().take(16).map(str::to_lowercase).collect();
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    match words[..] {
        [_, _, "genmask", _, _, _, _, "iface", ..] => Some(ColumnPositions {
            netmask: Some(2),
            flags: 3,
            metric: words.iter().position(|word| word.starts_with("metri")),
            device: 7,
        }),
        [_, "next", "hop", _, _, _, _, "if" | "iface"] => {
            Some(ColumnPositions { netmask: None, flags: 2, metric: Some(3), device: 6 })
        }
        _ => None,
    }
}

pub(super) fn is_header(text: &str) -> bool {
    layout(text).is_some()
}

/// The route, and its path unless it needs none.
fn parse(words: &[&str], layout: ColumnPositions) -> Result<(RouteText, Option<ListedPath>)> {
    if words.len() <= layout.device {
        fail!("the line has {} columns, fewer than its header", words.len());
    }
    let (flags, device) = (words[layout.flags], words[layout.device]);
    let destination = match (words[0], layout.netmask) {
        ("default", Some(_)) => "0.0.0.0/0".into(),
        (address, Some(netmask)) => format!("{address}/{}", words[netmask]),
        (prefix, None) => prefix.replace(['[', ']'], ""),
    };
    let gateway = Some(words[1]).filter(|gateway| !is_no_gateway(gateway));
    let mut addresses = destination.split('/').take(1).chain(gateway);
    if let Some(name) = addresses.find(|word| word.parse::<IpAddr>().is_err()) {
        fail!("{} is a name, not an address; list the routes with -n", Quoted(name));
    }
    let mut route = RouteText::to(&destination)?;
    match layout.metric.map(|column| words[column]) {
        Some("-1" | "4294967295") if flags.contains('!') => {
            return Ok((RouteText::skipped("skipped the kernel's entry for no route"), None));
        }
        Some(word) => route.metric = metric(word)?,
        None => {}
    }
    Ok(match device {
        _ if destination == "ff00::/8" => (RouteText::skipped(MULTICAST), None),
        _ if flags.contains('!') => (route.with_special(Special::Unreachable), None),
        "*" => (route.with_special(Special::Blackhole), None),
        // The kernel marks its local IPv6 addresses as having no next hop.
        _ if flags.contains('n') => (route.with_special(Special::Local), None),
        _ => (route, Some(ListedPath::new(gateway, Some(device), 1)?)),
    })
}

pub(super) fn read(mut lines: Lines, file: &mut RouteFile) -> Result<()> {
    let mut current = None;
    let mut routes = PendingRoute::default();
    let mut previous = None;
    while let Some(line) = file.log.next_line(&mut lines)? {
        if tokens::is_prompt(line.text) {
            file.log.note(super::text::PROMPT, line.number);
            continue;
        }
        let words: Vec<&str> = line.text.split_whitespace().collect();
        if let Some(header) = layout(line.text) {
            current = Some(header);
            continue;
        }
        // A title stands above each header, in the user's language.
        let is_title = !line.text.contains(['.', ':']);
        let Some(layout) = current.filter(|_| !is_title) else {
            if !is_title {
                file.log.note("skipped a line above the header", line.number);
            }
            continue;
        };
        let Some((route, path)) = file.log.check(parse(&words, layout), line.number)? else {
            continue;
        };
        // IPv6 lists each path of a route. Routes learnt from advertisements never share flows.
        let flags = words[layout.flags];
        let can_share = layout.netmask.is_none() && flags.contains('G') && !flags.contains('A');
        let identity = can_share.then(|| (route.prefix.clone(), route.metric));
        if identity.is_none() || identity != previous {
            routes.start(Ok(route), line.number, file)?;
        }
        previous = identity;
        path.into_iter().for_each(|path| routes.add(Ok(path), line.number));
    }
    routes.finish(file)
}
