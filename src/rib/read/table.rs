//! Tables of columns, as spreadsheets and other programs write them.

use super::collect::File;
use super::headings::{ColumnChoice, Columns, Role, take_heading};
use super::options::Format;
use super::range::Range;
use super::route::{RouteText, Way, is_no_gateway, metric, port_name};
use super::rows::Rows;
use super::syntax::{parse_line, parse_mac, with_next_hop};
use super::text;
use crate::addr::Address;
use crate::error::{Quoted, Result, fail};
use crate::files::{Line, Lines};
use crate::rib::{Action, NextHop, Special};

/// The row's range if it has one, and a route that lacks only its next hop.
fn destination(columns: &Columns, cells: &[&str]) -> Result<(Option<Range>, RouteText)> {
    let cell = |role| columns.cell(cells, role);
    let prefix = cell(Role::Prefix);
    let length = cell(Role::Length).trim_start_matches('/');
    let ends = match columns.has(Role::Prefix) {
        true => prefix.split_once('-').filter(|_| prefix.contains(['.', ':'])),
        false => Some((cell(Role::First), cell(Role::Last))),
    };
    let is_whole =
        length.is_empty() || prefix.contains('/') || prefix.eq_ignore_ascii_case("default");
    Ok(match ends {
        Some((first, last)) => (Some(Range::new(first.trim(), last.trim())?), RouteText::default()),
        None if prefix.is_empty() => fail!("the prefix is missing"),
        // The cell may have several words, such as an address and its netmask.
        None if is_whole => (None, parse_line(prefix)?),
        None => (None, RouteText::to(&format!("{prefix}/{length}"))?),
    })
}

fn with_cells(route: RouteText, columns: &Columns, cells: &[&str]) -> Result<RouteText> {
    let cell = |role| columns.cell(cells, role);
    let (hop, device, mac) = (cell(Role::NextHop), cell(Role::Device), cell(Role::Mac));
    let hop = if hop.is_empty() { cell(Role::Fallback) } else { hop };
    if hop.is_empty() && columns.has(Role::Fallback) {
        return Ok(RouteText::skipped("skipped a network that has no place or country"));
    }
    if let Some(special) = Special::meant_by(cell(Role::Kind)).filter(|_| is_no_gateway(hop)) {
        return Ok(route.doing(special));
    }
    let gateway = Some(hop).filter(|hop| !is_no_gateway(hop));
    let stands_alone = !(columns.has(Role::NextHop) && columns.has(Role::Device)) && mac.is_empty();
    match (gateway, device) {
        _ if hop.is_empty() && device.is_empty() && mac.is_empty() => return Ok(route),
        _ if route.next_hop.is_some() => {
            fail!("the prefix {} has a next hop of its own", Quoted(cell(Role::Prefix)))
        }
        _ if stands_alone => {
            return with_next_hop(route, if hop.is_empty() { device } else { hop });
        }
        (None, "") if mac.is_empty() => return Ok(route),
        (None, word) if Special::meant_by(word).is_some() => return route.by_word(word),
        _ => {}
    }
    let is_address = |word: &&str| word.contains(['.', ':']) && word.parse::<Address>().is_ok();
    let (route, way) = match gateway.filter(|word| !is_address(word)) {
        None => (route, Way::path(gateway, Some(device).filter(|name| !name.is_empty()), 1)?),
        Some(words) if device.is_empty() && mac.is_empty() => return with_next_hop(route, words),
        // The other columns complete a path such as `via 198.18.0.1`.
        Some(words) => match with_next_hop(route.clone(), words)?.next_hop {
            Some(NextHop(Action::Paths(paths))) if paths.len() == 1 => {
                let mut path = paths[0].clone();
                if !device.is_empty() {
                    path.device = Some(port_name(device)?);
                }
                (route, Way::Path(path))
            }
            _ => fail!("the gateway {} is not an address", Quoted(words)),
        },
    };
    route.by([match way {
        Way::Path(mut path) if !mac.is_empty() => {
            path.lladdr = Some(parse_mac(mac)?);
            Way::Path(path)
        }
        way => way,
    }])
}

fn parse(columns: &Columns, cells: &mut Vec<&str>) -> Result<(Option<Range>, RouteText)> {
    columns.trim_row(cells)?;
    let (range, route) = destination(columns, cells)?;
    let mut route = with_cells(route, columns, cells)?;
    match columns.cell(cells, Role::Metric) {
        "" => {}
        cell => route.metric = metric(cell)?,
    }
    Ok((range, route))
}

pub(super) fn read(mut lines: Lines, choice: Option<&str>, file: &mut File) -> Result<()> {
    let place = lines.place_ahead(0);
    let columns = match choice.map(str::parse::<ColumnChoice>).transpose()? {
        Some(choice) => Columns::chosen(&choice, &mut lines, file.notices())?,
        None => match take_heading(&mut lines, file.notices(), Columns::from_header) {
            Some(columns) => columns,
            None => return text::read(Format::Csv, lines, file, &|_| false),
        },
    };
    if columns.is_route_syntax() {
        let is_header = |text: &str| columns.is_header(&Line::split(text).collect::<Vec<_>>());
        return text::read(Format::Fibline, lines, file, &is_header);
    }
    if let Some(unused) = columns.unused().filter(|_| choice.is_none()) {
        let notice = match columns.has(Role::NextHop) || columns.has(Role::Device) {
            true => format!("{}: these columns are not used: {unused}", file.name),
            false => format!(
                "{place}: these columns are not used: {unused}; if one is the next hop, name it with --columns next-hop=HEADING"
            ),
        };
        file.notices().push(notice);
    }
    let mut rows = Rows::new(lines, columns.delimiter);
    while let Some(row) = rows.next()? {
        let Some(mut row) = file.if_text(row)? else { continue };
        if row.spans_lines {
            file.remark("a quoted cell goes on over several lines", row.number);
        }
        if columns.is_header(&row.cells) {
            file.remark(text::REPEATED_HEADER, row.number);
            continue;
        }
        match parse(&columns, &mut row.cells) {
            Ok((Some(range), route)) => file.accept_range(Ok((range, route)), row.number)?,
            other => file.accept(other.map(|parsed| parsed.1), row.number)?,
        }
    }
    Ok(())
}
