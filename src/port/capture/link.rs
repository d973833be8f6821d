//! Every supported link type, recast as Ethernet.

use crate::wire::ethernet;

/// Neither IP nor New IP: the type set aside for local experiments.
const OTHER: u16 = 0x88b5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum LinkType {
    Ethernet,
    Loopback,
    Ppp,
    RawIp,
    Cooked,
    CookedV2,
    /// A pcapng file may have such an interface beside supported ones.
    Unknown(u16),
}

impl LinkType {
    /// From a number of the registry at tcpdump.org/linktypes.html.
    pub fn from_type(link_type: u16) -> Self {
        match link_type {
            1 => Self::Ethernet,
            0 | 108 => Self::Loopback,
            9 | 50 => Self::Ppp,
            12 | 14 | 101 | 228 | 229 => Self::RawIp,
            113 => Self::Cooked,
            276 => Self::CookedV2,
            _ => Self::Unknown(link_type),
        }
    }

    pub fn unsupported(link_type: u16) -> String {
        format!(
            "link type {link_type} is not supported; Ethernet, raw IP, Linux cooked, loopback and PPP are"
        )
    }

    /// The size of this link's header and the Ethernet type of what follows. `None` if the packet
    /// is to stay as it is.
    #[inline(always)]
    pub fn header(self, packet: &[u8]) -> Option<(usize, u16)> {
        let type_at = |offset: usize| match packet.get(offset..offset + 2) {
            Some(&[high, low]) => u16::from_be_bytes([high, low]),
            _ => OTHER,
        };
        let (size, kind) = match (self, packet) {
            (Self::Ethernet, _) => return None,
            (Self::Cooked, _) => (16, type_at(14)),
            (Self::CookedV2, _) => (20, type_at(0)),
            (Self::RawIp, [0x60..=0x6f, ..]) => (0, ethernet::IPV6),
            (Self::RawIp, _) => (0, ethernet::IPV4),
            // The family is in the byte order of the capturing host, and each BSD has its own for IPv6.
            (Self::Loopback, [family, 0, 0, 0, ..] | [0, 0, 0, family, ..]) => match family {
                2 => (4, ethernet::IPV4),
                10 | 23 | 24 | 28 | 30 => (4, ethernet::IPV6),
                _ => (4, OTHER),
            },
            (Self::Loopback, _) => (4, OTHER),
            (Self::Unknown(_), _) => (0, OTHER),
            // A serial link may carry Cisco's HDLC instead (RFC 1547 section 4.3.1).
            (Self::Ppp, [0x0f | 0x8f, 0, ..]) => (4, type_at(2)),
            (Self::Ppp, _) => {
                // RFC 1661 sections 6.5 and 6.6: the framing may be absent, and the protocol one byte.
                let framing = if packet.starts_with(&[0xff, 0x03]) { 2 } else { 0 };
                let size = framing + if packet.get(framing) == Some(&0) { 2 } else { 1 };
                match packet.get(size - 1) {
                    Some(0x21) => (size, ethernet::IPV4),
                    Some(0x57) => (size, ethernet::IPV6),
                    _ => (size, OTHER),
                }
            }
        };
        Some((size.min(packet.len()), kind))
    }
}
