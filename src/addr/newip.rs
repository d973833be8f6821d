//! New IP addresses: the coding of their numbers, and their text (`docs/new-ip.md`).
//!
//! Addresses and prefixes are kept as a *body*: the coded segments without the marker that counts
//! them. A number has one coding and no coding begins another, so one body starts with another
//! exactly when its segments do.

use std::fmt;
use std::str::FromStr;

use ruint::aliases::U256;

use crate::error::{Error, Quoted, Result, fail};

pub(crate) const MAX_SEGMENTS: usize = 64;
pub(crate) const MAX_WIRE_BYTES: usize = 120;
/// The longest wire form, less its `F8` marker and count.
pub(crate) const MAX_BODY_BYTES: usize = MAX_WIRE_BYTES - 2;

const LARGE_NUMBER: u8 = 0xf5;
const TWO_SEGMENTS: u8 = 0xf6;
const THREE_SEGMENTS: u8 = 0xf7;
const COUNTED_SEGMENTS: u8 = 0xf8;

/// Indexed by a number's first byte: its size, and the least value of its next two bytes, below
/// which a shorter coding exists. The size is 0 if the first byte alone does not give it.
const CODINGS: [(u8, u16); 256] = {
    let mut table = [(0, 0); 256];
    let mut first = 0;
    while first < 256 {
        table[first] = match first {
            0..=0xdc => (1, 0),
            0xdd => (2, 0xdd00),
            0xde..=0xf0 => (2, 0),
            0xf1 => (3, 0x1400),
            0xf2 => (5, 1),
            0xf3 => (7, 1),
            0xfe => (8, 0x0100),
            _ => (0, 0),
        };
        first += 1;
    }
    table
};

/// The size of the coded number that starts `bytes`, if it is whole and canonical. The sizes in
/// traffic follow no pattern, so a table takes the place of branches that would be mispredicted.
#[inline(always)]
fn number_size(bytes: &[u8]) -> Option<usize> {
    let [first, second, third] = match *bytes {
        [first, second, third, ..] => [first, second, third],
        [first, second] => [first, second, 0],
        [first] => [first, 0, 0],
        [] => return None,
    };
    let (size, is_canonical) = match CODINGS[usize::from(first)] {
        (0, _) => {
            let is_large = first == LARGE_NUMBER && (8..=32).contains(&second);
            (2 + usize::from(second), is_large && third != 0)
        }
        (size, least) => (size.into(), u16::from_be_bytes([second, third]) >= least),
    };
    (is_canonical && size <= bytes.len()).then_some(size)
}

pub(crate) fn encode_number(value: U256, out: &mut Vec<u8>) {
    let bytes = value.to_be_bytes::<32>();
    let (marker, size): (&[u8], usize) = match u64::try_from(value) {
        Ok(0..=220) => (&[], 1),
        Ok(small @ 221..=5119) => return out.extend((small as u16 + 0xdd00).to_be_bytes()),
        _ => match value.byte_len() {
            ..=2 => (&[0xf1], 2),
            3..=4 => (&[0xf2], 4),
            5..=6 => (&[0xf3], 6),
            7 => (&[0xfe], 7),
            size => (&[LARGE_NUMBER, size as u8], size),
        },
    };
    out.extend(marker);
    out.extend(&bytes[32 - size..]);
}

pub(crate) fn decode_number(coded: &[u8]) -> U256 {
    match *coded {
        [byte] => U256::from(byte),
        [high, low] => U256::from(u16::from_be_bytes([high, low]) - 0xdd00),
        [LARGE_NUMBER, _, ref digits @ ..] | [_, ref digits @ ..] => U256::from_be_slice(digits),
        [] => U256::ZERO,
    }
}

/// The coded segments of a body. An opaque address has none.
pub(crate) fn segments_of(mut body: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || body.split_off(..number_size(body)?))
}

fn write_body(body: &[u8], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    if number_size(body).is_none() {
        f.write_str("0x")?;
        return body.iter().try_for_each(|byte| write!(f, "{byte:02x}"));
    }
    segments_of(body).enumerate().try_for_each(|(n, coded)| {
        write!(f, "{}{}", if n > 0 { "." } else { "" }, decode_number(coded))
    })
}

/// A New IP address: up to 64 numbers such as `53.17.319`, or an opaque one such as `0xff04`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct NewIpAddress {
    size: u8,
    segment_count: u8,
    /// Zero past `size`.
    body: [u8; MAX_BODY_BYTES],
}

