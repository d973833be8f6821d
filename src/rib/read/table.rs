//! Tables of columns, as spreadsheets and other programs write them.

use std::borrow::Cow;
use std::net::IpAddr;

use super::aligned::cells_on_screen;
use super::ambiguity::AS_WRITTEN;
use super::attributes::parse_mac;
use super::columns::{ColumnChoice, ColumnRole, Columns};
use super::loader::RouteFile;
use super::options::Format;
use super::ranges::{IpRange, RangeRow};
use super::route::{ListedPath, RouteText, is_no_gateway, metric, port_name};
use super::rows::{Splitter, delimiter, is_row};
use super::spreadsheet::plain_number;
use super::syntax::{parse_line, with_next_hop};
use super::text;
use crate::addr::{Address, Family};
use crate::error::{Quoted, Result, fail};
use crate::files::{Lines, tokens};
use crate::rib::{Action, NextHop, Path, Special};

/// A next hop is often a number, such as a port's or an AS's, which a spreadsheet may respell.
fn hop_name(cell: &str, is_literal: bool) -> Result<Cow<'_, str>> {
    match plain_number(cell) {
        // Commas also join a set of AS numbers, which never ends in 0.
        Ok(name) if name == cell || !cell.contains(',') => Ok(name),
        Ok(name) if cell.ends_with(",0") || cell.ends_with(",00") => Ok(name),
        _ if is_literal => Ok(cell.into()),
        _ => fail!(
            "{} could be a number or a name; write a number in digits alone, or give --columns to keep a name",
            Quoted(cell)
        ),
    }
}

/// The row's range if it has one, and a route that lacks only its next hop.
fn destination(columns: &Columns, cells: &[&str]) -> Result<(Option<IpRange>, RouteText)> {
    let cell = |role| columns.cell(cells, role);
    let prefix = cell(ColumnRole::Prefix);
    let ends = match columns.has(ColumnRole::Prefix) {
        true => prefix.split_once('-').filter(|_| prefix.contains(['.', ':'])),
        false => Some((cell(ColumnRole::First), cell(ColumnRole::Last))),
    };
    let needs_length = columns.has(ColumnRole::Length) && prefix.parse::<IpAddr>().is_ok();
    let route = match (ends, cell(ColumnRole::Length).trim_start_matches('/')) {
        (Some((first, last)), _) => {
            return Ok((Some(IpRange::new(first, last)?), RouteText::default()));
        }
        _ if prefix.is_empty() => fail!("the prefix is missing"),
        (_, "") if needs_length => fail!("the length of {prefix} is missing"),
        // The cell may have several words, such as an address and its netmask.
        (_, "") => parse_line(prefix),
        _ if prefix.contains('/') || prefix.eq_ignore_ascii_case("default") => parse_line(prefix),
        (_, length) => RouteText::to(&format!("{prefix}/{}", plain_number(length)?)),
    };
    Ok((None, route?))
}

fn with_hop_cells(
    route: RouteText,
    columns: &Columns,
    cells: &[&str],
    is_literal: bool,
) -> Result<RouteText> {
    let cell = |role| columns.cell(cells, role);
    // A New IP gateway such as 53.0 is no number.
    let is_newip = route.family() == Some(Family::NewIp);
    let name =
        |role| if is_newip { Ok(cell(role).into()) } else { hop_name(cell(role), is_literal) };
    let has_hop = !cell(ColumnRole::NextHop).is_empty();
    let hop = name(if has_hop { ColumnRole::NextHop } else { ColumnRole::Fallback })?;
    let (hop, device, mac) = (&*hop, &*name(ColumnRole::Device)?, cell(ColumnRole::Mac));
    if hop.is_empty() && columns.has(ColumnRole::Fallback) {
        return Ok(RouteText::skipped("skipped a network that has no place or country"));
    }
    let gateway = Some(hop).filter(|hop| !is_no_gateway(hop));
    if let Some(special) = Special::meant_by(cell(ColumnRole::Type)).filter(|_| gateway.is_none()) {
        return Ok(route.with_special(special));
    }
    let has_both = columns.has(ColumnRole::NextHop) && columns.has(ColumnRole::Device);
    let is_address = |word: &str| word.contains(['.', ':']) && word.parse::<Address>().is_ok();
    let mut path = match (gateway, device, mac) {
        (_, "", "") if hop.is_empty() => return Ok(route),
        _ if route.next_hop.is_some() => {
            fail!("the prefix {} has a next hop of its own", Quoted(cell(ColumnRole::Prefix)))
        }
        (_, _, "") if !has_both => {
            return with_next_hop(route, if hop.is_empty() { device } else { hop });
        }
        (None, "", "") => return Ok(route),
        (None, word, _) if Special::meant_by(word).is_some() => return route.with_word(word),
        (Some(words), "", "") if !is_address(words) => return with_next_hop(route, words),
        // The other columns complete a path such as `via 198.18.0.1`.
        (Some(words), ..) if !is_address(words) => {
            match with_next_hop(route.clone(), words)?.next_hop {
                Some(NextHop(Action::Paths(paths))) if paths.len() == 1 => paths[0].clone(),
                _ => fail!("the gateway {} is not an address", Quoted(words)),
            }
        }
        (None, "", _) => fail!("a path needs a gateway or a device"),
        _ => Path { gateway: gateway.map(str::parse).transpose()?, ..Default::default() },
    };
    if !device.is_empty() {
        path.device = Some(port_name(device)?);
    }
    if !mac.is_empty() {
        path.lladdr = Some(parse_mac(mac)?);
    }
    route.with_paths([ListedPath::Forward(path)])
}

