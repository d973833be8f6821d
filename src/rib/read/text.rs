//! The formats whose lines are the words of a route: ours, `ip route`, and their near relatives.

use std::net::IpAddr;

use super::ambiguity::AS_WRITTEN;
use super::columns::Columns;
use super::loader::RouteFile;
use super::objects;
use super::options::Format;
use super::route::{ListedPath, RouteText, is_no_gateway};
use super::syntax::{is_continuation, parse_line, parse_route};
use crate::error::{Error, Result, fail};
use crate::files::{Lines, tokens};

pub(super) const REPEATED_HEADER: &str = "skipped a repeat of the header";
pub(super) const PROMPT: &str = "skipped a line that looks like a shell's prompt";
/// Continuations may make a route this long.
const MAX_ROUTE_BYTES: usize = 1 << 20;

pub(super) fn read(
    format: Format,
    mut lines: Lines,
    file: &mut RouteFile,
    header: Option<&Columns>,
) -> Result<()> {
    // A route is held back until the next line shows that it does not continue.
    let mut route = String::new();
    let mut number = 0;
    loop {
        let next = lines.advance().map(|has_line| has_line.then(|| lines.current()));
        if let Ok(Some(line)) = &next
            && is_continuation(line)
            && (1..MAX_ROUTE_BYTES).contains(&route.len())
        {
            route.extend([" ", line.text]);
            continue;
        }
        let may_be_prompt = memchr::memchr2(b'$', b'@', route.as_bytes()).is_some();
        match format {
            _ if route.is_empty() => {}
            _ if may_be_prompt && tokens::is_prompt(&route) => file.log.note(PROMPT, number),
            _ if header.is_some_and(|header| header.is_header(&route)) => {
                file.log.note(REPEATED_HEADER, number);
            }
            _ if file.log.check(tokens::check_text(&route), number)?.is_none() => {}
            Format::Csv => file.accept(route_without_header(&route), number)?,
            Format::Pfx2as => file.accept(pfx2as(&route), number)?,
            Format::L3fwd => {
                file.accept(parse_line(route.trim_start().trim_start_matches(['R', 'r'])), number)?;
            }
            _ => take_route(&route, number, file)?,
        }
        let Some(line) = next? else { return Ok(()) };
        line.text.clone_into(&mut route);
        number = line.number;
    }
}

fn take_route(text: &str, line: u64, file: &mut RouteFile) -> Result<()> {
    // Nearly every line has none of the rarer forms, and one search shows that.
    if memchr::memchr3(b'\\', b';', b'_', text.as_bytes()).is_none() && !objects::starts(text) {
        return file.accept(parse_route(text, file.is_kernel_listing), line);
    }
    // `ip -o` puts a backslash in the place of each line break.
    let mut text = text.replace("\\\t", " ").replace(" \\ ", " ");
    if objects::starts(&text) {
        return file.accept_object(objects::parse(&text), line);
    }
    // `ip -d` shows a route's object between its attributes and its paths.
    if let Some(start) = text.find("nh_info ") {
        let end = text[start..].find("nexthop ").map_or(text.len(), |size| start + size);
        file.accept_object(objects::parse(&text[start..end]), line)?;
        text.replace_range(start..end, "");
    }
    let has_remark = text.split_once(';').is_some_and(|(before, after)| {
        before.ends_with([' ', '\t']) && !tokens::trim(after).is_empty()
    });
    if has_remark && file.ambiguity.is_some() {
        let error = Error::new(format_args!(
            "the text after the semicolon may be a comment, but only `#` starts one after a route; `--columns prefix=1` leaves it out, and {AS_WRITTEN}"
        ));
        return file.accept(Err(error), line);
    }
    file.accept(parse_route(&text, file.is_kernel_listing), line)
}

/// A prefix, a gateway and a device, in that order.
pub(super) fn gateway_and_device(text: &str) -> Option<[&str; 3]> {
    let words: [&str; 3] = tokens::split(text).collect::<Vec<_>>().try_into().ok()?;
    (words[1].parse::<IpAddr>().is_ok()
        && text.contains([',', ';', '\t'])
        && parse_line(text).is_err())
    .then_some(words)
}

fn route_without_header(text: &str) -> Result<RouteText> {
    let Some([prefix, gateway, device]) = gateway_and_device(text) else { return parse_line(text) };
    let gateway = Some(gateway).filter(|gateway| !is_no_gateway(gateway));
    RouteText::to(prefix)?.with_paths([ListedPath::new(gateway, Some(device), 1)?])
}

/// An address, a length, and the origin: several are joined by `_`, and a set by commas.
fn pfx2as(text: &str) -> Result<RouteText> {
    match tokens::split(text).collect::<Vec<_>>()[..] {
        [address, length, ref set @ ..] if !set.is_empty() => {
            RouteText::to(&format!("{address}/{length}"))?.with_word(&set.join(","))
        }
        _ => fail!("expected an address, a prefix length and an origin"),
    }
}