impl NewIpAddress {
    /// Reads the address that starts `wire`. Also gives the bytes that it takes.
    #[inline]
    pub(crate) fn from_wire(wire: &[u8]) -> Option<(Self, usize)> {
        let (body, segment_count) = Self::locate(wire)?;
        Some((Self::new(&wire[body.clone()], segment_count), body.end))
    }

    /// Checks the address that starts `wire`, and finds its body and its number of segments.
    #[inline(always)]
    pub(crate) fn locate(wire: &[u8]) -> Option<(std::ops::Range<usize>, u8)> {
        let (start, count) = match *wire {
            [0xff, _, ..] => return Some((0..2, 0)),
            [0xfe, 0, _, _, _, _, _, _, ..] => return Some((0..8, 0)),
            [TWO_SEGMENTS, ..] => (1, 2),
            [THREE_SEGMENTS, ..] => (1, 3),
            [COUNTED_SEGMENTS, count @ 4..=64, ..] => (2, count),
            _ => (0, 1),
        };
        let end = (0..count).try_fold(start, |at, _| Some(at + number_size(&wire[at..])?))?;
        (end <= MAX_WIRE_BYTES).then_some((start..end, count))
    }

    /// The address with these coded segments, if it has some and is within the limits.
    pub(crate) fn from_body(body: &[u8]) -> Option<Self> {
        let count = segments_of(body).count();
        let fits = (1..=MAX_SEGMENTS).contains(&count) && body.len() <= MAX_BODY_BYTES;
        fits.then(|| Self::new(body, count as u8))
    }

    #[inline]
    fn new(coded: &[u8], segment_count: u8) -> Self {
        let mut body = [0; MAX_BODY_BYTES];
        body[..coded.len()].copy_from_slice(coded);
        Self { size: coded.len() as u8, segment_count, body }
    }

    #[inline]
    pub(crate) fn body(&self) -> &[u8] {
        &self.body[..self.size.into()]
    }

    /// The size of the body, in bytes.
    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.size.into()
    }

    /// The first 16 bytes of the body, the first in the lowest bits, zero past its end.
    #[inline]
    pub(crate) fn head(&self) -> u128 {
        self.body.first_chunk().map_or(0, |&b| u128::from_le_bytes(b))
    }

    pub(crate) fn segments(&self) -> impl Iterator<Item = &[u8]> {
        segments_of(self.body())
    }

    /// Whether the bare text would be read as IPv4.
    pub(crate) fn looks_like_ipv4(&self) -> bool {
        self.segment_count == 4 && self.segments().all(|s| decode_number(s).byte_len() <= 1)
    }

    fn parse_opaque(text: &str, hex: &str) -> Result<Self> {
        let value = u64::from_str_radix(hex, 16).ok();
        let wire = match (value, hex.len()) {
            (Some(value), 4) => (value as u16).to_be_bytes().to_vec(),
            (Some(value), 16) => value.to_be_bytes().to_vec(),
            _ => Vec::new(),
        };
        match Self::from_wire(&wire) {
            Some((address, size)) if size == wire.len() && address.segment_count == 0 => {
                Ok(address)
            }
            _ => fail!(
                "{} is not an opaque New IP address: only 0xffXX and 0xfe00 with six more bytes are",
                Quoted(text)
            ),
        }
    }
}

#[cfg(feature = "cli")]
impl NewIpAddress {
    /// The flat address 0.
    pub(crate) const ZERO: Self = Self { size: 1, segment_count: 1, body: [0; MAX_BODY_BYTES] };

    /// Takes the address that [`NewIpAddress::locate`] has found in `bytes`. `self` must be zeroed.
    #[inline(always)]
    pub(crate) fn fill(&mut self, bytes: &[u8], body: std::ops::Range<usize>, segment_count: u8) {
        self.size = body.len() as u8;
        self.segment_count = segment_count;
        match bytes[body.start..].first_chunk() {
            // Most bodies are short, and one masked word copies them without a call.
            Some(&word) if body.len() < size_of::<u128>() => {
                let kept = u128::from_le_bytes(word) & ((1 << (8 * body.len())) - 1);
                self.body[..size_of::<u128>()].copy_from_slice(&kept.to_le_bytes());
            }
            _ => self.body[..body.len()].copy_from_slice(&bytes[body]),
        }
    }

