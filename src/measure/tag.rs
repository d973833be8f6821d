//! The eight bytes at the end of a test packet, which say which packet it is.
//!
//! Three words hold its number, and the fourth brings their one's-complement sum to zero. So a tag
//! can replace eight zeros at any offset without a change of any checksum (RFC 1071 section 1).

pub(super) const BYTES: usize = 8;
pub(super) const NUMBER_BITS: u32 = 48;

#[inline(always)]
fn with_check(number: u64) -> u64 {
    let sum = (number & 0xffff) + (number >> 16 & 0xffff) + (number >> 32);
    let sum = (sum & 0xffff) + (sum >> 16);
    number | !(sum + (sum >> 16)) << NUMBER_BITS
}

/// `number` must fit [`NUMBER_BITS`].
#[inline(always)]
pub(super) fn write(packet: &mut [u8], number: u64) {
    if let Some(tag) = packet.last_chunk_mut() {
        *tag = with_check(number).to_le_bytes();
    }
}

#[inline(always)]
pub(super) fn is_of(packet: &[u8], number: u64) -> bool {
    packet.last_chunk() == Some(&with_check(number).to_le_bytes())
}

pub(super) fn read(packet: &[u8]) -> Option<u64> {
    let tag = u64::from_le_bytes(*packet.last_chunk()?);
    Some(tag & ((1 << NUMBER_BITS) - 1)).filter(|&number| with_check(number) == tag)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::checksum;

    #[test]
    fn a_tag_changes_no_checksum_and_shows_a_flipped_bit() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in (9..13).cycle().take(4000) {
            let mut packet = vec![0; len];
            let number = random.u64(..1 << NUMBER_BITS);
            packet[0] = 7;
            let before = checksum::sum(&packet);
            write(&mut packet, number);
            assert_eq!((checksum::sum(&packet), read(&packet)), (before, Some(number)));
            packet[len - random.usize(1..=BYTES)] ^= 1 << random.u8(..8);
            assert_eq!(read(&packet), None);
        }
    }
}
