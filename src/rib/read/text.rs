//! The formats that have a route a line.

use super::Format;
use super::collect::File;
use super::columns::{self, Columns};
use super::syntax::{RouteText, is_continuation, parse_line, parse_route};
use crate::error::{Result, fail};
use crate::files::{Line, Lines};

/// Continuations may make a route this long.
const MAX_ROUTE_BYTES: usize = 1 << 20;

pub(super) fn read(format: Format, mut lines: Lines, file: &mut File) -> Result<()> {
    let columns = match format {
        Format::Csv => columns::take_heading(&mut lines, file.notices(), Columns::from_header),
        _ => None,
    };
    let name = file.name.clone();
    file.notices().extend(columns.as_ref().and_then(|columns| columns.notice(&name)));
    // A route is held back until the next line shows that it does not continue.
    let (mut held, mut held_line) = (String::new(), 0);
    loop {
        let line = lines.next();
        if let Ok(Some(Ok(line))) = &line
            && is_continuation(line)
            && (1..MAX_ROUTE_BYTES).contains(&held.len())
        {
            held.extend([" ", line.text]);
            continue;
        }
        match (format, &columns) {
            _ if held.is_empty() => {}
            (_, Some(columns)) if columns.is_header(&held) => {
                file.remark("skipped a repeat of the header", held_line)
            }
            (_, Some(columns)) => file.accept(columns.route(&held), held_line)?,
            (Format::Csv, None) => file.accept(columns::route_without_header(&held), held_line)?,
            (Format::Pfx2as, _) => file.accept(pfx2as(&held), held_line)?,
            (Format::L3fwd, _) => file
                .accept(parse_line(held.trim_start().trim_start_matches(['R', 'r'])), held_line)?,
            _ => file.accept(parse_line(&held), held_line)?,
        }
        held.clear();
        match line? {
            Some(Ok(line)) => {
                held.push_str(if columns.is_some() { line.whole } else { line.text });
                held_line = line.number;
            }
            Some(Err(not_text)) => file.bad_lines.note(not_text)?,
            None => return Ok(()),
        }
    }
}

/// An address, a length, and the origin: several are joined by `_`, and a set by commas.
fn pfx2as(text: &str) -> Result<RouteText> {
    match Line::split(text).collect::<Vec<_>>()[..] {
        [address, length, origin] => {
            parse_route([&*format!("{address}/{length}"), origin].into_iter())
        }
        [address, length, ref set @ ..] if !set.is_empty() => {
            parse_line(&format!("{address}/{length} {}", set.join(",")))
        }
        _ => fail!("expected an address, a prefix length and an origin"),
    }
}
