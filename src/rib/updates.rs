//! Update files: `A ROUTE` announces, `W PREFIX` withdraws.

use super::load::{HOST_BITS_CLEARED, Sightings, default_families};
use super::syntax::{RouteText, parse_route};
use super::{HopId, MAX_ROUTES, Routes, SeededHops};
use crate::addr::{Family, Prefix};
use crate::error::{Quoted, Result, fail};
use crate::files::{Line, Lines};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Update {
    pub prefix: Prefix,
    /// `None` withdraws the route.
    pub hop: Option<HopId>,
}

impl Routes {
    pub(crate) fn apply(&mut self, update: &Update) {
        match update.hop {
            Some(hop) => self.set(update.prefix.clone(), hop),
            None => self.remove(&update.prefix),
        };
    }
}

/// Whether the line announces, and its route.
fn parse_update(line: &Line) -> Result<(bool, RouteText)> {
    let mut words = line.words();
    match words.next().unwrap_or_default() {
        "A" | "a" => Ok((true, parse_route(words)?)),
        "W" | "w" => Ok((false, parse_route(words)?)),
        other => {
            fail!("an update is `A ROUTE` or `W PREFIX`, but this starts with {}", Quoted(other))
        }
    }
}

/// Reads a whole file, giving its next hops ids in `routes` but changing no route.
pub(crate) fn read_updates(
    mut lines: Lines,
    routes: &mut Routes,
    seeded: SeededHops,
    notices: &mut Vec<String>,
) -> Result<Vec<Update>> {
    let mut updates = Vec::new();
    let mut families = Family::ALL.map(|family| routes.count(family) > 0);
    let [mut bare, mut host_bits, mut defaults]: [Sightings; 3] = Default::default();
    let mut decision = String::new();
    while let Some(line) = lines.next()? {
        let (announce, route) = parse_update(&line).map_err(|error| error.at(line.place()))?;
        if updates.len() >= MAX_ROUTES {
            fail!("{}: the file is past the limit of {MAX_ROUTES} updates", line.place());
        }
        if route.had_host_bits {
            host_bits.note(line.number);
        }
        if announce && route.next_hop.is_none() {
            bare.note(line.number);
        }
        let mut push = |prefix: Prefix| -> Result<()> {
            // Salted by position, so that a repeated announcement changes something.
            let seeded_hop = || seeded.pick(&prefix, updates.len() as u64 + 1);
            let next_hop = announce.then(|| route.next_hop.clone().unwrap_or_else(seeded_hop));
            let hop = next_hop.map(|next_hop| routes.hops.intern(next_hop)).transpose();
            let hop = hop.map_err(|error| error.at(line.place()))?;
            updates.push(Update { prefix, hop });
            Ok(())
        };
        if let Some(prefix) = route.prefix.clone() {
            families[prefix.family() as usize] = true;
            push(prefix)?;
        } else {
            defaults.note(line.number);
            let taken;
            (taken, decision) = default_families(families);
            taken.into_iter().map(Prefix::everything).try_for_each(push)?;
        }
    }
    let file = lines.name();
    let seeded = format!("no next hop, so given one of {} seeded ones (see --hops)", seeded.count);
    notices.extend(bare.notice(file, &seeded));
    notices.extend(host_bits.notice(file, HOST_BITS_CLEARED));
    notices.extend(defaults.notice(file, &decision));
    Ok(updates)
}
