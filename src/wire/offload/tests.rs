//! Each kind of offloaded frame, against segments that are built one by one with pnet's checksums.

use pnet_packet::ip::IpNextHeaderProtocol;
use pnet_packet::util::{ipv4_checksum, ipv6_checksum};

use super::Offload;
use crate::testing::{fuzz, unhex};
use crate::wire::ipv4;
use crate::wire::transport::{TCP, UDP};

/// An IP packet around `message`, whose checksum is filled in. A length that does not fit is 0.
fn packet(is_ipv4: bool, protocol: u8, mut message: Vec<u8>, serial: usize) -> Vec<u8> {
    let length = |len: usize| u16::try_from(len).unwrap_or(0).to_be_bytes();
    let word = if protocol == TCP { 8 } else { 3 };
    let next = IpNextHeaderProtocol(protocol);
    if protocol == UDP {
        let len = length(message.len());
        message[4..6].copy_from_slice(&len);
    }
    let (header, sum) = if is_ipv4 {
        let mut header = unhex("4500 0000 0000 4000 4000 0000 c6120102 c6120202");
        header[2..6].copy_from_slice(&[length(20 + message.len()), length(serial)].concat());
        header[9] = protocol;
        ipv4::fill_checksum(&mut header);
        let [source, destination] = [[198, 18, 1, 2].into(), [198, 18, 2, 2].into()];
        (header, ipv4_checksum(&message, word, &[], &source, &destination, next))
    } else {
        let ends = [[0x20; 16], [0x21; 16]];
        let header =
            [&[0x60, 0, 0, 0][..], &length(message.len()), &[protocol, 64], &ends.concat()]
                .concat();
        (header, ipv6_checksum(&message, word, &[], &ends[0].into(), &ends[1].into(), next))
    };
    message[2 * word..][..2].copy_from_slice(&if sum == 0 { 0xffff } else { sum }.to_be_bytes());
    [header, message].concat()
}

fn ethernet(packet: Vec<u8>) -> Vec<u8> {
    [vec![2; 12], unhex(if packet[0] == 0x45 { "0800" } else { "86dd" }), packet].concat()
}

#[derive(Debug, Clone, Copy)]
struct FrameKind {
    is_ipv4: bool,
    protocol: u8,
    /// Whether the outer header of a VXLAN tunnel is IPv4.
    tunnel: Option<bool>,
}

const SIZE: usize = 1000;
const TCP_IN_IPV4: FrameKind = FrameKind { is_ipv4: true, protocol: TCP, tunnel: None };

impl FrameKind {
    fn all() -> impl Iterator<Item = Self> {
        let tunnels = |(is_ipv4, protocol)| {
            [None, Some(true), Some(false)].map(|tunnel| Self { is_ipv4, protocol, tunnel })
        };
        [(true, TCP), (false, TCP), (true, UDP), (false, UDP)].into_iter().flat_map(tunnels)
    }

    /// The frame for `data`, which follows so many segments.
    fn frame(self, data: &[u8], serial: usize, is_last: bool) -> Vec<u8> {
        let flags = if is_last { "19" } else { "10" };
        let sequence = serial * SIZE;
        let tcp = format!("0001 0002 {sequence:08x} 00000000 60{flags} ffff 0000 0000 01010101");
        let header = unhex(if self.protocol == TCP { &tcp } else { "0001 0002 0000 0000" });
        let inner = ethernet(packet(self.is_ipv4, self.protocol, [&header, data].concat(), serial));
        self.tunnel.map_or(inner.clone(), |is_ipv4| {
            let vxlan = unhex("1234 12b5 0000 0000 08000000 00000700");
            ethernet(packet(is_ipv4, UDP, [vxlan, inner].concat(), serial))
        })
    }

    /// A frame as the kernel hands it over, its offload, and the segments that it stands for.
    fn sample(self, len: usize) -> (Vec<u8>, Offload, Vec<Vec<u8>>) {
        let data: Vec<u8> = (0..len).map(|n| (n % 251) as u8).collect();
        let frame = self.frame(&data, 0, true);
        let transport = frame.len() - len - if self.protocol == TCP { 24 } else { 8 };
        let segments = data
            .chunks(SIZE)
            .enumerate()
            .map(|(n, part)| self.frame(part, n, (n + 1) * SIZE >= len));
        (frame, Offload::pending(self.protocol, transport as u16, SIZE as u16), segments.collect())
    }
}

fn finished(offload: Offload, frame: &[u8]) -> Vec<Vec<u8>> {
    let mut segments = Vec::new();
    offload.finish(frame, |segment| segments.push(segment.to_vec()));
    segments
}

