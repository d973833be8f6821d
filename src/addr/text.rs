//! Reading and writing addresses and prefixes of any family.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use super::newip::{NEWIP_TAG, strip_newip_tag};
use super::{Address, AnyPrefix, IpKey, IpPrefix, NewIpAddress, NewIpPrefix, Prefix};
use crate::error::{Error, Quoted, Result, fail};

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Ok(address) = text.parse() {
            Ok(Self::Ipv4(address))
        } else if strip_newip_tag(text).is_some() {
            text.parse().map(Self::NewIp)
        } else if text.contains(':') {
            match text.parse() {
                Ok(address) => Ok(Self::Ipv6(address)),
                Err(_) => fail!("{} is not an IPv6 address", Quoted(text)),
            }
        } else {
            text.parse().map(Self::NewIp)
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ipv4(address) => address.fmt(f),
            Self::Ipv6(address) => address.fmt(f),
            Self::NewIp(address) if address.looks_like_ipv4() => write!(f, "{NEWIP_TAG}{address}"),
            Self::NewIp(address) => address.fmt(f),
        }
    }
}

pub(crate) struct ParsedPrefix {
    pub prefix: Prefix,
    /// The text had bits set past its length, which were cleared.
    #[cfg(feature = "files")]
    pub had_host_bits: bool,
}

pub(crate) fn parse_prefix(text: &str) -> Result<ParsedPrefix> {
    let clean = |prefix| ParsedPrefix {
        prefix,
        #[cfg(feature = "files")]
        had_host_bits: false,
    };
    if let Some((address, length)) = text.split_once('/') {
        return match address.parse()? {
            Address::Ipv4(address) => ip_prefix(text, u32::from(address), length),
            Address::Ipv6(address) => ip_prefix(text, u128::from(address), length),
            Address::NewIp(_) => fail!(
                "{} is not an IP prefix: IPv4 has four numbers up to 255, and New IP ends in `.*`",
                Quoted(text)
            ),
        };
    }
    if strip_newip_tag(text).unwrap_or(text) == "*" {
        return Ok(clean(Prefix::everything(super::Family::NewIp)));
    }
    match text.strip_suffix(".*") {
        None => Ok(clean(text.parse::<Address>()?.into())),
        Some(stem) => match NewIpPrefix::under(&stem.parse::<NewIpAddress>()?) {
            Some(prefix) => Ok(clean(Prefix(AnyPrefix::NewIp(prefix)))),
            None => fail!("{}: an opaque address has no segments to extend", Quoted(text)),
        },
    }
}

fn ip_prefix<K: IpKey>(text: &str, address: K, length: &str) -> Result<ParsedPrefix> {
    let length = match (length.parse::<u32>(), length.parse::<Ipv4Addr>()) {
        (Ok(bits), _) if bits <= K::BITS && !length.starts_with('+') => bits,
        (_, Ok(mask)) if K::BITS == 32 => match mask.to_bits() {
            mask if mask.leading_ones() == mask.count_ones() => mask.count_ones(),
            _ => fail!("{} has a netmask whose ones are not contiguous", Quoted(text)),
        },
        _ => fail!("{} needs a prefix length from 0 to {}", Quoted(text), K::BITS),
    };
    let prefix = IpPrefix::new(address, length);
    Ok(ParsedPrefix {
        prefix: K::to_prefix(prefix),
        #[cfg(feature = "files")]
        had_host_bits: prefix.first() != address,
    })
}

/// Bits past the length are cleared.
impl FromStr for Prefix {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse_prefix(text).map(|parsed| parsed.prefix)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            AnyPrefix::Ipv4(prefix) => prefix.fmt(f),
            AnyPrefix::Ipv6(prefix) => prefix.fmt(f),
            AnyPrefix::NewIp(prefix) => prefix.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::addr::Family;

    #[test]
    fn four_small_segments_are_ipv4_unless_tagged() {
        for (text, family) in [
            ("1.2.3.4", Family::Ipv4),
            ("newip:1.2.3.4", Family::NewIp),
            ("1.2.3.256", Family::NewIp),
            ("1.2.3", Family::NewIp),
            ("2001:db8::1", Family::Ipv6),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!((address.family(), address.to_string()), (family, text.into()));
            if let Address::NewIp(newip) = address {
                assert_eq!(text.parse::<NewIpAddress>().unwrap(), newip);
            }
        }
    }

    #[test]
    fn prefixes_print_in_one_form() {
        for (text, printed) in [
            ("10.1.2.3/8", "10.0.0.0/8"),
            ("10.0.0.0/255.255.0.0", "10.0.0.0/16"),
            ("10.0.0.1", "10.0.0.1/32"),
            ("2001:DB8::/32", "2001:db8::/32"),
            ("1.2.3.4.*", "1.2.3.4.*"),
            ("NEWIP:1.2.3.4", "newip:1.2.3.4"),
            ("newip:82.*", "82.*"),
            ("*", "*"),
            ("0xFF04", "0xff04"),
        ] {
            assert_eq!(text.parse::<Prefix>().unwrap().to_string(), printed);
        }
    }

    #[test]
    fn bad_prefixes_name_their_cause() {
        for (text, cause) in [
            ("10.0.0.0/33", "from 0 to 32"),
            ("::/129", "from 0 to 128"),
            ("10.0.0.0/", "from 0 to 32"),
            ("10.0.0.0/255.0.255.0", "not contiguous"),
            ("010.0.0.0/8", "leading zero"),
            ("10.0.0.300/8", "up to 255"),
            ("1:::2/8", "not an IPv6 address"),
            ("0xff04.*", "opaque"),
            ("newip:newip:1.*", "not an IPv4, IPv6 or New IP address"),
            ("1.*.*", "not an IPv4, IPv6 or New IP address"),
        ] {
            let error = text.parse::<Prefix>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
