//! Address ranges: the first address, the last, and perhaps a next hop.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpSubnets, Ipv4Subnets, Ipv6Subnets};

use super::spreadsheet::plain_number;
use crate::addr::Prefix;
use crate::error::{Quoted, Result, fail};
use crate::files::tokens;

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// If the two make a range, the bits of the largest block on whose borders it starts and ends.
pub(super) fn aligned_bits(first: IpAddr, last: IpAddr) -> Option<u32> {
    (first.is_ipv4() == last.is_ipv4() && first <= last)
        .then(|| bits(first).trailing_zeros().min(bits(last).trailing_ones()))
}

#[derive(Clone, Copy)]
pub(super) struct IpRange {
    pub first: IpAddr,
    pub last: IpAddr,
}

impl IpRange {
    /// Its ends are addresses, or the numbers that they make.
    pub fn new(first: &str, last: &str) -> Result<Self> {
        let (first, last) = (plain_number(first.trim())?, plain_number(last.trim())?);
        let address = |text: &str, side: &str| match text.parse() {
            Ok(address) => Ok(address),
            Err(_) => {
                tokens::check_text(text)?;
                fail!("{} is not the IP address that {side} a range", Quoted(text))
            }
        };
        let (first, last) = match (first.parse::<u128>(), last.parse::<u128>()) {
            (Ok(first), Ok(last)) if first.max(last) <= u32::MAX.into() => {
                (Ipv4Addr::from(first as u32).into(), Ipv4Addr::from(last as u32).into())
            }
            (Ok(first), Ok(last)) => (Ipv6Addr::from(first).into(), Ipv6Addr::from(last).into()),
            _ => (address(&first, "starts")?, address(&last, "ends")?),
        };
        if aligned_bits(first, last).is_none() {
            fail!("{first} to {last} is no range: its ends must be of one family, and ascend");
        }
        Ok(Self { first, last })
    }

    /// The fewest prefixes that cover it exactly.
    pub fn prefixes(self) -> impl Iterator<Item = Prefix> {
        let subnets: IpSubnets = match (self.first, self.last) {
            (IpAddr::V4(first), IpAddr::V4(last)) => Ipv4Subnets::new(first, last, 0).into(),
            (first, last) => Ipv6Subnets::new(bits(first).into(), bits(last).into(), 0).into(),
        };
        subnets.map(Prefix::from)
    }

    /// Whether it is made of whole blocks of 256, and its end is unlike a netmask or a gateway.
    fn is_whole_blocks(self) -> bool {
        let is_mask_or_gateway = match self.last {
            IpAddr::V4(last) => last.octets()[0] == 255,
            IpAddr::V6(last) => last.is_unicast_link_local(),
        };
        aligned_bits(self.first, self.last) >= Some(8)
            && bits(self.last) >= 0xff_ffff
            && !is_mask_or_gateway
    }
}

/// A line of a file of ranges, which has no header.
pub(super) struct RangeRow<'a> {
    pub range: IpRange,
    pub has_dash: bool,
    /// The cell after the range, or nothing.
    pub next_hop: &'a str,
    pub has_more: bool,
}

impl<'a> RangeRow<'a> {
    pub fn parse(cells: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        let mut cells = cells.into_iter().take_while(|cell| !cell.starts_with('#')).peekable();
        let start = cells.next().unwrap_or_default();
        let has_dash = start.contains('-') || cells.next_if_eq(&"-").is_some();
        let (first, last) =
            start.split_once('-').unwrap_or_else(|| (start, cells.next().unwrap_or_default()));
        let range = IpRange::new(first, last)?;
        let cell = cells.next().unwrap_or_default();
        // Tables of origins often have the holder's name after the AS number, in the same cell.
        let is_origin =
            |word: &str| word.strip_prefix("AS").is_some_and(|asn| asn.parse::<u32>().is_ok());
        let next_hop = match cell.split_once(' ') {
            Some((word, rest)) if is_origin(word) || rest.trim_start().starts_with('#') => word,
            _ => cell,
        };
        Ok(Self { range, has_dash, next_hop, has_more: cells.any(|cell| !cell.is_empty()) })
    }

    pub fn repeats_length(&self) -> bool {
        self.range.prefixes().map(|prefix| Ok(prefix.length())).eq([self.next_hop.parse()])
    }
}

/// Two addresses on a line could also be a host route and its gateway, and two numbers a New IP
/// address and a port. So without a dash, some range must be made of whole blocks.
pub(super) fn fits(sample: &[String]) -> bool {
    let rows: Vec<_> = sample.iter().map(|text| RangeRow::parse(tokens::split(text))).collect();
    // A few bad lines are allowed, so that each gets the error of a range.
    matches!(rows[..], [Ok(_), ..])
        && rows.iter().flatten().count() * 3 >= sample.len() * 2
        && rows.iter().flatten().any(|row| row.has_dash || row.range.is_whole_blocks())
}