pub(super) fn read(mut lines: Lines, choice: Option<&str>, file: &mut RouteFile) -> Result<()> {
    let header = match choice.map(str::parse::<ColumnChoice>).transpose()? {
        Some(choice) => Some(Columns::chosen(&choice, &mut lines, &mut file.log)?),
        None => Columns::from_header(&mut lines, &mut file.log)?,
    };
    let Some((columns, mut splitter)) = header else {
        return text::read(Format::Csv, lines, file, None);
    };
    if matches!(splitter, Splitter::Aligned(_)) && columns.is_prefix_and_next_hop() {
        return text::read(Format::Fibline, lines, file, Some(&columns));
    }
    if let Some(unused) = columns.unused().filter(|_| choice.is_none()) {
        if !columns.has_next_hop() {
            fail!(
                "{}: these columns are not used: {unused}; if one is the next hop, give --columns next-hop=HEADING, and otherwise --columns prefix=HEADING",
                file.log.place(lines.current().number)
            );
        }
        file.log.notices.push(format!("{}: these columns are not used: {unused}", lines.name()));
        file.ambiguity.iter_mut().for_each(|check| check.has_unused_columns = true);
    }
    let is_literal = file.ambiguity.is_none();
    let header_number = lines.current().number;
    let tabbed_header = Some(lines.current().text.to_owned()).filter(|_| columns.has_tabs);
    while let Some(row) = splitter.next_row(&mut lines)? {
        if columns.is_header(row.text) {
            file.log.note(text::REPEATED_HEADER, row.number);
            continue;
        }
        let parsed = row.cells.and_then(|mut cells| {
            if row.quotes_a_row && !is_literal {
                fail!("a quoted cell goes on over another row; close the quote, or give --columns if it is meant");
            }
            columns.trim_row(&mut cells)?;
            if let Some(header) = tabbed_header.as_ref().filter(|_| !is_literal && row.text.contains("\t\t"))
                && cells_on_screen(header, row.text).is_some_and(|shown| !cells.starts_with(&shown))
            {
                fail!("two tabs could be padding or an empty cell; put one tab between cells, or give --columns for an empty cell");
            }
            let (range, route) = destination(&columns, &cells)?;
            let mut route = with_hop_cells(route, &columns, &cells, is_literal)?;
            let metric_in = |role, otherwise| match columns.cell(&cells, role) { "" => Ok(otherwise), cell => metric(cell) };
            // Windows adds the interface's metric to the route's.
            let of_device = metric_in(ColumnRole::DeviceMetric, 0)?;
            route.metric = metric_in(ColumnRole::Metric, route.metric)?.saturating_add(of_device);
            Ok((range, route))
        });
        match parsed {
            Ok((Some(range), route)) => file.accept_range(range, &route, row.number)?,
            parsed => file.accept(parsed.map(|(_, route)| route), row.number)?,
        }
    }
    let mut comments = lines.joined_comments.iter().filter(|_| !columns.starts_with_destination());
    match comments.find(|(number, text)| *number > header_number && is_row(text)) {
        Some((number, _)) => fail!(
            "{}: the `#` could start a comment or the first cell; put a space after it to leave the row out, or remove it",
            file.log.place(*number)
        ),
        None => Ok(()),
    }
}

pub(super) fn read_ranges(mut lines: Lines, file: &mut RouteFile) -> Result<()> {
    let is_literal = file.ambiguity.is_none();
    let sample = lines.sample()?;
    let repeats_length =
        |text: &String| RangeRow::parse(tokens::split(text)).is_ok_and(|row| row.repeats_length());
    if !is_literal && sample.iter().all(repeats_length) {
        fail!(
            "{}: the cell after each range is its length; `--columns first=1,last=2` leaves it out, and `--format ranges` takes it for the next hop",
            lines.place_ahead(0)
        );
    }
    // A delimiter that comes after a blank is part of a name, in a table of words.
    let first = sample.first().map_or(String::new(), |text| text.replace(" - ", "-"));
    let delimiter = first.split(' ').next().and_then(delimiter);
    let mut splitter = Splitter::without_header(delimiter);
    while let Some(row) = splitter.next_row(&mut lines)? {
        let parsed = row.cells.and_then(RangeRow::parse).and_then(|cells| {
            let route = match cells.next_hop {
                _ if !is_literal && !cells.has_dash && delimiter.is_none() => fail!(
                    "two addresses could be a range, which `--format ranges` reads, or a host and its gateway; {AS_WRITTEN}"
                ),
                "" => RouteText::default(),
                "-" => RouteText::skipped("skipped a range whose next hop is `-`"),
                cell => RouteText::default().with_word(&hop_name(cell, is_literal)?)?,
            };
            Ok((cells, route))
        });
        let Some((cells, route)) = file.log.check(parsed, row.number)? else { continue };
        if cells.has_more {
            let note =
                "the cell after a range is its next hop, and the rest is not used (see --columns)";
            file.log.note(note, row.number);
        }
        file.accept_range(cells.range, &route, row.number)?;
    }
    Ok(())
}
