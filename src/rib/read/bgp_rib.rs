//! The paths that each BGP peer has to each prefix, and the best of them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::HashMap;

use crate::addr::Prefix;
use crate::error::{Result, fail};
use crate::rib::MAX_ROUTES;

/// Paths of all peers together, and records that hold none.
const MAX_EVENTS: usize = 4 * MAX_ROUTES;
const DEFAULT_LOCAL_PREF: u32 = 100;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BgpPeer {
    pub address: IpAddr,
    pub asn: u32,
}

impl BgpPeer {
    pub fn new(address: IpAddr, asn: impl Into<u32>) -> Self {
        Self { address, asn: asn.into() }
    }

    /// Whether `--peer` names it, by its address or its AS number.
    pub fn is_named(self, name: &str) -> bool {
        name.parse() == Ok(self.address)
            || name.to_ascii_lowercase().trim_start_matches("as").parse() == Ok(self.asn)
    }
}

/// The least is the best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BgpPath {
    local_pref: Reverse<u32>,
    as_path_len: u16,
    origin: u8,
    gateway: IpAddr,
}

impl BgpPath {
    pub fn new(local_pref: Option<u32>, as_path_len: usize, origin: u8, gateway: IpAddr) -> Self {
        let local_pref = Reverse(local_pref.unwrap_or(DEFAULT_LOCAL_PREF));
        Self { local_pref, as_path_len: as_path_len as u16, origin, gateway }
    }
}

struct PeerPath {
    path: BgpPath,
    peer_index: u32,
    /// RFC 7911.
    path_id: u32,
}

struct Session {
    peer_index: u32,
    paths: usize,
}

/// Takes each change of a prefix's best next hop.
pub(super) type OnChange<'a> = Option<&'a mut dyn FnMut(Prefix, Option<IpAddr>) -> Result<()>>;

#[derive(Default)]
pub(super) struct BgpRib<'a> {
    only_peer: Option<String>,
    on_change: OnChange<'a>,
    sessions: BTreeMap<BgpPeer, Session>,
    by_prefix: HashMap<Prefix, Vec<PeerPath>>,
    events: usize,
}

fn best(paths: &[PeerPath]) -> Option<IpAddr> {
    paths.iter().map(|entry| entry.path).min().map(|best| best.gateway)
}

impl<'a> BgpRib<'a> {
    pub fn new(only_peer: Option<String>, on_change: OnChange<'a>) -> Self {
        Self { only_peer, on_change, ..Self::default() }
    }

    pub fn peers(&self) -> Vec<BgpPeer> {
        self.sessions.keys().copied().collect()
    }

    pub fn count_event(&mut self) -> Result<()> {
        self.events += 1;
        if self.events > MAX_EVENTS {
            fail!("the file is past the limit of {MAX_EVENTS} records and paths");
        }
        Ok(())
    }

    /// Announces a path or, without one, withdraws it.
    pub fn set(
        &mut self,
        peer: BgpPeer,
        prefix: Prefix,
        path_id: u32,
        path: Option<BgpPath>,
    ) -> Result<()> {
        self.count_event()?;
        let peer_index = self.sessions.len() as u32;
        let session = self.sessions.entry(peer).or_insert(Session { peer_index, paths: 0 });
        if self.only_peer.as_ref().is_some_and(|name| !peer.is_named(name)) {
            return Ok(());
        }
        let paths = self.by_prefix.entry(prefix.clone()).or_insert_with(|| Vec::with_capacity(1));
        let (before, peer_index) = (paths.len(), session.peer_index);
        paths.retain(|entry| (entry.peer_index, entry.path_id) != (peer_index, path_id));
        paths.extend(path.map(|path| PeerPath { path, peer_index, path_id }));
        session.paths = session.paths + paths.len() - before;
        self.on_change.as_mut().map_or(Ok(()), |on_change| on_change(prefix, best(paths)))
    }

    /// Withdraws the paths of a session that has ended.
    pub fn drop_peer(&mut self, peer: BgpPeer) -> Result<()> {
        let Some(&Session { peer_index, paths: 1.. }) = self.sessions.get(&peer) else {
            return Ok(());
        };
        let mut withdrawn = Vec::new();
        for (prefix, paths) in &self.by_prefix {
            let of_peer = paths.iter().filter(|entry| entry.peer_index == peer_index);
            withdrawn.extend(of_peer.map(|entry| (prefix.clone(), entry.path_id)));
        }
        withdrawn.sort_unstable();
        withdrawn.into_iter().try_for_each(|(prefix, id)| self.set(peer, prefix, id, None))
    }

    /// The best next hop of each prefix, in order.
    pub fn into_routes(self) -> Vec<(Prefix, IpAddr)> {
        let best = |(prefix, paths): (_, Vec<_>)| Some((prefix, best(&paths)?));
        let mut routes: Vec<_> = self.by_prefix.into_iter().filter_map(best).collect();
        routes.sort_unstable();
        routes
    }
}
