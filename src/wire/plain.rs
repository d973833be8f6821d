//! Quick recognition of plain frames: untagged IPv4 without options, or IPv6, between ordinary
//! addresses. It accepts only what the full checks would, and leaves the rest to them.

use super::offload::MAX_PLAIN_FRAME;
use super::{ethernet, ipv4, ipv6};
use crate::cpu::{Isa, LANES, Words};

/// The start of a frame, which has all the headers of a plain one.
pub(crate) type Head = [u8; 64];

const IP: usize = ethernet::HEADER;

#[inline(always)]
pub(crate) fn ipv6_destination(head: &Head) -> u128 {
    head[IP + 24..].first_chunk().map_or(0, |&bytes| u128::from_be_bytes(bytes))
}

/// Which of sixteen frames are plain. The masks have a bit for each frame.
pub(crate) struct PlainBatch<I: Isa> {
    pub ipv4: u16,
    pub ipv6: u16,
    pub ipv4_sources: I::Words,
    pub ipv4_destinations: I::Words,
    /// The protocols of IPv4 and the next headers of IPv6.
    pub protocols: I::Words,
    /// Without any trailer.
    pub lens: I::Words,
}

/// The part of a head that [`classify_batch`] looks at: from two bytes before the Ethernet type, so that
/// the IP header's words are whole.
#[inline(always)]
fn checked_part(head: &Head) -> &[u8; 32] {
    head[IP - 4..].first_chunk().unwrap_or(&[0; 32])
}

