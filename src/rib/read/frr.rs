//! FRR's `show ip route` and `show ipv6 route`, as text and as JSON. The paths that count are those
//! that it has put into the kernel's table.

use serde_json::Value;

use super::json;
use super::loader::{PendingRoute, RouteFile};
use super::route::{HAS_SELECTOR_OR_ENCAP, ListedPath, NOT_SELECTED, RouteText, after, weight};
use crate::error::{Error, Quoted, Result, fail};
use crate::files::{Lines, tokens};
use crate::rib::Special;

const OTHER_VRF: &str = "skipped a route of another VRF than the default";

/// A route's first line is a letter for its protocol, two flags, and the prefix.
/// Returns the letter and the flags, the prefix, and the rest.
fn first_line(text: &str) -> Option<(&str, &str, &str)> {
    let (letter, rest) = text.split_at_checked(1)?;
    // A protocol that runs several times has the number of the instance.
    let rest =
        rest.strip_prefix('[').and_then(|rest| rest.split_once(']')).map_or(rest, |(_, rest)| rest);
    let (flags, rest) = rest.split_at_checked(2)?;
    let (prefix, rest) = rest.strip_prefix(' ')?.split_once(' ')?;
    let fits = letter.starts_with(char::is_alphabetic) && flags.starts_with(['>', ' ']);
    (fits && prefix.contains('/'))
        .then(|| (&text[..text.len() - rest.len() - prefix.len() - 2], prefix, rest))
}

pub(super) fn is_signature(text: &str) -> bool {
    text.starts_with("Codes: K - kernel route")
        || first_line(text).is_some_and(|(code, ..)| code.ends_with(">*"))
}

fn parse_path(text: &str) -> Result<ListedPath> {
    let words: Vec<&str> = tokens::split(text).collect();
    let has = |word| words.contains(&word);
    let device = text.split(", ").nth(1).and_then(|part| part.split(' ').next());
    let device = device.filter(|&name| name != "weight" && !name.contains(':'));
    let weight = weight(after(&words, "weight"))?;
    Ok(match after(&words, "via") {
        _ if after(&words, "label").is_some_and(|label| label != "implicit-null") => {
            ListedPath::Skipped(HAS_SELECTOR_OR_ENCAP)
        }
        _ if has("seg6") || has("seg6local") => ListedPath::Skipped(HAS_SELECTOR_OR_ENCAP),
        Some(gateway) => ListedPath::new(Some(gateway), device, weight)?,
        None if has("connected") => ListedPath::new(None, device, weight)?,
        None if has("admin-prohibited)") => ListedPath::Special(Special::Prohibit),
        None if has("(ICMP") => ListedPath::Special(Special::Unreachable),
        None if has("unreachable") => ListedPath::Special(Special::Blackhole),
        None => fail!("{} is not a path of FRR's `show ip route`", Quoted(text.trim())),
    })
}

pub(super) fn read(mut lines: Lines, file: &mut RouteFile) -> Result<()> {
    let mut routes = PendingRoute::default();
    let mut in_other_vrf = false;
    while let Some(line) = file.log.next_line(&mut lines)? {
        let text = line.text.trim_start_matches('\u{feff}');
        let is_prompt = line.whole != line.text && !text.contains(' ');
        let (flags, path) = if let Some((code, prefix, rest)) = first_line(text) {
            let route = match RouteText::to(prefix) {
                _ if in_other_vrf => Ok(RouteText::skipped(OTHER_VRF)),
                _ if !code.contains('>') => Ok(RouteText::skipped(NOT_SELECTED)),
                _ if rest.starts_with("from ") => Ok(RouteText::skipped(HAS_SELECTOR_OR_ENCAP)),
                Ok(route) if code.starts_with('L') => Ok(route.with_special(Special::Local)),
                route => route,
            };
            routes.start(route, line.number, file)?;
            (code, rest)
        } else if text.contains(" - ") || is_prompt {
            // The legend explains the letters.
            continue;
        } else if let Some((_, name)) = text.split_once("VRF ") {
            in_other_vrf = name.trim_end() != "default:";
            continue;
        } else if let Some(parts) = text.split_at_checked(4).filter(|_| text.starts_with(' ')) {
            parts
        } else {
            let error = Error::new("this is not a line of FRR's `show ip route`");
            routes.start(Err(error), line.number, file)?;
            continue;
        };
        if flags.contains('*') && !path.contains("(recursive)") {
            routes.add(parse_path(path), line.number);
        }
    }
    routes.finish(file)
}

fn json_path(path: &Value) -> Result<ListedPath> {
    let is = |key| path[key] == true;
    // Label 3 is the implicit null of RFC 3032, which puts nothing on the packet.
    let labels = path["labels"].as_array().into_iter().flatten();
    let encapsulates = labels.into_iter().any(|label| label != 3) || !path["seg6"].is_null();
    Ok(match () {
        _ if encapsulates => ListedPath::Skipped(HAS_SELECTOR_OR_ENCAP),
        _ if is("admin-prohibited") || is("adminProhibited") => {
            ListedPath::Special(Special::Prohibit)
        }
        _ if is("reject") => ListedPath::Special(Special::Unreachable),
        _ if is("unreachable") => ListedPath::Special(Special::Blackhole),
        _ => ListedPath::new(
            path["ip"].as_str(),
            path["interfaceName"].as_str(),
            json::weight(path)?,
        )?,
    })
}

fn json_route(route: &Value) -> Result<RouteText> {
    let (Some(prefix), Some(paths)) = (route["prefix"].as_str(), route["nexthops"].as_array())
    else {
        return Err(json::of_another_kind());
    };
    let installed = paths.iter().filter(|path| {
        path["fib"] == true && path["recursive"] != true && path["duplicate"] != true
    });
    Ok(match () {
        _ if route["selected"] != true => RouteText::skipped(NOT_SELECTED),
        _ if route["vrfName"].as_str().is_some_and(|name| name != "default") => {
            RouteText::skipped(OTHER_VRF)
        }
        _ if prefix.contains(" from ") => RouteText::skipped(HAS_SELECTOR_OR_ENCAP),
        _ if route["protocol"] == "local" => RouteText::to(prefix)?.with_special(Special::Local),
        _ => RouteText::to(prefix)?
            .with_paths(installed.map(json_path).collect::<Result<Vec<_>>>()?)?,
    })
}

pub(super) fn read_json(lines: Lines, file: &mut RouteFile) -> Result<()> {
    let name = file.log.name.clone();
    json::read_items(lines, |routes, number| {
        let Some(routes) = routes.as_array() else { return Err(json::of_another_kind().at(&name)) };
        routes.iter().try_for_each(|route| file.accept(json_route(route), number))
    })
}
