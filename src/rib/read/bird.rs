//! BIRD 2's `show route`, with or without `all`. The route that counts is the starred one.

use super::loader::{PendingRoute, RouteFile};
use super::route::{HAS_SELECTOR_OR_ENCAP, ListedPath, NOT_SELECTED, RouteText, after, weight};
use crate::error::{Error, Quoted, Result, fail};
use crate::files::Lines;
use crate::rib::Special;

const OTHER_TABLE: &str = "skipped a route of another table than the first of its family";

/// What a route's first line holds.
struct BirdRoute<'a> {
    /// Empty for a further route to the prefix above.
    network: Vec<&'a str>,
    kind: &'a str,
    is_primary: bool,
}

/// The line is `NETWORK KIND [PROTOCOL TIME] * (PREFERENCE)`.
fn route_line(text: &str) -> Option<BirdRoute<'_>> {
    let (start, rest) = text.split_once(" [")?;
    let mut network: Vec<&str> = start.split_whitespace().collect();
    let kind = network.pop()?;
    let (_protocol, flags) = rest.split_once(']')?;
    let is_primary = flags.trim_start().starts_with(['*', '!']);
    let is_route = ["unicast", "blackhole", "unreachable", "prohibited"].contains(&kind);
    is_route.then_some(BirdRoute { network, kind, is_primary })
}

pub(super) fn is_signature(text: &str) -> bool {
    route_line(text).is_some_and(|first| first.network.len() == 1 && text.contains(" ("))
        || (text.starts_with("BIRD ") && !text.starts_with("BIRD 1."))
}

fn parse_path(words: &[&str]) -> Result<ListedPath> {
    match words.contains(&"mpls") {
        true => Ok(ListedPath::Skipped(HAS_SELECTOR_OR_ENCAP)),
        false => ListedPath::new(
            after(words, "via"),
            after(words, "on").or(after(words, "dev")),
            weight(after(words, "weight"))?,
        ),
    }
}

#[derive(Default)]
struct BirdListing {
    table: String,
    /// By family, the first table that had a route of it.
    followed: [Option<String>; 3],
    network: Vec<String>,
}

impl BirdListing {
    fn route(&mut self, first: BirdRoute) -> Result<RouteText> {
        if !first.network.is_empty() {
            self.network = first.network.into_iter().map(String::from).collect();
        }
        let [prefix] = &self.network[..] else {
            return Ok(RouteText::skipped(HAS_SELECTOR_OR_ENCAP));
        };
        let route = RouteText::to(prefix)?;
        let followed = &mut self.followed[route.family().map_or(0, |family| family as usize)];
        Ok(match first.kind {
            _ if *followed.get_or_insert_with(|| self.table.clone()) != self.table => {
                RouteText::skipped(OTHER_TABLE)
            }
            _ if !first.is_primary => RouteText::skipped(NOT_SELECTED),
            "blackhole" => route.with_special(Special::Blackhole),
            "unreachable" => route.with_special(Special::Unreachable),
            "prohibited" => route.with_special(Special::Prohibit),
            _ => route,
        })
    }
}

/// `any_version` is the user's word that the listing is like BIRD 2's.
pub(super) fn read(mut lines: Lines, any_version: bool, file: &mut RouteFile) -> Result<()> {
    let mut routes = PendingRoute::default();
    let mut listing = BirdListing::default();
    while let Some(line) = file.log.next_line(&mut lines)? {
        let text = line.text.trim_start_matches('\u{feff}');
        if let Some(first) = route_line(text) {
            routes.start(listing.route(first), line.number, file)?;
            continue;
        }
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            ref words @ ["via" | "dev", ..] => routes.add(parse_path(words), line.number),
            ["Table", name] => listing.table = name.into(),
            ["BIRD", version, ..]
                if !any_version && !version.trim_start_matches('v').starts_with("2.") =>
            {
                fail!(
                    "{}: this is from BIRD {}, and only version 2 is known; `--format bird` reads it as that",
                    file.log.place(line.number),
                    Quoted(version)
                )
            }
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
