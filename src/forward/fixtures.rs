//! The tables and frames with which the data plane is tested.

use pnet_base::MacAddr;

use super::tables::{
    AssignedAddress, Machine, Neighbour, NeighbourState, NewIpPort, PortState, Tables,
};
use super::target::{HopResolver, Target};
use crate::addr::NewIpPrefix;
use crate::generate::udp_frame;
use crate::lookup::{Engine, Fib};
use crate::testing::{routes, unhex};
use crate::wire::icmp::Problem;
use crate::wire::{ipv4, newip};

pub(super) const TABLE: &str = "
    198.18.0.0/15 dev out lladdr 02:00:00:00:00:99
    2001:db8::/32 dev out lladdr 02:00:00:00:00:99
    * dev out lladdr 02:00:00:00:00:99
    blackhole 198.19.1.0/24
    unreachable 198.19.2.0/24
    prohibit 2001:db8:3::/48
    198.19.4.0/24 nexthop dev a weight 3 nexthop dev b
    2001:db8:4::/48 nexthop dev a weight 3 nexthop dev b";

pub(super) fn to(destination: &str) -> Vec<u8> {
    udp_frame(&destination.parse().unwrap(), 80, 0)
}

/// A frame with some bytes of its IP header replaced, and an IPv4 checksum that is right again.
pub(super) fn with(mut frame: Vec<u8>, offset: usize, hex: &str) -> Vec<u8> {
    let bytes = unhex(hex);
    frame[14 + offset..][..bytes.len()].copy_from_slice(&bytes);
    if frame[12] == 0x08 {
        let size = usize::from(frame[14] & 15).max(5) * 4;
        ipv4::fill_checksum(&mut frame[14..][..size]);
    }
    frame
}

pub(super) fn tagged(frame: &[u8], tags: &str) -> Vec<u8> {
    [&frame[..12], &unhex(tags), &frame[12..]].concat()
}

/// A router with a New IP LAN on port 0, a small MTU on port 1, and neighbours in every state.
pub(super) fn live_tables() -> Tables {
    let routes = routes(
        "198.18.0.0/24 1\n2001:db8::/48 1\n198.19.4.0/24 nexthop dev 0 nexthop via 198.18.0.9 dev 1
        2001:db8:4::/48 0\nprohibit 198.19.5.0/24\nlocal 198.19.6.1\n53.17.* 0\n* via 9.2 dev 1",
    );
    let mut tables = Tables::new(Fib::new(&routes, Engine::Native).unwrap());
    let lan = NewIpPort {
        addresses: vec!["1".parse().unwrap(), "319".parse().unwrap()],
        lan: NewIpPrefix::under(&"53.17".parse().unwrap()),
    };
    let port = |mtu, newip| PortState {
        mac: MacAddr::new(2, 0, 0, 0, 0, 2),
        addresses: vec![AssignedAddress {
            address: "2001:db8::9".parse().unwrap(),
            length: 64,
            deprecated: false,
        }],
        mtu,
        newip,
        ..PortState::made_up("")
    };
    tables.machine = Machine {
        follows_kernel: true,
        ports: vec![port(1500, lan), port(68, NewIpPort::default())],
        ..Machine::default()
    };
    for (address, state) in [
        ("198.18.0.1", NeighbourState::Stale),
        ("2001:db8::1", NeighbourState::Reachable),
        ("9.2", NeighbourState::Probing),
    ] {
        tables
            .neighbours
            .insert((1, address.parse().unwrap()), Neighbour { mac: MacAddr::broadcast(), state });
    }
    let (objects, failed, ids) = Default::default();
    let Tables { machine, neighbours, .. } = &tables;
    let resolver =
        HopResolver { machine, objects: &objects, neighbours, failed: &failed, ids: &ids };
    let resolve = |(_, next_hop)| resolver.resolve(&Target::of_file(next_hop, 2, |_| None));
    tables.adjacencies.extend(routes.hops.iter().map(resolve).collect::<Vec<_>>());
    tables
}

/// From host 5 of the LAN to 82.7.
pub(super) fn newip_datagram(ttl: u8, data: usize) -> Vec<u8> {
    let ends = ["5", "82.7"].map(|address| address.parse().unwrap());
    newip::datagram((&ends[0], &ends[1]), (4000, 80), ttl, &vec![7; data])
}

/// It is too big for port 1.
pub(super) fn newip_error() -> Vec<u8> {
    let ends = ["5", "82.7"].map(|address| address.parse().unwrap());
    newip::error(Problem::NoPort, (&ends[0], &ends[1]), &newip_datagram(9, 90))
}

pub(super) fn newip_frame(packet: &[u8]) -> Vec<u8> {
    [&unhex("020000000002 020000000001 eadd"), packet].concat()
}
