//! The formats whose lines are the words of a route: ours, `ip route`, and their near relatives.

use std::net::IpAddr;

use super::collect::File;
use super::options::Format;
use super::route::{RouteText, Way, is_no_gateway};
use super::syntax::{is_continuation, parse_line, parse_listed};
use super::{doubts, objects};
use crate::error::{Error, Result, fail};
use crate::files::{Line, Lines};

pub(super) const REPEATED_HEADER: &str = "skipped a repeat of the header";
pub(super) const PROMPT: &str = "skipped a line that looks like a shell's prompt";
/// Continuations may make a route this long.
const MAX_ROUTE_BYTES: usize = 1 << 20;

pub(super) fn read(
    format: Format,
    mut lines: Lines,
    file: &mut File,
    is_header: &dyn Fn(&str) -> bool,
) -> Result<()> {
    // A route is held back until the next line shows that it does not continue.
    let mut held = String::new();
    let mut held_line = 0;
    loop {
        let line = lines.next();
        if let Ok(Some(Ok(line))) = &line
            && is_continuation(line)
            && (1..MAX_ROUTE_BYTES).contains(&held.len())
        {
            held.extend([" ", line.text]);
            continue;
        }
        match format {
            _ if held.is_empty() => {}
            _ if memchr::memchr2(b'$', b'@', held.as_bytes()).is_some()
                && Line::is_prompt(&held) =>
            {
                file.remark(PROMPT, held_line)
            }
            _ if is_header(&held) => file.remark(REPEATED_HEADER, held_line),
            Format::Csv => file.accept(route_without_header(&held), held_line)?,
            Format::Pfx2as => file.accept(pfx2as(&held), held_line)?,
            Format::L3fwd => file
                .accept(parse_line(held.trim_start().trim_start_matches(['R', 'r'])), held_line)?,
            _ => take_route(&held, held_line, file)?,
        }
        held.clear();
        let Some(line) = line? else { return Ok(()) };
        if let Some(line) = file.if_text(line)? {
            held.push_str(line.text);
            held_line = line.number;
        }
    }
}

fn take_route(text: &str, line: u64, file: &mut File) -> Result<()> {
    let parse = if file.is_listing { parse_listed } else { parse_line };
    // Nearly every line has none of the rarer forms, and one search shows that.
    if memchr::memchr3(b'\\', b';', b'_', text.as_bytes()).is_none() && !objects::starts(text) {
        return file.accept(parse(text), line);
    }
    // `ip -o` puts a backslash in the place of each line break.
    let mut text = text.replace("\\\t", " ").replace(" \\ ", " ");
    if objects::starts(&text) {
        return file.accept_object(objects::parse(&text), line);
    }
    // `ip -d` shows a route's object between its own words and its paths.
    if let Some(start) = text.find("nh_info ") {
        let end = text[start..].find("nexthop ").map_or(text.len(), |size| start + size);
        file.accept_object(objects::parse(&text[start..end]), line)?;
        text.replace_range(start..end, "");
    }
    let mut route = parse(&text);
    if text.contains(" ;") || text.contains("\t;") {
        route = route.map_err(|error| Error::new(format_args!("{error}; {}", doubts::SEMICOLON)));
        let before = text.split(';').next().unwrap_or_default();
        if route.is_ok() && Line::split(before).count() < Line::split(&text).count() {
            file.remark(doubts::SEMICOLON, line);
        }
    }
    file.accept(route, line)
}

/// A prefix, a gateway and a device, in that order.
fn gateway_and_device(text: &str) -> Option<[&str; 3]> {
    let words: [&str; 3] = Line::split(text).collect::<Vec<_>>().try_into().ok()?;
    (words[1].parse::<IpAddr>().is_ok()
        && text.contains([',', ';', '\t'])
        && parse_line(text).is_err())
    .then_some(words)
}

pub(super) fn lacks_only_keywords(text: &str) -> bool {
    gateway_and_device(text).is_some()
}

fn route_without_header(text: &str) -> Result<RouteText> {
    let Some([prefix, gateway, device]) = gateway_and_device(text) else { return parse_line(text) };
    let gateway = Some(gateway).filter(|gateway| !is_no_gateway(gateway));
    RouteText::to(prefix)?.by([Way::path(gateway, Some(device), 1)?])
}

/// An address, a length, and the origin: several are joined by `_`, and a set by commas.
fn pfx2as(text: &str) -> Result<RouteText> {
    match Line::split(text).collect::<Vec<_>>()[..] {
        [address, length, ref set @ ..] if !set.is_empty() => {
            RouteText::to(&format!("{address}/{length}"))?.by_word(&set.join(","))
        }
        _ => fail!("expected an address, a prefix length and an origin"),
    }
}
