//! Address ranges: the first address, the last, and perhaps a next hop.

use std::net::IpAddr;

use super::collect::File;
use super::headings::delimiter;
use super::range::{Range, aligned_bits, bits};
use super::route::RouteText;
use super::rows::Rows;
use crate::error::Result;
use crate::files::{Line, Lines};

struct Row<'a> {
    range: Range,
    has_dash: bool,
    /// The cell after the range, unless it is empty.
    third: Option<&'a str>,
    has_more: bool,
}

fn parse<'a>(cells: &[&'a str]) -> Result<Row<'a>> {
    let mut cells = cells.iter().copied().take_while(|cell| !cell.starts_with('#')).peekable();
    let start = cells.next().unwrap_or_default();
    let has_dash = start.contains('-') || cells.next_if_eq(&"-").is_some();
    let (first, last) = start.split_once('-').or_else(|| Some((start, cells.next()?))).unzip();
    let range = Range::new(first.unwrap_or(start).trim(), last.unwrap_or_default().trim())?;
    let third = cells.next().filter(|cell| !cell.is_empty());
    Ok(Row { range, has_dash, third, has_more: cells.any(|cell| !cell.is_empty()) })
}

/// By its words, which is near enough to tell the format.
fn sampled(text: &str) -> Result<Row<'_>> {
    parse(&Line::split(text).collect::<Vec<_>>())
}

/// Tables of origins often have the holder's name after the AS number, in the same cell.
fn next_hop(cell: &str) -> Result<RouteText> {
    let is_origin =
        |word: &str| word.strip_prefix("AS").is_some_and(|own| own.parse::<u32>().is_ok());
    match cell.split_once(' ') {
        _ if cell == "-" => Ok(RouteText::skipped("skipped a range whose next hop is `-`")),
        Some((word, rest)) if is_origin(word) || rest.trim_start().starts_with('#') => {
            RouteText::default().by_word(word)
        }
        _ => RouteText::default().by_word(cell),
    }
}

/// Two addresses on a line could also be a host route and its gateway, and two numbers a New IP
/// address and a port. So without a dash, some range must be made of whole blocks of 256.
pub(super) fn fits(sample: &[String]) -> bool {
    // A bad line among ranges is to get its own error.
    let rows: Vec<Row> = sample.iter().filter_map(|text| sampled(text).ok()).collect();
    if sample.first().is_none_or(|text| sampled(text).is_err()) || rows.len() * 3 < sample.len() * 2
    {
        return false;
    }
    let is_mask_or_gateway = |last| match last {
        IpAddr::V4(last) => last.octets()[0] == 255,
        IpAddr::V6(last) => last.is_unicast_link_local(),
    };
    rows.iter().any(|Row { range: Range { first, last }, has_dash, .. }| {
        let is_blocks = aligned_bits(*first, *last) >= Some(8) && bits(*last) >= 0xff_ffff;
        *has_dash || (is_blocks && !is_mask_or_gateway(*last))
    })
}

pub(super) fn read(mut lines: Lines, file: &mut File) -> Result<()> {
    let repeats_length = |row: Row| match &row.range.prefixes()[..] {
        [only] => row.third.and_then(|third| third.parse().ok()) == Some(only.length()),
        _ => false,
    };
    let sample = lines.sample();
    let third_is_length = sample.iter().all(|text| sampled(text).is_ok_and(repeats_length));
    // A delimiter that comes after a blank is part of a name, in a table of words.
    let start = sample
        .first()
        .and_then(|text| text.replace(" - ", "-").split(' ').next().map(String::from));
    let delimiter = start.and_then(|start| delimiter(&start));
    let mut rows = Rows::new(lines, delimiter);
    while let Some(line) = rows.next()? {
        let Some(line) = file.if_text(line)? else { continue };
        let Some(row) = file.if_good(parse(&line.cells), line.number)? else { continue };
        if row.has_more || third_is_length {
            let what = match third_is_length {
                true => {
                    "the cell after a range is its length, so no next hop is read (see --columns)"
                }
                false => {
                    "the cell after a range is its next hop, and the rest is not used (see --columns)"
                }
            };
            file.remark(what, line.number);
        }
        if !row.has_dash && delimiter.is_none() {
            let what = "two addresses are read as a range; `--format fibline` reads a host and its gateway";
            file.remark(what, line.number);
        }
        let third = row.third.filter(|_| !third_is_length);
        let route = third.map_or(Ok(RouteText::default()), next_hop);
        file.accept_range(route.map(|route| (row.range, route)), line.number)?;
    }
    Ok(())
}
