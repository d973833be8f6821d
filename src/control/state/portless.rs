//! Finds the routes to warn of: one for each new next hop that leaves by no port.

use foldhash::{HashMap, HashSet};

use crate::addr::Prefix;
use crate::forward::Change;
use crate::rib::{HopId, Update};

/// In ascending order. Routes come in no fixed order, so a next hop is named by its lowest prefix.
/// `awaits_guard` tells the next hops that lack a port only until the guard covers it.
pub(super) fn portless_prefixes(
    changes: &[Change],
    kernel_is_router: bool,
    awaits_guard: impl Fn(HopId) -> bool,
) -> Vec<&Prefix> {
    let mut portless: HashSet<&HopId> = HashSet::default();
    let mut lowest = HashMap::default();
    let mut named = Vec::new();
    for change in changes {
        match change {
            Change::Adjacency(id, adjacency) => {
                // The id may stand for another next hop from here on.
                named.extend(lowest.remove(id));
                portless.remove(id);
                if adjacency.has_no_port()
                    && !(kernel_is_router && adjacency.is_left_to_kernel())
                    && !awaits_guard(*id)
                {
                    portless.insert(id);
                }
            }
            Change::Route(Update { prefix, hop: Some(id) })
                if portless.contains(id) && !prefix.is_link_local() =>
            {
                let least = lowest.entry(id).or_insert(prefix);
                *least = prefix.min(least);
            }
            _ => {}
        }
    }
    named.extend(lowest.into_values());
    named.sort_unstable();
    named
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::DropReason;

    #[test]
    fn each_use_of_an_id_is_named_by_its_lowest_prefix() {
        let id = HopId::from_word(1).unwrap();
        let define = |reason: DropReason| Change::Adjacency(id, reason.into());
        let route =
            |prefix: &str, hop| Change::Route(Update { prefix: prefix.parse().unwrap(), hop });
        let changes = [
            define(DropReason::NotAPort),
            route("10.0.0.0/8", Some(id)),
            route("10.0.0.0/8", None),
            define(DropReason::NoRoute),
            route("15.0.0.0/8", Some(id)),
            route("15.0.0.0/8", None),
            define(DropReason::NotAPort),
            route("30.0.0.0/8", Some(id)),
            route("20.0.0.0/8", Some(id)),
            route("40.0.0.0/8", Some(id)),
            define(DropReason::NotAPort),
        ];
        let named: Vec<_> =
            portless_prefixes(&changes, false, |_| false).iter().map(ToString::to_string).collect();
        assert_eq!(named, ["10.0.0.0/8", "20.0.0.0/8"]);
    }
}
