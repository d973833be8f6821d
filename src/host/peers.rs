//! Which IP address stands for which New IP address: those that are named, and those of a pool.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::addr::{Address, NewIpAddress, Prefix};
use crate::error::{Result, fail};

/// The most addresses that a pool lends, however large its prefix.
const MAX_LEASES: usize = 4096;
const USUAL_POOLS: [(IpAddr, u8); 2] = [
    (IpAddr::V4(Ipv4Addr::new(198, 19, 240, 0)), 20),
    (IpAddr::V6(Ipv6Addr::new(0xfd00, 0xeadd, 0, 0, 0, 0, 0, 0)), 112),
];

/// Arrays of two are indexed by it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IpVersion {
    V4,
    V6,
}

impl IpVersion {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }
}

pub(crate) struct AddressMaps {
    /// The host's own address is among them.
    pub maps: Vec<(IpAddr, NewIpAddress)>,
    /// At most one of each IP version.
    pub pools: Vec<Prefix>,
    /// A lease that was not used for this long may go to another peer.
    pub expiry: Duration,
}

struct Pool {
    prefix: Prefix,
    /// The addresses that were never lent.
    fresh: Vec<IpAddr>,
    /// No lease expires before this, so a full pool need not be searched.
    full_until: Option<Instant>,
}

/// The longest message that a path carries, as a router reported it.
#[derive(Clone, Copy)]
pub(super) struct PathLimit {
    pub message_len: usize,
    pub learnt: Instant,
}

struct PeerIps {
    by_version: [Option<IpAddr>; 2],
    /// The IP version in which the peer's new flows reach the programs.
    preferred: IpVersion,
}

pub(super) struct MappedPeer {
    pub address: NewIpAddress,
    /// When a lease was last used. A named peer has none.
    leased: Option<Instant>,
    pub limit: Option<PathLimit>,
}

pub(super) struct Peers {
    /// The tun's addresses.
    pub local: [Option<IpAddr>; 2],
    /// The preferred version of unnamed peers: that of the host's first map.
    usual: IpVersion,
    by_ip: HashMap<IpAddr, MappedPeer>,
    by_address: HashMap<NewIpAddress, PeerIps>,
    pools: [Pool; 2],
    expiry: Duration,
}

impl Pool {
    /// Its first address, and any that is named, are not lent.
    fn new(prefix: Prefix, maps: &[(IpAddr, NewIpAddress)]) -> Self {
        let addresses: Vec<IpAddr> = match prefix.ip_range() {
            Some((IpAddr::V4(first), IpAddr::V4(last))) => {
                (first..=last).take(MAX_LEASES + 1).map(IpAddr::from).collect()
            }
            Some((IpAddr::V6(first), IpAddr::V6(last))) => {
                (first..=last).take(MAX_LEASES + 1).map(IpAddr::from).collect()
            }
            _ => Vec::new(),
        };
        let is_free = |ip: &IpAddr| maps.iter().all(|(named, _)| named != ip);
        let fresh = addresses.into_iter().skip(1).filter(is_free);
        Self { prefix, fresh: fresh.rev().collect(), full_until: None }
    }
}

