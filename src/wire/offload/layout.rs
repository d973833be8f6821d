//! Where the headers are in a frame that stands for several segments, and setting their lengths.

use super::header::{Offload, TCP_CHECKSUM, UDP_CHECKSUM};
use crate::wire::captured::Captured;
use crate::wire::transport::{TCP, UDP, UDP_HEADER};
use crate::wire::{checksum, ethernet, ipv4, ipv6};

pub(super) const GRE: u8 = 47;

/// An IP header and the one that it carries, by their places in the frame.
#[derive(Clone, Copy)]
pub(super) struct Layer {
    pub ip: usize,
    pub transport: usize,
    pub protocol: u8,
}

fn set(frame: &mut [u8], offset: usize, value: u16) {
    frame[offset..offset + 2].copy_from_slice(&value.to_be_bytes());
}

pub(super) fn get(frame: &[u8], offset: usize) -> u16 {
    u16::from_be_bytes([frame[offset], frame[offset + 1]])
}

/// The length of the Ethernet header, and of the IP header if one follows.
pub(super) fn headers_len(frame: &[u8]) -> usize {
    match Layer::outermost(frame) {
        Some(layer) => layer.transport,
        None => ethernet::payload(Captured::whole(frame)).map_or(frame.len(), |(_, start)| start),
    }
}

impl Layer {
    /// `None` unless there is a whole IP header at `ip`.
    pub fn at(frame: &[u8], ip: usize) -> Option<Self> {
        let packet = frame.get(ip..).filter(|packet| packet.len() >= ipv4::HEADER)?;
        let (protocol, rest) = match packet[0] {
            0x45..0x50 => (packet[9], packet.get(ipv4::header_len(packet)..)?),
            0x60..0x70 => ipv6::upper_layer(packet)?,
            _ => return None,
        };
        Some(Self { ip, transport: frame.len() - rest.len(), protocol })
    }

    pub fn outermost(frame: &[u8]) -> Option<Self> {
        let (kind, ip) = ethernet::payload(Captured::whole(frame)).ok()?;
        Self::at(frame, ip).filter(|_| [ethernet::IPV4, ethernet::IPV6].contains(&kind))
    }

    pub fn is_ipv4(self, frame: &[u8]) -> bool {
        frame[self.ip] >> 4 == 4
    }

    /// The offset of the IP header's length field, and the offset from which that length counts.
    pub fn length_field(self, frame: &[u8]) -> (usize, usize) {
        let Self { ip, .. } = self;
        if self.is_ipv4(frame) { (ip + 2, ip) } else { (ip + 4, ip + ipv6::HEADER) }
    }

    /// Makes the IP and UDP headers those of a frame of `len` bytes that follows `earlier` others.
    pub fn set_lengths(self, headers: &mut [u8], len: usize, earlier: usize) {
        let (field, from) = self.length_field(headers);
        set(headers, field, (len - from) as u16);
        if self.is_ipv4(headers) {
            set(headers, self.ip + 4, get(headers, self.ip + 4).wrapping_add(earlier as u16));
            ipv4::fill_checksum(&mut headers[self.ip..self.transport]);
        }
        if self.protocol == UDP {
            set(headers, self.transport + 4, (len - self.transport) as u16);
        }
    }

    /// Puts the sum of the pseudo-header in the checksum at `offset`, for a frame of `len` bytes.
    pub fn begin_checksum(self, headers: &mut [u8], offset: u16, len: usize) {
        let addresses = if self.is_ipv4(headers) { 12..20 } else { 8..ipv6::HEADER };
        let len = ((len - self.transport) as u32).to_be_bytes();
        let sum = !checksum::of(&[&headers[self.ip..][addresses], &[0, self.protocol], &len]);
        set(headers, self.transport + usize::from(offset), sum);
    }
}

#[derive(Clone, Copy)]
pub(super) struct SegmentLayout {
    /// The tunnel that the segments travel in, if any.
    pub tunnel: Option<Layer>,
    pub inner: Layer,
    pub payload: usize,
}

impl SegmentLayout {
    /// `None` unless the frame stands for several segments, and has the headers for that.
    pub fn of(offload: &Offload, frame: &[u8]) -> Option<Self> {
        let outer = Layer::outermost(frame)
            .filter(|_| offload.is_segmented() && offload.segment_payload > 0)?;
        let transport = usize::from(offload.checksum_start);
        let (protocol, header) = match offload.checksum_offset {
            UDP_CHECKSUM => (UDP, UDP_HEADER),
            TCP_CHECKSUM => (TCP, usize::from(frame.get(transport + 12)? >> 4).max(5) * 4),
            _ => return None,
        };
        let payload = Some(transport + header).filter(|&payload| payload < frame.len())?;
        let carries_it = |layer: &Layer| (layer.transport, layer.protocol) == (transport, protocol);
        if carries_it(&outer) {
            return Some(Self { tunnel: None, inner: outer, payload });
        }
        // The kernel describes a tunnel's segments as plain TCP or UDP, and there are many kinds of tunnel.
        // So the inner IP header is searched for: it must end at `transport` and have the right length.
        let first = outer.transport + if matches!(outer.protocol, UDP | GRE) { 4 } else { 0 };
        let mut layers =
            (first..transport).rev().filter_map(|ip| Layer::at(frame, ip)).filter(carries_it);
        let inner = layers.find(|layer| {
            let (field, from) = layer.length_field(frame);
            let len = frame.len() - from;
            usize::from(get(frame, field)) == len
                || (get(frame, field) == 0 && len > u16::MAX.into())
        })?;
        let has_room = outer.protocol != UDP || inner.ip >= outer.transport + UDP_HEADER;
        has_room.then_some(Self { tunnel: Some(outer), inner, payload })
    }
}
