//! What each next hop means in a replay: a port, and the MAC addresses to send with.

use foldhash::HashMap;
use pnet_base::MacAddr;

use super::{Verdict, Weighted};
use crate::hash::hash_bytes;
use crate::rib::{Action, Path, Routes, Special};
use crate::wire::DropReason;
use crate::wire::ethernet::{MacPair, mac_pair};

#[derive(Debug, Clone, Copy)]
#[repr(align(16))]
pub(super) struct Adjacency {
    pub macs: MacPair,
    /// A port or a drop; or, from `FIRST_GROUP` on, a group of paths.
    pub verdict: Verdict,
}

const FIRST_GROUP: u32 = 1 << 31;

impl Adjacency {
    fn without_macs(verdict: Verdict) -> Self {
        Self { macs: MacPair::default(), verdict }
    }
}

pub(crate) struct Egress {
    /// By the word that a lookup gives.
    by_hop: Vec<Adjacency>,
    groups: Vec<Weighted<Adjacency>>,
    ports: Vec<String>,
    ecmp_seed: u64,
}

/// A locally administered address that depends only on `name`, since a replay has no neighbours.
fn made_up_mac(first_byte: u8, name: &str) -> MacAddr {
    let [a, b, c, d, e, ..] = hash_bytes(0, name.as_bytes()).to_be_bytes();
    MacAddr::new(first_byte, a, b, c, d, e)
}

#[derive(Default)]
struct PortNames(HashMap<String, u32>);

impl PortNames {
    fn adjacency(&mut self, port: &str, neighbour: &str, lladdr: Option<MacAddr>) -> Adjacency {
        let next = self.0.len() as u32;
        Adjacency {
            macs: mac_pair(
                lladdr.unwrap_or_else(|| made_up_mac(0x06, neighbour)),
                made_up_mac(0x02, port),
            ),
            verdict: Verdict::sent_by(*self.0.entry(port.to_owned()).or_insert(next)),
        }
    }

    fn for_path(&mut self, path: &Path) -> Adjacency {
        let gateway = path.gateway.map(|gateway| gateway.to_string());
        let port = path.device.as_deref().or(gateway.as_deref()).unwrap_or_default();
        self.adjacency(port, gateway.as_deref().unwrap_or(port), path.lladdr)
    }
}

/// `None` for a local route.
pub(crate) fn drop_reason(special: Special) -> Option<DropReason> {
    match special {
        Special::Blackhole => Some(DropReason::Blackhole),
        Special::Unreachable => Some(DropReason::Unreachable),
        Special::Prohibit => Some(DropReason::Prohibit),
        Special::Throw => Some(DropReason::NoRoute),
        Special::Local => None,
    }
}

impl Egress {
    pub fn new(routes: &Routes, ecmp_seed: u64) -> Self {
        let dropped = |reason| Adjacency::without_macs(Verdict::dropped(reason));
        let mut by_hop = vec![dropped(DropReason::NoRoute)];
        let (mut names, mut groups) = (PortNames::default(), Vec::new());
        by_hop.extend(routes.hops.iter().map(|(_, hop)| match &hop.0 {
            Action::Special(special) => {
                drop_reason(*special).map_or(Adjacency::without_macs(Verdict::LOCAL), dropped)
            }
            Action::Word(word) => names.adjacency(word, word, None),
            Action::Paths(paths) if paths.len() == 1 => names.for_path(&paths[0]),
            Action::Paths(paths) => {
                groups.extend(Weighted::new(
                    paths.iter().map(|path| (path.weight, names.for_path(path))),
                ));
                Adjacency::without_macs(Verdict(FIRST_GROUP + groups.len() as u32 - 1))
            }
        }));
        let mut ports = vec![String::new(); names.0.len()];
        names.0.into_iter().for_each(|(name, port)| ports[port as usize] = name);
        Self { by_hop, groups, ports, ecmp_seed }
    }

    pub fn ports(&self) -> &[String] {
        &self.ports
    }

    #[inline(always)]
    pub(super) fn choose(&self, hop: u32, frame: &[u8]) -> &Adjacency {
        let adjacency = &self.by_hop[hop as usize];
        match adjacency.verdict.0.checked_sub(FIRST_GROUP) {
            None => adjacency,
            Some(group) => self.choose_path(group, frame),
        }
    }

    #[inline(never)]
    fn choose_path(&self, group: u32, frame: &[u8]) -> &Adjacency {
        self.groups[group as usize].choose(frame, self.ecmp_seed)
    }
}