impl Peers {
    pub fn new(host: &NewIpAddress, address_maps: &AddressMaps) -> Result<Self> {
        let AddressMaps { maps, pools, expiry } = address_maps;
        let (mut by_ip, mut by_address) = (HashMap::default(), HashMap::default());
        for &(ip, address) in maps {
            let unmapped = PeerIps { by_version: [None; 2], preferred: IpVersion::of(ip) };
            let ips = &mut by_address.entry(address).or_insert(unmapped).by_version;
            if by_ip.insert(ip, MappedPeer { address, leased: None, limit: None }).is_some() {
                fail!("{ip} is mapped twice");
            }
            if let Some(other) = ips[IpVersion::of(ip) as usize].replace(ip) {
                fail!(
                    "{address} is mapped to both {other} and {ip}; it can have one address of each IP version"
                );
            }
        }
        let Some(PeerIps { by_version: local, preferred: usual }) = by_address.remove(host) else {
            fail!("the tun needs an IP address: add --map IP={host} for the host's own address");
        };
        by_ip.retain(|_, peer| peer.address != *host);
        if let Some((ip, _)) =
            maps.iter().find(|&&(ip, _)| local[IpVersion::of(ip) as usize].is_none())
        {
            fail!("{ip} is mapped, but the host's own address has no map of that IP version");
        }
        let pool = |version: IpVersion| {
            let mut given =
                pools.iter().filter(|pool| pool.family() as usize == version as usize).cloned();
            let (network, length) = USUAL_POOLS[version as usize];
            match (given.next(), given.next()) {
                (Some(_), None) if local[version as usize].is_none() => {
                    fail!("a pool needs the host to have a map of its IP version")
                }
                (prefix, None) => {
                    Ok(Pool::new(prefix.unwrap_or(Prefix::of_ip(network, length)), maps))
                }
                _ => fail!("there can be one pool of each IP version"),
            }
        };
        let pools = [pool(IpVersion::V4)?, pool(IpVersion::V6)?];
        Ok(Self { local, usual, by_ip, by_address, pools, expiry: *expiry })
    }

    /// What must be routed to the tun: each prefix, with the tun's address of its version.
    pub fn routes(&self) -> impl Iterator<Item = (Prefix, IpAddr)> {
        let named =
            self.by_ip.keys().map(|&ip| (Prefix::from(Address::from(ip)), IpVersion::of(ip)));
        let pools =
            self.pools.iter().map(|pool| pool.prefix.clone()).zip([IpVersion::V4, IpVersion::V6]);
        named
            .chain(pools)
            .filter_map(|(prefix, version)| Some((prefix, self.local[version as usize]?)))
    }

    pub fn addresses(&self) -> impl Iterator<Item = &NewIpAddress> {
        self.by_address.keys()
    }

    /// It counts as a use of a lease.
    pub fn get(&mut self, ip: IpAddr, now: Instant) -> Option<&mut MappedPeer> {
        let peer = self.by_ip.get_mut(&ip)?;
        peer.leased = peer.leased.and(Some(now));
        Some(peer)
    }

    /// The IP version in which a peer's new flows reach the programs.
    pub fn preferred_version(&self, address: &NewIpAddress) -> IpVersion {
        self.by_address.get(address).map_or(self.usual, |ips| ips.preferred)
    }

    pub fn ip_of(&self, address: &NewIpAddress, version: IpVersion) -> Option<IpAddr> {
        self.by_address.get(address)?.by_version[version as usize]
    }

    /// The IP address of a peer, which is lent one if it has none. `None` if the pool is full.
    pub fn lend(
        &mut self,
        address: &NewIpAddress,
        version: IpVersion,
        now: Instant,
    ) -> Option<IpAddr> {
        if let Some(ip) = self.ip_of(address, version) {
            return self.get(ip, now).and(Some(ip));
        }
        let ip = self.pools[version as usize].fresh.pop().or_else(|| self.reclaim(version, now))?;
        self.by_ip.insert(ip, MappedPeer { address: *address, leased: Some(now), limit: None });
        let unmapped = PeerIps { by_version: [None; 2], preferred: self.usual };
        self.by_address.entry(*address).or_insert(unmapped).by_version[version as usize] = Some(ip);
        Some(ip)
    }

    /// Takes back the lease that was unused longest, if it has expired.
    fn reclaim(&mut self, version: IpVersion, now: Instant) -> Option<IpAddr> {
        let pool = &mut self.pools[version as usize];
        pool.full_until.is_none_or(|until| now >= until).then_some(())?;
        let leases = self.by_ip.iter().filter(|&(&ip, _)| IpVersion::of(ip) == version);
        let (used, ip) = leases.filter_map(|(&ip, peer)| Some((peer.leased?, ip))).min()?;
        pool.full_until = Some(used + self.expiry);
        let address = (now >= used + self.expiry).then(|| self.by_ip.remove(&ip))??.address;
        let ips = &mut self.by_address.get_mut(&address)?.by_version;
        ips[version as usize] = None;
        if *ips == [None; 2] {
            self.by_address.remove(&address);
        }
        Some(ip)
    }
}
