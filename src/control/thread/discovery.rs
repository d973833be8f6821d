//! The neighbours that the kernel cannot keep for us: those of New IP, and all under `--standalone`.
//! Workers send and hear the messages.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use pnet_base::MacAddr;

use crate::forward::{Neighbour, NeighbourKey, NeighbourState};
use crate::port::PortId;

/// A neighbour as it is now, or `None` if it has gone.
type NeighbourChange = (NeighbourKey, Option<Neighbour>);

const FRESH_FOR: Duration = Duration::from_secs(30);
/// How long a neighbour has to answer once it is first asked.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const FORGOTTEN_AFTER: Duration = Duration::from_secs(300);
const MAX_NEIGHBOURS: usize = 16_384;

struct NeighbourEntry {
    neighbour: Option<Neighbour>,
    heard: Instant,
    asked: Option<Instant>,
}

#[derive(Default)]
pub(super) struct DiscoveredNeighbours {
    entries: HashMap<NeighbourKey, NeighbourEntry>,
}

impl DiscoveredNeighbours {
    fn entry(
        &mut self,
        key: NeighbourKey,
        may_create: bool,
        now: Instant,
    ) -> Option<&mut NeighbourEntry> {
        if may_create && self.entries.len() < MAX_NEIGHBOURS {
            let unresolved = NeighbourEntry { neighbour: None, heard: now, asked: None };
            self.entries.entry(key).or_insert(unresolved);
        }
        self.entries.get_mut(&key)
    }

    pub fn asked(&mut self, key: NeighbourKey, now: Instant) {
        // The answer may arrive before the worker's report that it asked.
        if let Some(entry) = self.entry(key, true, now).filter(|entry| {
            entry.neighbour.is_none_or(|neighbour| neighbour.state == NeighbourState::Stale)
        }) {
            entry.asked.get_or_insert(now);
        }
    }

    /// An advertisement that nobody asked for creates nothing.
    pub fn heard(
        &mut self,
        key: NeighbourKey,
        mac: MacAddr,
        may_create: bool,
        now: Instant,
    ) -> Option<NeighbourChange> {
        let entry = self.entry(key, may_create, now)?;
        let neighbour = Neighbour { mac, state: NeighbourState::Reachable };
        (entry.heard, entry.asked) = (now, None);
        (entry.neighbour.replace(neighbour) != Some(neighbour)).then_some((key, Some(neighbour)))
    }

    /// Forgets the MAC addresses on these ports, since the next peer may have others.
    pub fn forget(
        &mut self,
        is_affected: impl Fn(PortId) -> bool,
        changes: &mut Vec<NeighbourChange>,
    ) {
        for (&key, entry) in self.entries.iter_mut().filter(|((port, _), _)| is_affected(*port)) {
            changes.extend(entry.neighbour.take().map(|_| (key, None)));
        }
    }

    pub fn age(&mut self, now: Instant, changes: &mut Vec<NeighbourChange>) {
        self.entries.retain(|key, entry| {
            let keep = now - entry.heard < FORGOTTEN_AFTER
                && entry.asked.is_none_or(|asked| now - asked < ANSWER_TIMEOUT);
            let is_fresh = now - entry.heard < FRESH_FOR;
            let state = if is_fresh { NeighbourState::Reachable } else { NeighbourState::Stale };
            let aged =
                entry.neighbour.filter(|_| keep).map(|neighbour| Neighbour { state, ..neighbour });
            if std::mem::replace(&mut entry.neighbour, aged) != aged {
                changes.push((*key, aged));
            }
            keep
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_neighbour_is_learnt_only_when_wanted_then_ages_and_goes_if_silent() {
        let mut table = DiscoveredNeighbours::default();
        let start = Instant::now();
        let key = (0, "53.1".parse().unwrap());
        let mac = MacAddr::new(2, 0, 0, 0, 0, 1);
        let aged = |table: &mut DiscoveredNeighbours, seconds| {
            let mut changes = Vec::new();
            table.age(start + Duration::from_secs(seconds), &mut changes);
            let (_, neighbour) = changes.pop()?;
            Some(neighbour.map(|neighbour| neighbour.state == NeighbourState::Stale))
        };
        assert!(table.heard(key, mac, false, start).is_none());
        table.asked(key, start);
        assert!(table.heard(key, mac, false, start).is_some());
        assert_eq!(aged(&mut table, 29), None);
        assert_eq!(aged(&mut table, 31), Some(Some(true)));
        table.asked(key, start + Duration::from_secs(40));
        assert_eq!(aged(&mut table, 42), None);
        assert_eq!(aged(&mut table, 44), Some(None));
    }
}