/// Each lane of a vector holds a word of a different frame, with the first byte on the wire lowest.
#[inline(always)]
pub(crate) fn classify_batch<I: Isa>(
    isa: I,
    heads: &[Head; LANES],
    lens: I::Words,
) -> PlainBatch<I> {
    macro_rules! splat {
        ($word:expr) => {
            isa.splat($word as u32)
        };
    }
    macro_rules! byte {
        ($words:expr, $n:expr) => {
            $words >> splat!(8 * $n) & splat!(0xff)
        };
    }
    macro_rules! swap_bytes {
        ($words:expr) => {
            $words << splat!(24)
                | byte!($words, 1) << splat!(16)
                | byte!($words, 2) << splat!(8)
                | $words >> splat!(24)
        };
    }
    let [before, first, second, third, fourth, fifth, _, seventh] =
        isa.columns(|n| checked_part(&heads[n]));
    let kind = before >> splat!(16);
    let has_usual_size = !splat!(MAX_PLAIN_FRAME).below(lens).signs();

    // IPv4: the halves of the header's words are added, and the carries folded in twice.
    let mut sum = splat!(0);
    for words in [first, second, third, fourth, fifth] {
        sum = sum + (words & splat!(0xffff)) + (words >> splat!(16));
    }
    for _ in 0..2 {
        sum = (sum & splat!(0xffff)) + (sum >> splat!(16));
    }
    let ipv4_len = (byte!(first, 2) << splat!(8) | byte!(first, 3)) + splat!(IP);
    let sound = kind.equals(splat!(ethernet::IPV4.swap_bytes()))
        & byte!(first, 0).equals(splat!(0x45))
        & sum.equals(splat!(0xffff));
    let mut unusual = ipv4_len.below(splat!(IP + ipv4::HEADER)) | lens.below(ipv4_len);
    for start in [byte!(fourth, 0), byte!(fifth, 0)] {
        let is_special =
            start.equals(splat!(0)) | start.equals(splat!(127)) | start.equals(splat!(169));
        unusual = unusual | is_special | splat!(223).below(start);
    }
    let ipv4 = sound.signs() & !unusual.signs() & has_usual_size;
    let mut batch = PlainBatch {
        ipv4,
        ipv6: 0,
        ipv4_sources: swap_bytes!(fourth),
        ipv4_destinations: swap_bytes!(fifth),
        protocols: byte!(third, 1),
        lens: ipv4_len,
    };
    if ipv4 == u16::MAX {
        return batch;
    }

    // IPv6: the version, the payload length, which is zero in a jumbogram, and the first byte of each
    // address. Every special one starts with 00, fe or ff.
    let payload = byte!(second, 0) << splat!(8) | byte!(second, 1);
    let ipv6_len = payload + splat!(IP + ipv6::HEADER);
    let sound = kind.equals(splat!(ethernet::IPV6.swap_bytes()))
        & (first & splat!(0xf0)).equals(splat!(0x60));
    let mut unusual = payload.equals(splat!(0)) | lens.below(ipv6_len);
    for words in [third, seventh] {
        unusual = unusual | byte!(words + splat!(2), 0).below(splat!(3));
    }
    batch.ipv6 = sound.signs() & !unusual.signs() & has_usual_size;
    batch.protocols = sound.select(byte!(second, 2), batch.protocols);
    batch.lens = sound.select(ipv6_len, ipv4_len);
    batch
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::addr::Family;
    use crate::cpu::{Simd, with_isa};
    use crate::generate::udp_frame;
    use crate::wire::{Captured, FlowHasher, flow_hash};

    #[test]
    fn a_damaged_frame_is_plain_only_if_the_full_checks_agree() {
        let samples = ["198.18.0.1", "169.253.0.1", "2001:db8::1", "fd00::1"]
            .map(|to| udp_frame(&to.parse().unwrap(), 70, 0));
        let mut accepted = [0, 0];
        let mut round = 0;
        let sets = Simd::available();
        crate::testing::fuzz(&samples, 500_000, |frame| {
            let mut frame = frame.to_vec();
            round += 1;
            if let Some(header) =
                frame.get_mut(IP..IP + 20).filter(|header| header[0] == 0x45 && round % 2 == 0)
            {
                ipv4::fill_checksum(header);
            }
            // What lies beyond the frame is left over from a sound one.
            let head = std::array::from_fn(|n| *frame.get(n).unwrap_or(&samples[round % 4][n]));
            let len = frame.len() as u32;
            let packet = Captured::whole(&frame).skip(IP);
            let kind = ethernet::payload(Captured::whole(&frame));
            // The answers are the same whatever the place and the instruction set.
            let lane = round % LANES;
            let mut parts = [[0; 64]; LANES];
            parts[lane] = head;
            let classify = |simd| {
                with_isa!(simd, |isa| {
                    let batch = classify_batch(isa, &parts, isa.splat(len));
                    let fields =
                        [batch.ipv4_sources, batch.ipv4_destinations, batch.protocols, batch.lens];
                    ([batch.ipv4, batch.ipv6], fields.map(|words| words.to_array()[lane]))
                })
            };
            let found @ (masks, [source, destination, protocol, len]) = classify(Simd::SCALAR);
            assert_eq!(classify(sets[round / LANES % sets.len()]), found);
            let family = match masks {
                [0, 0] => return,
                [mask, 0] if mask == 1 << lane => {
                    assert_eq!(kind, Ok((ethernet::IPV4, IP)));
                    assert_eq!(ipv4::validate(packet), Ok(destination));
                    assert_eq!(ipv4::source(packet.bytes), source);
                    assert_eq!(u32::from(ipv4::protocol(packet.bytes)), protocol);
                    assert_eq!(len as usize, IP + ipv4::total_len(packet.bytes));
                    Family::Ipv4
                }
                _ => {
                    assert_eq!((kind, masks), (Ok((ethernet::IPV6, IP)), [0, 1 << lane]));
                    assert_eq!(ipv6::validate(packet), Ok(ipv6_destination(&head)));
                    assert_eq!(u32::from(ipv6::next_header(packet.bytes)), protocol);
                    assert_eq!(len as usize, IP + ipv6::total_len(packet.bytes));
                    Family::Ipv6
                }
            };
            if let Some(hash) = FlowHasher::new(7).hash(family, &head, len) {
                assert_eq!(hash, flow_hash(&frame, 7));
                accepted[family as usize] += 1;
            }
        });
        assert!(accepted.iter().all(|&count| count > 20_000), "{accepted:?}");
    }
}