#[test]
fn every_kind_gives_the_same_segments_finished_here_or_repacked_for_the_kernel() {
    for (kind, len) in
        FrameKind::all().flat_map(|kind| [1001, 2500, 64_001, 185_000].map(|len| (kind, len)))
    {
        let (mut frame, mut offload, segments) = kind.sample(len);
        assert_eq!(offload.normalise(&mut frame), 0);
        assert_eq!(offload.wire_len(&frame), segments[0].len());
        assert_eq!(offload.segments(&frame), segments.len() as u64);
        assert!(finished(offload, &frame) == segments, "{kind:?} {len}");
        assert_eq!(offload.is_sendable(&frame), kind.tunnel.is_none() && len < 65_000);
        let mut repacked = Vec::new();
        offload.repack(&frame, |offload, pieces| {
            assert!(offload.is_sendable(&pieces.concat()));
            repacked.extend(finished(offload, &pieces.concat()));
        });
        assert!(repacked == segments, "{kind:?} {len}");
    }
}

#[test]
fn a_gro_list_and_a_jumbo_header_are_brought_into_the_usual_form() {
    for kind in FrameKind::all().filter(|kind| kind.tunnel.is_none()) {
        let (mut frame, offload, segments) = kind.sample(2500);
        let mut list = Offload { flags: 2, checksum_start: 0, checksum_offset: 0, ..offload };
        list.normalise(&mut frame);
        assert!(finished(list, &frame) == segments, "{kind:?}");
    }
    let (mut frame, mut offload, segments) =
        FrameKind { is_ipv4: false, protocol: TCP, tunnel: None }.sample(100_000);
    frame[20] = 0;
    frame.splice(54..54, unhex("06 00 c204 000186bc"));
    offload.shift(8);
    assert_eq!(offload.normalise(&mut frame), 8);
    assert!(finished(offload, &frame[8..]) == segments);
}

#[test]
fn only_the_first_segment_says_that_the_congestion_window_was_reduced() {
    let (mut frame, offload, _) = TCP_IN_IPV4.sample(2500);
    frame[47] |= 0x80;
    let flags: Vec<u8> = finished(offload, &frame).iter().map(|segment| segment[47]).collect();
    assert_eq!(flags, [0x90, 0x10, 0x19]);
}

#[test]
fn each_segment_in_a_gre_tunnel_gets_the_tunnels_checksum_if_it_has_one() {
    let (frame, mut offload, segments) = TCP_IN_IPV4.sample(2500);
    offload.shift(28);
    // One header has a checksum, and the other has a key in the same place.
    for header in ["8000 0800 0000 0000", "2000 0800 1234 5678"].map(unhex) {
        let wrap = |(serial, inner): (usize, &Vec<u8>)| {
            let mut message = [&header, &inner[14..]].concat();
            if header[0] == 0x80 {
                let sum = pnet_packet::util::checksum(&message, 2);
                message[4..6].copy_from_slice(&sum.to_be_bytes());
            }
            let mut outer =
                unhex(&format!("4500 0000 {serial:04x} 4000 402f 0000 c6120102 c6120202"));
            ipv4::set_total_len(&mut outer, 20 + message.len());
            ethernet([outer, message].concat())
        };
        let expected: Vec<_> = segments.iter().enumerate().map(wrap).collect();
        assert!(finished(offload, &wrap((0, &frame))) == expected, "{header:02x?}");
    }
}

#[test]
fn a_checksum_that_starts_among_the_headers_is_not_finished() {
    let frame = FrameKind { is_ipv4: true, protocol: UDP, tunnel: None }.frame(&[1; 30], 0, true);
    for start in 0..=34 {
        let is_changed = finished(Offload::pending(UDP, start, 0), &frame) != [frame.clone()];
        assert_eq!(is_changed, start == 34, "{start}");
    }
}

#[test]
fn damaged_frames_never_give_a_segment_longer_than_they_were_judged() {
    let sample = |kind: FrameKind| {
        let (frame, offload, _) = kind.sample(30);
        [bytemuck::bytes_of(&Offload { segment_payload: 12, ..offload }), &frame].concat()
    };
    let mut segmented = 0;
    fuzz(&FrameKind::all().map(sample).collect::<Vec<_>>(), 200_000, |sample| {
        let Some((offload, frame)) = sample.split_first_chunk::<10>() else { return };
        let mut offload: Offload = bytemuck::pod_read_unaligned(offload);
        let mut frame = frame.to_vec();
        offload.normalise(&mut frame);
        let segments = finished(offload, &frame);
        assert!(segments.iter().all(|segment| segment.len() <= offload.wire_len(&frame)));
        offload.repack(&frame, |_, pieces| assert!(!pieces[0].is_empty() || frame.is_empty()));
        segmented += usize::from(segments.len() > 1);
    });
    assert!(segmented > 20_000);
}
