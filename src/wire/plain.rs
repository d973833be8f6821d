//! Quick recognition of plain frames: untagged IPv4 without options, or IPv6, between ordinary
//! addresses. Each accepts only what the full checks would, and leaves the rest to them.

use super::{ethernet, ipv4, ipv6};
use crate::cpu::{Isa, LANES, Words};

/// The start of a frame, which has all the headers of a plain one.
pub(crate) type Head = [u8; 64];

const IP: usize = ethernet::HEADER;

/// A packet's destination, and the length of its frame without any trailer.
type Plain<K> = Option<(K, u32)>;

#[inline(always)]
fn at<const N: usize>(head: &Head, offset: usize) -> [u8; N] {
    head[offset..].first_chunk().copied().unwrap_or([0; N])
}

/// By its first byte, whether an IPv4 address may be one that is not forwarded.
const UNUSUAL_IPV4: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0;
    while byte < 256 {
        table[byte] = matches!(byte, 0 | 127 | 169 | 224..);
        byte += 1;
    }
    table
};

/// `len` bytes of the frame are there.
#[inline(always)]
pub(crate) fn ipv4(head: &Head, len: u32) -> Plain<u32> {
    // The Ethernet type, then version 4 with a header of five words.
    if u32::from_le_bytes(at(head, IP - 2)) << 8 != u32::from_le_bytes([0, 0x08, 0x00, 0x45]) {
        return None;
    }
    let word = |n: usize| u64::from(u32::from_le_bytes(at(head, IP + 4 * n)));
    // The header is not all zeros, so its one's-complement sum is all ones if 0xffff divides this.
    let sum = word(0) + word(1) + word(2) + word(3) + word(4);
    let total = u32::from(u16::from_be_bytes(at(head, IP + 2)));
    let unusual =
        UNUSUAL_IPV4[usize::from(head[IP + 12])] | UNUSUAL_IPV4[usize::from(head[IP + 16])];
    (sum.is_multiple_of(0xffff)
        && total >= ipv4::HEADER as u32
        && total + IP as u32 <= len
        && !unusual)
        .then(|| (u32::from_be_bytes(at(head, IP + 16)), total + IP as u32))
}

#[inline(always)]
pub(crate) fn ipv6(head: &Head, len: u32) -> Plain<u128> {
    // The Ethernet type, then version 6.
    if u32::from_be_bytes(at(head, IP - 2)) >> 12 != 0x86dd6 {
        return None;
    }
    // A payload length of zero may stand for a jumbogram.
    let payload = u32::from(u16::from_be_bytes(at(head, IP + 4)));
    let total = payload + (IP + ipv6::HEADER) as u32;
    // Every special address starts with 00, fe or ff.
    let unusual = |offset: usize| head[IP + offset].wrapping_add(2) <= 2;
    (payload > 0 && total <= len && !unusual(8) && !unusual(24))
        .then(|| (ipv6_destination(head), total))
}

#[inline(always)]
pub(crate) fn ipv6_destination(head: &Head) -> u128 {
    u128::from_be_bytes(at(head, IP + 24))
}

/// What [`ipv4()`] and [`ipv6()`] make of sixteen frames. The masks have a bit for each frame.
pub(crate) struct PlainBatch {
    pub ipv4: u16,
    pub ipv6: u16,
    /// Those with New IP's Ethernet type, which are not checked here.
    pub newip: u16,
    pub ipv4_destinations: [u32; LANES],
    /// Of the plain frames, without any trailer.
    pub lens: [u32; LANES],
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
    heads: &[&Head; LANES],
    lens: &[u32; LANES],
) -> PlainBatch {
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
    // `map` would not be inlined into the vector code.
    let mut parts = [&[0; 32]; LANES];
    parts.iter_mut().zip(heads).for_each(|(part, head)| *part = checked_part(head));
    let [before, first, second, third, fourth, fifth, _, seventh] = isa.columns(&parts);
    let kind = before >> splat!(16);
    let lens = isa.words(*lens);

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
    let ipv4 = sound.signs() & !unusual.signs();

    // IPv6: the version, the payload length and the first byte of each address.
    let payload = byte!(second, 0) << splat!(8) | byte!(second, 1);
    let ipv6_len = payload + splat!(IP + ipv6::HEADER);
    let sound = kind.equals(splat!(ethernet::IPV6.swap_bytes()))
        & (first & splat!(0xf0)).equals(splat!(0x60));
    let mut unusual = payload.equals(splat!(0)) | lens.below(ipv6_len);
    for words in [third, seventh] {
        unusual = unusual | byte!(words + splat!(2), 0).below(splat!(3));
    }
    let destinations = fifth << splat!(24)
        | byte!(fifth, 1) << splat!(16)
        | byte!(fifth, 2) << splat!(8)
        | fifth >> splat!(24);
    PlainBatch {
        ipv4,
        ipv6: sound.signs() & !unusual.signs(),
        newip: kind.equals(splat!(ethernet::NEWIP.swap_bytes())).signs(),
        ipv4_destinations: destinations.to_array(),
        lens: sound.select(ipv6_len, ipv4_len).to_array(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cpu::{Simd, with_isa};
    use crate::generate::udp_frame;
    use crate::wire::Captured;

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
            // Sixteen at a time, the answers are the same whatever the place and the instruction set.
            let lane = round % LANES;
            let mut parts = [&[0; 64]; LANES];
            parts[lane] = &head;
            let simd = sets[round / LANES % sets.len()];
            let batch = with_isa!(simd, |isa| classify_batch(isa, &parts, &[len; LANES]));
            let len_in = |mask: u16| (mask == 1 << lane).then_some(batch.lens[lane]);
            let destination = batch.ipv4_destinations[lane];
            assert_eq!(len_in(batch.ipv4).map(|len| (destination, len)), ipv4(&head, len));
            assert_eq!(len_in(batch.ipv6), ipv6(&head, len).map(|(_, len)| len));
            if let Some((destination, len)) = ipv4(&head, len) {
                assert_eq!(kind, Ok((ethernet::IPV4, IP)));
                assert_eq!(ipv4::validate(packet), Ok(destination));
                assert_eq!(len as usize, IP + ipv4::total_len(packet.bytes));
                accepted[0] += 1;
            }
            if let Some((destination, len)) = ipv6(&head, len) {
                assert_eq!(kind, Ok((ethernet::IPV6, IP)));
                assert_eq!(ipv6::validate(packet), Ok(destination));
                assert_eq!(len as usize, IP + ipv6::total_len(packet.bytes));
                accepted[1] += 1;
            }
        });
        assert!(accepted.iter().all(|&count| count > 20_000), "{accepted:?}");
    }
}