    /// Appends its wire form.
    pub(crate) fn append_to(&self, out: &mut Vec<u8>) {
        match self.segment_count {
            0 | 1 => {}
            2 => out.push(TWO_SEGMENTS),
            3 => out.push(THREE_SEGMENTS),
            count => out.extend([COUNTED_SEGMENTS, count]),
        }
        out.extend_from_slice(self.body());
    }

    pub(crate) fn wire_len(&self) -> usize {
        self.size() + usize::from(self.segment_count > 1) + usize::from(self.segment_count > 3)
    }

    pub(crate) fn to_wire(self) -> Vec<u8> {
        let mut wire = Vec::new();
        self.append_to(&mut wire);
        wire
    }

    /// Reads an address that an interface can have.
    pub(crate) fn of_interface(text: &str) -> Result<Self> {
        match text.parse::<Self>()? {
            special if special.is_special() => {
                fail!("{special} is a special address, which no interface has")
            }
            address => Ok(address),
        }
    }

    /// An address of one segment.
    pub(crate) fn is_flat(&self) -> bool {
        self.segment_count == 1
    }

    /// Whether the two differ at most in their last segment.
    pub(crate) fn is_sibling_of(&self, other: &Self) -> bool {
        let shared = usize::from(self.segment_count).saturating_sub(1);
        self.segment_count == other.segment_count
            && self.segments().take(shared).eq(other.segments().take(shared))
    }

    /// An `0xffXX` address, which no interface may have.
    pub(crate) fn is_special(&self) -> bool {
        self.body[0] == 0xff
    }
}

/// Tells a New IP address from an IPv4 address with the same numbers.
pub(super) const NEWIP_TAG: &str = "newip:";

pub(super) fn strip_newip_tag(text: &str) -> Option<&str> {
    let (tag, rest) = text.split_at_checked(NEWIP_TAG.len())?;
    tag.eq_ignore_ascii_case(NEWIP_TAG).then_some(rest)
}

impl FromStr for NewIpAddress {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = strip_newip_tag(text).unwrap_or(text);
        if let Some(hex) = text.strip_prefix("0x").or(text.strip_prefix("0X")) {
            return Self::parse_opaque(text, hex);
        }
        let mut body = Vec::new();
        for segment in text.split('.') {
            if segment.is_empty() || !segment.bytes().all(|b| b.is_ascii_digit()) {
                fail!("{} is not an IPv4, IPv6 or New IP address", Quoted(text));
            }
            if segment.len() > 1 && segment.starts_with('0') {
                fail!(
                    "{} has a leading zero in {}, which could mean octal: remove it",
                    Quoted(text),
                    Quoted(segment)
                );
            }
            match U256::from_str_radix(segment, 10) {
                Ok(value) => encode_number(value, &mut body),
                Err(_) => fail!("{} has a segment of 2^256 or more", Quoted(text)),
            }
        }
        match Self::from_body(&body) {
            Some(address) => Ok(address),
            None => fail!(
                "{} is past the New IP limits of {MAX_SEGMENTS} segments and {MAX_WIRE_BYTES} bytes",
                Quoted(text)
            ),
        }
    }
}

impl fmt::Display for NewIpAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_body(self.body(), f)
    }
}

impl fmt::Debug for NewIpAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{NEWIP_TAG}{self}")
    }
}

/// One address, or every address that continues the body by one segment or more.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NewIpPrefix {
    body: Box<[u8]>,
    exact: bool,
}

impl NewIpPrefix {
    pub fn exact(address: &NewIpAddress) -> Self {
        Self { body: address.body().into(), exact: true }
    }

    /// `address.*`, which an opaque address cannot be.
    pub fn under(address: &NewIpAddress) -> Option<Self> {
        (address.segment_count > 0).then(|| Self { body: address.body().into(), exact: false })
    }

    pub fn body(&self) -> &[u8] {
        &self.body
    }

    pub fn is_exact(&self) -> bool {
        self.exact
    }

    pub fn segments(&self) -> impl Iterator<Item = &[u8]> {
        segments_of(&self.body)
    }

    /// The address that is written before the `.*`, or the exact one. `*` has none.
    pub fn stem(&self) -> Option<NewIpAddress> {
        let count = self.segments().count() as u8;
        (!self.body.is_empty()).then(|| NewIpAddress::new(&self.body, count))
    }
}

