//! The IP side of a translation: taking a packet apart, and making one around a message.

use std::net::IpAddr;

use super::peers::IpVersion;
use crate::wire::icmp::{ICMP, ICMPV6};
use crate::wire::newip::{CONTROL, ECHO_REPLY, ECHO_REQUEST, checksum_offset};
use crate::wire::{TCP, UDP, checksum, ip_addresses, ipv4, ipv6};

/// By version.
pub(super) const HEADER: [usize; 2] = [ipv4::HEADER, ipv6::HEADER];
pub(super) const ICMP_OF: [u8; 2] = [ICMP, ICMPV6];
/// The types of an echo request and its reply: in New IP, and in ICMP by version.
const ECHO_TYPES: [(u8, [u8; 2]); 2] = [(ECHO_REQUEST, [8, 128]), (ECHO_REPLY, [0, 129])];

/// A message of TCP, UDP or ICMP, or its start, with what its IP header says.
pub(super) struct IpPacket<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub protocol: u8,
    pub message: &'a [u8],
}

fn with_octets<T>(address: IpAddr, take: impl FnOnce(&[u8]) -> T) -> T {
    match address {
        IpAddr::V4(address) => take(&address.octets()),
        IpAddr::V6(address) => take(&address.octets()),
    }
}

/// The New IP type of an ICMP echo.
pub(super) fn echo_type(icmp_type: u8, version: IpVersion) -> Option<u8> {
    ECHO_TYPES.iter().find(|(_, icmp)| icmp[version as usize] == icmp_type).map(|&(newip, _)| newip)
}

impl<'a> IpPacket<'a> {
    /// It takes any bytes. A fragment is refused, and IPv4's options are passed over.
    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let (ttl, protocol, message) = match *bytes.first_chunk::<{ ipv4::HEADER }>()? {
            [0x45..0x50, _, _, _, _, _, 0 | 0x40, 0, ttl, protocol, ..] => {
                (ttl, protocol, bytes.get(ipv4::header_len(bytes)..)?)
            }
            [0x60..0x70, _, _, _, _, _, protocol, ttl, ..] => {
                (ttl, protocol, bytes.get(ipv6::HEADER..)?)
            }
            _ => return None,
        };
        let (source, destination) = ip_addresses(bytes);
        Some(Self { source, destination, ttl, protocol, message })
    }

    /// The sum of the pseudo-header for a message of `len` bytes. IPv4's ICMP has none.
    pub fn pseudo_sum(&self, len: usize) -> u16 {
        let parts = [self.source, self.destination].map(|ip| with_octets(ip, checksum::sum));
        let sum = parts.into_iter().chain([len as u16]).fold(self.protocol.into(), checksum::add);
        if self.protocol == ICMP { 0 } else { sum }
    }

    pub fn has_right_checksum(&self) -> bool {
        let sum = checksum::add(self.pseudo_sum(self.message.len()), checksum::sum(self.message));
        // RFC 768: in IPv4, UDP may go without a checksum.
        let is_unset = self.protocol == UDP && self.message.get(6..8) == Some(&[0, 0]);
        sum == 0xffff || (is_unset && self.source.is_ipv4())
    }

    /// The packet between these addresses for a New IP message, if IP has such a message.
    pub fn carrying(
        (source, destination): (IpAddr, IpAddr),
        ttl: u8,
        next_header: u8,
        message: &'a [u8],
    ) -> Option<Self> {
        let version = IpVersion::of(source);
        // The headers of UDP and of an echo have eight bytes, and that of TCP has more.
        let protocol = match (next_header, message.first_chunk::<8>()?) {
            (TCP | UDP, _) => next_header,
            (CONTROL, [ECHO_REQUEST | ECHO_REPLY, ..]) => ICMP_OF[version as usize],
            _ => return None,
        };
        let fits = message.len() + HEADER[version as usize] <= u16::MAX.into();
        fits.then_some(Self { source, destination, ttl, protocol, message })
    }

    /// Replaces `out` by the packet. An echo has the New IP type in `message`, and gets ICMP's.
    pub fn write(&self, out: &mut Vec<u8>) {
        let version = IpVersion::of(self.source);
        let len = self.message.len();
        out.clear();
        if self.source.is_ipv4() {
            out.extend([0x45, 0, 0, 0, 0, 0, 0x40, 0, self.ttl, self.protocol, 0, 0]);
        } else {
            let [high, low] = (len as u16).to_be_bytes();
            out.extend([0x60, 0, 0, 0, high, low, self.protocol, self.ttl]);
        }
        for ip in [self.source, self.destination] {
            with_octets(ip, |bytes| out.extend(bytes));
        }
        if self.source.is_ipv4() {
            ipv4::set_total_len(out, ipv4::HEADER + len);
        }
        out.extend_from_slice(self.message);

        let message = &mut out[HEADER[version as usize]..];
        let is_echo = self.protocol == ICMP_OF[version as usize];
        let types = ECHO_TYPES.iter().find(|&&(newip, _)| is_echo && newip == message[0]);
        if let Some((_, icmp)) = types {
            message[0] = icmp[version as usize];
        }
        let field = checksum_offset(if is_echo { CONTROL } else { self.protocol }).unwrap_or(len);
        checksum::fill_in(message, field, self.pseudo_sum(len));
        // RFC 768: in UDP, zero would mean that there is no checksum.
        if self.protocol == UDP && message[field..field + 2] == [0, 0] {
            message[field..field + 2].fill(0xff);
        }
    }
}
