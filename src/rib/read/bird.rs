//! BIRD 2's `show route`, with or without `all`. The route that counts is the starred one.

use super::collect::File;
use super::gather::Gatherer;
use super::route::{NOT_PLAIN, NOT_SELECTED, RouteText, Way, after, weight};
use crate::error::{Error, Result};
use crate::files::Lines;
use crate::rib::Special;

const OTHER_TABLE: &str = "skipped a route of another table than the first of its family";

/// What a route's first line holds.
struct Heading<'a> {
    /// Empty for a further route to the prefix above.
    network: Vec<&'a str>,
    kind: &'a str,
    is_primary: bool,
}

/// The line is `NETWORK KIND [PROTOCOL TIME] * (PREFERENCE)`.
fn heading(text: &str) -> Option<Heading<'_>> {
    let (start, rest) = text.split_once(" [")?;
    let mut network: Vec<&str> = start.split_whitespace().collect();
    let kind = network.pop()?;
    let is_primary = rest.split_once(']')?.1.trim_start().starts_with(['*', '!']);
    ["unicast", "blackhole", "unreachable", "prohibited"].contains(&kind).then_some(Heading {
        network,
        kind,
        is_primary,
    })
}

pub(super) fn is_sign(text: &str) -> bool {
    heading(text).is_some_and(|heading| heading.network.len() == 1 && text.contains(" ("))
        || (text.starts_with("BIRD ") && !text.starts_with("BIRD 1."))
}

fn parse_path(words: &[&str]) -> Result<Way> {
    match words.contains(&"mpls") {
        true => Ok(Way::PassedOver(NOT_PLAIN)),
        false => Way::path(
            after(words, "via"),
            after(words, "on").or(after(words, "dev")),
            weight(after(words, "weight"))?,
        ),
    }
}

#[derive(Default)]
struct Listing {
    table: String,
    /// By family, the first table that had a route of it.
    followed: [Option<String>; 3],
    network: Vec<String>,
}

impl Listing {
    fn route(&mut self, heading: Heading) -> Result<RouteText> {
        if !heading.network.is_empty() {
            self.network = heading.network.into_iter().map(String::from).collect();
        }
        let [prefix] = &self.network[..] else { return Ok(RouteText::skipped(NOT_PLAIN)) };
        let route = RouteText::to(prefix)?;
        let followed = &mut self.followed[route.family().map_or(0, |family| family as usize)];
        Ok(match heading.kind {
            _ if *followed.get_or_insert_with(|| self.table.clone()) != self.table => {
                RouteText::skipped(OTHER_TABLE)
            }
            _ if !heading.is_primary => RouteText::skipped(NOT_SELECTED),
            "blackhole" => route.doing(Special::Blackhole),
            "unreachable" => route.doing(Special::Unreachable),
            "prohibited" => route.doing(Special::Prohibit),
            _ => route,
        })
    }
}

pub(super) fn read(mut lines: Lines, file: &mut File) -> Result<()> {
    let mut routes = Gatherer::default();
    let mut listing = Listing::default();
    while let Some(line) = lines.next()? {
        let Some(line) = file.if_text(line)? else { continue };
        let text = line.text.trim_start_matches('\u{feff}');
        if let Some(heading) = heading(text) {
            routes.start(listing.route(heading), line.number, file)?;
            continue;
        }
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            ref words @ ["via" | "dev", ..] => routes.add(parse_path(words), line.number),
            ["Table", name] => listing.table = name.into(),
            ["BIRD" | "bird>" | "Total:", ..] | [_, "of", _, "routes", ..] => {}
            ["Access", "restricted"] => {}
            // The attributes that `all` adds are indented.
            _ if text.starts_with(char::is_whitespace) => {}
            _ => {
                let error = Error::new("this is not a line of BIRD's `show route`");
                routes.start(Err(error), line.number, file)?;
            }
        }
    }
    routes.finish(file)
}