#[cfg(feature = "cli")]
impl NewIpPrefix {
    /// The next shorter prefix that covers this one. `*` has none.
    pub fn parent(&self) -> Option<Self> {
        let last = self.segments().last().map_or(self.body.len(), <[u8]>::len);
        (!self.body.is_empty())
            .then(|| Self { body: self.body[..self.body.len() - last].into(), exact: false })
    }

    /// Reads what the addresses of a LAN start with. The `.*` may be left out.
    pub fn of_lan(text: &str) -> Result<Self> {
        let stem: NewIpAddress = text.trim_end_matches(".*").parse()?;
        Self::under(&stem).map_or_else(|| fail!("{} is not a New IP prefix", Quoted(text)), Ok)
    }

    /// The whole address of the host that has the flat address `short` in this LAN.
    pub fn complete(&self, short: &NewIpAddress) -> Option<NewIpAddress> {
        let mut room = [0; MAX_BODY_BYTES];
        let body = room.get_mut(..self.body.len() + short.size()).filter(|_| short.is_flat())?;
        let (lan, host) = body.split_at_mut(self.body.len());
        lan.copy_from_slice(&self.body);
        host.copy_from_slice(short.body());
        NewIpAddress::from_body(body)
    }

    /// The last segment of an address that is directly in this LAN.
    pub fn shorten(&self, address: &NewIpAddress) -> Option<NewIpAddress> {
        NewIpAddress::from_body(address.body().strip_prefix(&*self.body)?)
            .filter(NewIpAddress::is_flat)
    }
}

impl fmt::Display for NewIpPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.stem() {
            None => f.write_str("*"),
            Some(address) if self.exact => super::Address::NewIp(address).fmt(f),
            Some(address) => write!(f, "{address}.*"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::unhex;

    #[test]
    fn text_and_wire_forms_agree_at_every_boundary() {
        let largest = (U256::MAX.to_string(), format!("f520{}", "ff".repeat(32)));
        for (text, hex) in [
            ("0", "00"),
            ("220", "dc"),
            ("221", "dddd"),
            ("5119", "f0ff"),
            ("5120", "f11400"),
            ("65535", "f1ffff"),
            ("65536", "f200010000"),
            ("4294967295", "f2ffffffff"),
            ("4294967296", "f3000100000000"),
            ("281474976710655", "f3ffffffffffff"),
            ("281474976710656", "fe01000000000000"),
            ("72057594037927935", "feffffffffffffff"),
            ("72057594037927936", "f5080100000000000000"),
            (&largest.0, &largest.1),
            ("53.17", "f63511"),
            ("53.17.1", "f7351101"),
            ("53.17.319.106.228", "f8053511de3f6adde4"),
            ("0xff04", "ff04"),
            ("0xfe00000000000005", "fe00000000000005"),
        ] {
            let address: NewIpAddress = text.parse().unwrap();
            let wire = address.to_wire();
            assert_eq!(wire, unhex(hex), "{text}");
            assert_eq!(NewIpAddress::from_wire(&wire), Some((address, wire.len())));
            assert_eq!(address.to_string(), text);
            assert_eq!(NewIpAddress::from_wire(&wire[..wire.len() - 1]), None);
        }
    }

    #[test]
    fn other_codings_are_malformed() {
        let too_long = format!("f840{}", "dddd".repeat(64));
        let too_many = format!("f841{}", "01".repeat(65));
        for hex in [
            "dd05",
            "f10005",
            "f113ff",
            "f200000005",
            "f30000ffffffff",
            "f400000000000000",
            "f50701000000000000",
            "f5080001000000000000",
            "f803010203",
            "f601fe00000000000005",
            "f601ff04",
            "f601f60102",
            "f900",
            &too_long,
            &too_many,
        ] {
            assert_eq!(NewIpAddress::from_wire(&unhex(hex)), None, "{hex}");
        }
    }

    #[test]
    fn other_text_is_refused() {
        let over = "115792089237316195423570985008687907853269984665640564039457584007913129639936";
        let (many, long) = (["1"; 65].join("."), ["300"; 60].join("."));
        for text in
            ["", "1.", ".1", "1..2", "01", "+1", "1_0", "0x05", "0x+f04", over, &many, &long]
        {
            assert!(text.parse::<NewIpAddress>().is_err(), "{text}");
        }
        assert!(["1"; 64].join(".").parse::<NewIpAddress>().is_ok());
    }
}
