//! Control messages that tell a sender why its packet was dropped. They are our extension.
//!
//! A message is a type, a code, the checksum, four bytes of MTU or zeros, and the start of the packet.

use super::{CONTROL, CONTROL_TTL, ECHO_REPLY, ECHO_REQUEST, NewIpHeader, View, emit, header_len};
use crate::addr::NewIpAddress;
use crate::wire::icmp::Problem;

const UNREACHABLE: u8 = 3;
const TTL_EXPIRED: u8 = 4;
const TOO_BIG: u8 = 5;
/// By the code of an unreachable message.
const CAUSES: [Problem; 4] =
    [Problem::NoRoute, Problem::Prohibited, Problem::NoNeighbour, Problem::NoPort];
const ERROR_HEADER: usize = 8;
/// With the longest addresses, this still quotes a whole header and the ports behind it.
const LONGEST_ERROR: usize = 576;

/// The start of the packet that an error is about.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Quote<'a> {
    pub destination: NewIpAddress,
    pub next_header: u8,
    pub header_len: usize,
    /// At least eight bytes.
    pub message: &'a [u8],
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct ErrorMessage<'a> {
    /// An MTU in it applies to packets with the quoted header, even if a gateway rewrites that header.
    pub problem: Problem,
    pub quote: Quote<'a>,
}

impl<'a> ErrorMessage<'a> {
    /// `None` for a control message that is not an error.
    pub fn read(message: &'a [u8]) -> Option<Self> {
        let (&[kind, code, _, _, mtu @ ..], packet) =
            message.split_first_chunk::<ERROR_HEADER>()?;
        let problem = match kind {
            UNREACHABLE => CAUSES.get(usize::from(code)).copied().unwrap_or(Problem::NoRoute),
            TTL_EXPIRED => Problem::TimeExceeded,
            TOO_BIG => Problem::TooBig { mtu: u32::from_be_bytes(mtu) },
            _ => return None,
        };
        let header = NewIpHeader::parse(packet)?;
        let (destination, _) = NewIpAddress::from_wire(&packet[header.destination])?;
        let quote = Quote {
            destination,
            next_header: header.next_header,
            header_len: header.payload,
            message: packet.get(header.payload..).filter(|message| message.len() >= 8)?,
        };
        Some(Self { problem, quote })
    }
}

impl View<'_> {
    /// The address that gets an error if this packet is dropped. Among control messages only an echo
    /// causes one, so an error never causes another.
    pub fn error_recipient(&self) -> Option<NewIpAddress> {
        let kind = self.bytes().get(self.header_len());
        let deserves =
            self.next_header() != CONTROL || matches!(kind, Some(&(ECHO_REQUEST | ECHO_REPLY)));
        self.source()
            .filter(|source| deserves && !source.is_special() && !self.destination().is_special())
    }
}

/// The packet that reports a `problem` with `packet`. `ends` is its source and its destination.
pub(crate) fn error(
    problem: Problem,
    ends: (&NewIpAddress, &NewIpAddress),
    packet: &[u8],
) -> Vec<u8> {
    let (kind, code, mtu) = match problem {
        Problem::TimeExceeded => (TTL_EXPIRED, 0, 0),
        Problem::TooBig { mtu } => (TOO_BIG, 0, mtu),
        other => {
            (UNREACHABLE, CAUSES.iter().position(|&cause| cause == other).unwrap_or(0) as u8, 0)
        }
    };
    let quoted = packet.len().min(LONGEST_ERROR - header_len(ends, CONTROL) - ERROR_HEADER);
    let mut error = Vec::new();
    let message = [&[kind, code, 0, 0], &mtu.to_be_bytes(), &packet[..quoted]];
    emit(&mut error, ends, (CONTROL_TTL, CONTROL), &message);
    error
}
