//! The Internet checksum (RFC 1071).

/// The one's-complement sum of `bytes`, an odd last byte completed with zero.
#[inline(always)]
pub(crate) fn sum(bytes: &[u8]) -> u16 {
    // RFC 1071 section 2: the sum may be taken in wider words and in either byte order.
    let (words, rest) = bytes.as_chunks::<4>();
    let whole: u64 = words.iter().map(|&word| u64::from(u32::from_le_bytes(word))).sum();
    let tail = rest.iter().rev().fold(0, |tail, &byte| tail << 8 | u64::from(byte));
    fold(whole + tail).swap_bytes()
}

#[inline(always)]
fn fold(sum: u64) -> u16 {
    let (half, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let half = half + u32::from(carry);
    add(half as u16, (half >> 16) as u16)
}

#[inline(always)]
pub(crate) fn add(a: u16, b: u16) -> u16 {
    let (sum, carry) = a.overflowing_add(b);
    sum + u16::from(carry)
}

/// The checksum over several parts, each padded to an even length.
pub(crate) fn of(parts: &[&[u8]]) -> u16 {
    !parts.iter().fold(0, |total, part| add(total, sum(part)))
}

/// The sum of several parts as if they lay end to end.
pub(crate) fn sum_joined(parts: &[&[u8]]) -> u16 {
    // RFC 1071 section 2: a part at an odd offset counts with its bytes swapped.
    let step = |(total, len): (u16, usize), part: &&[u8]| {
        (add(total, sum(part).rotate_left(8 * (len as u32 % 2))), len + part.len())
    };
    let (total, _) = parts.iter().fold((0, 0), step);
    total
}

/// Writes a message's checksum at `field`, unless the message ends before that.
pub(crate) fn fill_in(message: &mut [u8], field: usize, pseudo_sum: u16) {
    if let Some(old) = message.get_mut(field..field + 2) {
        old.fill(0);
        let checksum = !add(pseudo_sum, sum(message));
        message[field..field + 2].copy_from_slice(&checksum.to_be_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_match_the_worked_example_of_rfc_1071() {
        assert_eq!(sum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]), 0xddf2);
        assert_eq!(sum(&[0x01, 0x02, 0x00, 0x0a, 0x11]), 0x120c);
        assert_eq!(sum(&[0xff; 4099]), 0xff00);
    }
}
