//! What a table of routes holds.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::units::{self, bar};
use crate::addr::{Family, Prefix};
use crate::rib::Routes;

/// How many prefixes have each length: in bits for IP, in segments for New IP.
pub(crate) type Lengths = BTreeMap<Family, BTreeMap<u32, u64>>;

pub(crate) fn count_lengths(prefixes: impl Iterator<Item = Prefix>) -> Lengths {
    let mut lengths = Lengths::new();
    for prefix in prefixes {
        *lengths.entry(prefix.family()).or_default().entry(prefix.length()).or_default() += 1;
    }
    lengths
}

#[derive(Serialize)]
pub(crate) struct TableStats {
    routes: BTreeMap<Family, usize>,
    next_hops: usize,
    pub lengths: Lengths,
}

impl TableStats {
    pub fn of(routes: &Routes) -> Self {
        Self {
            routes: Family::ALL.map(|family| (family, routes.count(family))).into(),
            next_hops: routes.hops_in_use().count(),
            lengths: count_lengths(routes.iter().map(|(prefix, _)| prefix)),
        }
    }
}

impl fmt::Display for TableStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (family, &count) in &self.routes {
            writeln!(f, "{:<14} {:>10}", format!("{family} routes"), units::count(count))?;
        }
        writeln!(f, "{:<14} {:>10}", "next hops", units::count(self.next_hops))?;
        for (&family, lengths) in &self.lengths {
            let (unit, mark) =
                if family == Family::NewIp { ("segments", "") } else { ("prefix length", "/") };
            writeln!(f, "\n{family} by {unit}")?;
            let largest = lengths.values().copied().max().unwrap_or(0);
            for (length, &count) in lengths {
                let length = format!("{mark}{length}");
                let bar = bar(count, largest, 40);
                writeln!(f, "  {length:>4} {:>10} {bar}", units::count(count))?;
            }
        }
        Ok(())
    }
}
