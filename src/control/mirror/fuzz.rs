//! Netlink's messages, however damaged, are read or passed over.

use linux_raw_sys::netlink::{RTAX_MTU, RTM_NEWNEXTHOP, rtattr_type_t::RTA_NH_ID};

use super::events::{NHA_GATEWAY, NHA_GROUP, NHA_ID, NHA_OIF, decode};
use super::tables::Mirror;
use crate::control::netlink::{body, messages, request};

const INDEX: [u8; 4] = 7u32.to_ne_bytes();
const GATEWAY: [u8; 4] = [198, 18, 0, 9];
const MAC: [u8; 6] = [2, 0, 0, 0, 0, 9];

/// One message of each kind that the mirror follows, and then all of them in one datagram.
pub fn samples() -> Vec<Vec<u8>> {
    let message = |kind, header: &[[u8; 4]], attributes: &[(u16, &[u8])]| {
        request(kind, 0, &body(header.as_flattened(), attributes))
    };
    let number = u32::to_ne_bytes;
    let ipv4 = libc::AF_INET as u8;
    let ipv6 = libc::AF_INET6 as u8;
    let route = |family, attributes: &[(u16, &[u8])]| {
        let header = [[family, 15, 0, 0], [libc::RT_TABLE_MAIN, 0, 0, libc::RTN_UNICAST], [0; 4]];
        message(libc::RTM_NEWROUTE, &header, attributes)
    };
    let object =
        |attributes: &[(u16, &[u8])]| message(RTM_NEWNEXTHOP as u16, &[[0; 4]; 2], attributes);
    // An `rtnexthop` of 16 bytes, which has a gateway.
    let path_header = [&16u16.to_ne_bytes()[..], &[0, 2], &INDEX].concat();
    let path = body(&path_header, &[(libc::RTA_GATEWAY, &GATEWAY)]);
    let metrics = body(&[], &[(RTAX_MTU as u16, &number(1400))]);
    let reachable = number(libc::NUD_REACHABLE.into());
    let (up, mtu) = (number((libc::IFF_UP | libc::IFF_LOWER_UP) as u32), number(1500));
    let name = (libc::IFLA_IFNAME, &b"eth0\0"[..]);
    let link = [name, (libc::IFLA_MTU, &mtu), (libc::IFLA_ADDRESS, &MAC)];
    let address = [(libc::IFA_LOCAL, &[198, 18, 0, 1][..])];
    let neighbour = [(libc::NDA_DST, &GATEWAY[..]), (libc::NDA_LLADDR, &MAC)];
    let mut samples = vec![
        message(libc::RTM_NEWLINK, &[[0, 0, 1, 0], INDEX, up, [0; 4]], &link),
        message(libc::RTM_NEWADDR, &[[ipv4, 24, 0, 0], INDEX], &address),
        message(libc::RTM_NEWNEIGH, &[[ipv4, 0, 0, 0], INDEX, reachable], &neighbour),
        object(&[(NHA_ID, &number(1)), (NHA_OIF, &INDEX), (NHA_GATEWAY, &GATEWAY)]),
        object(&[(NHA_ID, &number(2)), (NHA_GROUP, [number(1), [0; 4]].as_flattened())]),
        route(ipv4, &[(libc::RTA_DST, &[198, 18, 0, 0]), (libc::RTA_MULTIPATH, &path.repeat(2))]),
        route(ipv4, &[(RTA_NH_ID as u16, &number(2)), (libc::RTA_METRICS, &metrics)]),
        route(ipv6, &[(libc::RTA_DST, &[0x20; 16]), (libc::RTA_OIF, &INDEX)]),
    ];
    samples.push(samples.concat());
    samples
}

/// Has an empty mirror follow the datagram, and returns how many of its messages meant something.
pub fn check(datagram: &[u8]) -> usize {
    let mut mirror = Mirror::default();
    messages(datagram).filter_map(decode).map(|event| mirror.follow(event)).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_messages_are_read_or_passed_over() {
        let counts: Vec<_> = samples().iter().map(|sample| check(sample)).collect();
        assert_eq!(counts, [1, 1, 1, 1, 1, 1, 1, 1, 8]);
        let mut read = 0;
        crate::testing::fuzz(&samples(), 50_000, |datagram| read += check(datagram));
        assert!(read > 10_000);
    }
}
