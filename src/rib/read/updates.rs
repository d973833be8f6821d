//! Update files: `A ROUTE` announces and `W PREFIX` withdraws. A BGP stream does the same.

use super::collect::{HOST_BITS_CLEARED, default_families};
use super::objects::Objects;
use super::options::{Format, ReadOptions};
use super::route::RouteText;
use super::sightings::{BadLines, Sightings};
use super::source::Source;
use super::syntax::parse_line;
use super::{bgp, headings};
use crate::addr::{Family, Prefix};
use crate::error::{Quoted, Result, fail};
use crate::files::{Input, Line, Lines};
use crate::rib::{MAX_ROUTES, NextHop, Routes, Update};

/// Whether the line announces, and its route.
fn parse_update(text: &str) -> Result<(bool, RouteText)> {
    let action = Line::split(text).next().unwrap_or_default();
    let route = || parse_line(text.split_once(action).unwrap_or_default().1);
    match action {
        "A" | "a" => Ok((true, Objects::default().resolve(route()?)?)),
        "W" | "w" => Ok((false, route()?)),
        other => {
            fail!("an update is `A ROUTE` or `W PREFIX`, but this starts with {}", Quoted(other))
        }
    }
}

fn push(
    updates: &mut Vec<Update>,
    routes: &mut Routes,
    prefix: Prefix,
    next_hop: Option<NextHop>,
) -> Result<()> {
    if updates.len() >= MAX_ROUTES {
        fail!("the file is past the limit of {MAX_ROUTES} updates");
    }
    updates.push(Update {
        prefix,
        hop: next_hop.map(|next_hop| routes.hops.intern(next_hop)).transpose()?,
    });
    Ok(())
}

/// Reads a whole file, giving its next hops ids in `routes` but changing no route.
pub(crate) fn read_updates(
    input: Input,
    routes: &mut Routes,
    options: &ReadOptions,
    notices: &mut Vec<String>,
) -> Result<Vec<Update>> {
    // Whatever text is not BGP's is taken for updates, and then says what an update looks like.
    let any_text = ReadOptions { lenient: true, ..ReadOptions::default() };
    match Source::recognise(input, &any_text)? {
        Source::Text(format, lines) if format != Format::Bgpdump => {
            read_lines(lines, routes, options, notices)
        }
        stream => {
            let mut updates = Vec::new();
            let mut changed = |prefix, gateway: Option<_>| {
                push(&mut updates, routes, prefix, gateway.map(bgp::next_hop))
            };
            bgp::read(stream, options, notices, Some(&mut changed))?;
            Ok(updates)
        }
    }
}

pub(super) fn read_lines(
    mut lines: Lines,
    routes: &mut Routes,
    options: &ReadOptions,
    notices: &mut Vec<String>,
) -> Result<Vec<Update>> {
    headings::take_heading(&mut lines, notices, |text| {
        headings::is_update_header(text).then_some(())
    });
    let mut updates = Vec::new();
    let mut bad_lines = BadLines::new(options.lenient);
    let seeded = options.seeded_hops();
    let mut families = Family::ALL.map(|family| routes.count(family) > 0);
    let [mut bare, mut host_bits, mut defaults, mut passed_over]: [Sightings; 4] =
        Default::default();
    let mut decision = String::new();
    while let Some(line) = lines.next()? {
        let parsed = line.and_then(|line| {
            Ok((parse_update(line.text).map_err(|error| error.at(line.place()))?, line))
        });
        let ((announce, route), line) = match parsed {
            Ok(parsed) => parsed,
            Err(error) => {
                bad_lines.note(error)?;
                continue;
            }
        };
        if route.passed_over.is_some() {
            passed_over.note(line.number);
            continue;
        }
        if route.had_host_bits {
            host_bits.note(line.number);
        }
        if announce && route.next_hop.is_none() {
            bare.note(line.number);
        }
        let mut add = |prefix: Prefix| {
            // Salted by position, so that a repeated announcement changes something.
            let seeded_hop = || seeded.pick(&prefix, updates.len() as u64 + 1);
            let next_hop = announce.then(|| route.next_hop.clone().unwrap_or_else(seeded_hop));
            push(&mut updates, routes, prefix, next_hop).map_err(|error| error.at(line.place()))
        };
        if let Some(prefix) = route.prefix.clone() {
            families[prefix.family() as usize] = true;
            add(prefix)?;
        } else {
            defaults.note(line.number);
            let taken;
            (taken, decision) = default_families(families);
            taken.into_iter().map(Prefix::everything).try_for_each(add)?;
        }
    }
    let file = lines.name();
    let seeded = format!("no next hop, so given one of {} seeded ones (see --hops)", seeded.count);
    notices.extend(bare.notice(file, &seeded));
    notices.extend(host_bits.notice(file, HOST_BITS_CLEARED));
    notices.extend(defaults.notice(file, &decision));
    notices.extend(
        passed_over.notice(file, "skipped a route that is not a plain one of the main table"),
    );
    notices.extend(bad_lines.notice());
    Ok(updates)
}
