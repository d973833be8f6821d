//! Decides a file's format, once, from its first bytes and lines.

use std::net::IpAddr;

use super::headings::{self, Columns, MAX_TITLE_LINES};
use super::options::{Format, ReadOptions};
use super::source::Source;
use super::syntax::parse_line;
use super::{bgp, bird, foreign, frr, json, mrt, net_tools, objects, ranges, text};
use crate::error::{Error, Result, fail};
use crate::files::{Input, Line, Lines};

/// Enough for JSON's first key, in UTF-16 and indented.
const START_BYTES: u64 = 256;
const FORMATS: &str = "The formats are fibline's own, ip route, route -n, FRR, BIRD 2, MRT, bgpdump, pfx2as, pyasn, l3fwd, prefixes, ranges and CSV. Any other table can be read by naming its columns, as in --columns prefix=1,next-hop=2";

impl Source {
    pub fn recognise(mut input: Input, options: &ReadOptions) -> Result<Self> {
        let start = input.peek(START_BYTES)?;
        if options.format == Format::Mrt || (options.format == Format::Auto && mrt::starts(&start))
        {
            return Ok(Self::Mrt(input));
        }
        if let [0xa1, 0xb2, ..]
        | [_, _, 0xb2, 0xa1, ..]
        | [0x0a, 0x0d, 0x0d, 0x0a, _, _, _, 0, ..] = start[..]
        {
            fail!("{}: this is a capture, not a file of routes", input.name);
        }
        let mut lines = Lines::new(input)?;
        let format = match options.format {
            Format::Auto => match json_format(&start).map_err(|error| error.at(lines.name()))? {
                Some(format) => format,
                None if options.columns.is_some() => Format::Csv,
                None => text_format(&mut lines, options.lenient)?,
            },
            given => given,
        };
        Ok(Self::Text(format, lines))
    }
}

fn json_format(start: &[u8]) -> Result<Option<Format>> {
    let visible: String =
        start.iter().filter(|byte| byte.is_ascii_graphic()).map(|&byte| char::from(byte)).collect();
    let first_key = visible.strip_prefix("{\"").and_then(|rest| rest.split('"').next());
    Ok(match first_key {
        _ if visible.starts_with("[{") || visible.starts_with("[]") => Some(Format::IpJson),
        _ if visible.starts_with("{}") => Some(Format::FrrJson),
        Some(key) if key.contains('/') => Some(Format::FrrJson),
        Some(_) => return Err(json::of_another_kind()),
        None if visible.starts_with("[\"") => return Err(json::of_another_kind()),
        None => None,
    })
}

/// Whether a line can only be of one format.
type Sign = fn(&str) -> bool;

const SIGNS: [(Format, &str, Sign); 4] = [
    (Format::Bgpdump, "bgpdump's output", bgp::is_bgpdump),
    (Format::NetTools, "the output of `route -n`", net_tools::is_header),
    (Format::Frr, "FRR's `show ip route`", frr::is_sign),
    (Format::Bird, "BIRD's `show route`", bird::is_sign),
];

/// The format of which this could be the first line.
fn format_of_line(text: &str) -> Option<Format> {
    let words: Vec<&str> = Line::split(text).take(4).collect();
    let is_address = |word: &str| word.parse::<IpAddr>().is_ok();
    let is_route = || parse_line(text).is_ok();
    Some(match words[..] {
        ["A" | "a" | "W" | "w", _, ..] => Format::Updates,
        [rule, ..]
            if rule.starts_with(['R', 'r'])
                && rule[1..].split_once('/').is_some_and(|rule| is_address(rule.0)) =>
        {
            Format::L3fwd
        }
        [address, length, _, ..]
            if is_address(address) && length.parse::<u8>().is_ok() && !is_route() =>
        {
            Format::Pfx2as
        }
        _ if headings::is_update_header(text) => Format::Updates,
        _ if Columns::from_header(text).is_some() || text::lacks_only_keywords(text) => Format::Csv,
        _ if objects::starts(text) || text.contains("\\\t") || text.contains(" \\ ") => {
            Format::IpRoute
        }
        _ => is_route().then_some(Format::Fibline)?,
    })
}

fn text_format(lines: &mut Lines, lenient: bool) -> Result<Format> {
    let sample = lines.sample();
    let refusal = |position: usize, cause: String| {
        Err(Error::new(format_args!("{cause}. {FORMATS}")).at(lines.place_ahead(position)))
    };
    let mut signs = SIGNS.iter().filter_map(|&(format, name, is_sign)| {
        Some((format, name, sample.iter().position(|text| is_sign(text))?))
    });
    match (signs.next(), signs.next(), foreign::recognise(&sample)) {
        (Some((_, one, position)), Some((_, other, _)), _) => {
            return refusal(
                position,
                format!("this looks like both {one} and {other}; give each as a file of its own"),
            );
        }
        (Some((format, ..)), None, _) => return Ok(format),
        (None, _, Some((position, name))) => {
            return refusal(position, format!("this format is not read: it looks like {name}"));
        }
        (None, _, None) if ranges::fits(&sample) => return Ok(Format::Ranges),
        (None, _, None) => {}
    }
    let first = sample.iter().find(|text| !Line::is_prompt(text)).map_or("", String::as_str);
    let cells = headings::delimiter(first).map_or(1, |own| first.split(char::from(own)).count());
    let found = sample.iter().take(MAX_TITLE_LINES + 1).find_map(|text| format_of_line(text));
    let is_own = matches!(found, None | Some(Format::Fibline));
    match parse_line(first) {
        // A line that is not text has an error of its own, and a mistake in a route needs no advice.
        Err(error) if is_own && !lenient && !first.is_empty() => match found {
            _ if cells > 2 => {
                refusal(0, format!("{error}; this looks like a table of {cells} columns"))
            }
            None if !headings::is_data(first) => {
                refusal(0, format!("{error}; this does not look like a list of routes"))
            }
            _ => Ok(Format::Fibline),
        },
        _ if is_own
            && sample.iter().any(|text| parse_line(text).is_ok_and(|own| own.is_listed)) =>
        {
            Ok(Format::IpRoute)
        }
        _ => Ok(found.unwrap_or(Format::Fibline)),
    }
}
