//! The paths that each BGP peer has to each prefix, and the best of them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::HashMap;

use super::sightings::BadLines;
use crate::addr::Prefix;
use crate::error::{Result, fail};
use crate::rib::MAX_ROUTES;

/// Paths of all peers together, and records that hold none.
pub(super) const MAX_EVENTS: usize = 4 * MAX_ROUTES;
/// What a path without a local preference has.
pub(super) const USUAL_PREFERENCE: u32 = 100;

/// Its address and its AS number.
pub(super) type Peer = (IpAddr, u32);

/// The least is the best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Path {
    preference: Reverse<u32>,
    as_path_len: u16,
    origin: u8,
    gateway: IpAddr,
}

impl Path {
    pub fn new(preference: Option<u32>, as_path_len: usize, origin: u8, gateway: IpAddr) -> Self {
        let preference = Reverse(preference.unwrap_or(USUAL_PREFERENCE));
        Self { preference, as_path_len: as_path_len as u16, origin, gateway }
    }
}

/// A path, the peer's position among all, and the id of an add-path.
pub(super) type Held = (Path, u32, u32);

/// Takes each change of a prefix's best next hop.
pub(super) type Listener<'a> = Option<&'a mut dyn FnMut(Prefix, Option<IpAddr>) -> Result<()>>;

pub(super) struct Paths<'a> {
    pub wanted: Option<String>,
    /// Each peer's position, and how many paths it has now.
    pub peers: BTreeMap<Peer, (u32, usize)>,
    pub by_prefix: HashMap<Prefix, Vec<Held>>,
    pub events: usize,
    pub listener: Listener<'a>,
    pub bad_lines: BadLines,
    pub notices: Vec<String>,
}

pub(super) fn best(paths: &[Held]) -> Option<IpAddr> {
    paths.iter().min().map(|best| best.0.gateway)
}

impl Paths<'_> {
    pub fn is_wanted(&self, (address, number): Peer) -> bool {
        self.wanted.as_ref().is_none_or(|wanted| {
            wanted.parse() == Ok(address)
                || wanted.to_ascii_lowercase().trim_start_matches("as").parse() == Ok(number)
        })
    }

    pub fn count_event(&mut self) -> Result<()> {
        self.events += 1;
        if self.events > MAX_EVENTS {
            fail!("the file is past the limit of {MAX_EVENTS} records and paths");
        }
        Ok(())
    }

    /// Announces a path or, without one, withdraws it.
    pub fn set(&mut self, peer: Peer, prefix: Prefix, id: u32, path: Option<Path>) -> Result<()> {
        self.count_event()?;
        let next = self.peers.len() as u32;
        let wanted = self.is_wanted(peer);
        let (position, count) = self.peers.entry(peer).or_insert((next, 0));
        if !wanted {
            return Ok(());
        }
        let paths = self.by_prefix.entry(prefix.clone()).or_insert_with(|| Vec::with_capacity(1));
        let before = paths.len();
        paths.retain(|held| (held.1, held.2) != (*position, id));
        paths.extend(path.map(|path| (path, *position, id)));
        *count = *count + paths.len() - before;
        self.listener.as_mut().map_or(Ok(()), |listener| listener(prefix, best(paths)))
    }

    /// A session that ends takes its paths along.
    pub fn drop_peer(&mut self, peer: Peer) -> Result<()> {
        let Some(&(position, 1..)) = self.peers.get(&peer) else { return Ok(()) };
        let own = self.by_prefix.iter().flat_map(|(prefix, paths)| {
            paths.iter().filter(|held| held.1 == position).map(|held| (prefix.clone(), held.2))
        });
        let mut own: Vec<_> = own.collect();
        own.sort_unstable();
        own.into_iter().try_for_each(|(prefix, id)| self.set(peer, prefix, id, None))
    }
}
