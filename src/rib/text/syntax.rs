//! The words of one route (`docs/route-files.md`).

use std::net::{IpAddr, Ipv4Addr};

use super::attributes::{RouteParser, is_one_of, value_after};
use super::route::{MULTICAST, RouteText, is_as_set};
use crate::error::Result;
use crate::files::{Line, tokens};
use crate::rib::Special;

/// Whether a line carries on the route above it, as the paths and objects of `ip route` do.
pub(in crate::rib) fn is_continuation(line: &Line) -> bool {
    let first_word = || tokens::split(line.text).next().unwrap_or_default();
    !line.text.starts_with(|c: char| c.is_ascii_digit())
        && is_one_of(first_word(), &["nexthop", "nh_info"])
}

/// The kernel's types of route, as far as they differ here.
#[derive(Clone, Copy)]
pub(in crate::rib) enum RouteType {
    Unicast,
    Multicast,
    Special(Special),
}

impl RouteType {
    /// In the order of the kernel's `RTN_` numbers, from 1.
    const ALL: [(&str, Self); 9] = [
        ("unicast", Self::Unicast),
        ("local", Self::Special(Special::Local)),
        ("broadcast", Self::Special(Special::Local)),
        ("anycast", Self::Special(Special::Local)),
        ("multicast", Self::Multicast),
        ("blackhole", Self::Special(Special::Blackhole)),
        ("unreachable", Self::Special(Special::Unreachable)),
        ("prohibit", Self::Special(Special::Prohibit)),
        ("throw", Self::Special(Special::Throw)),
    ];

    pub fn named(word: &str) -> Option<Self> {
        Self::ALL.iter().find_map(|&(name, kind)| word.eq_ignore_ascii_case(name).then_some(kind))
    }

    /// As `ip -N` writes it.
    pub fn numbered(word: &str) -> Option<Self> {
        let &[digit @ b'1'..=b'9'] = word.as_bytes() else { return None };
        Self::ALL.get(usize::from(digit - b'1')).map(|&(_, kind)| kind)
    }
}

/// `is_listing` says that the file is known to be the kernel's.
pub(in crate::rib) fn parse_route(text: &str, is_listing: bool) -> Result<RouteText> {
    // The lines of large tables are a prefix and perhaps a number or an address, and nothing else.
    let is_plain = |word: &str| word.bytes().all(|byte| matches!(byte, b'.'..=b':' | b'a'..=b'f'));
    let (first, rest) =
        text.split_at(text.bytes().position(|byte| byte <= b' ').unwrap_or(text.len()));
    if is_plain(first) && first.bytes().any(|byte| byte == b'/') {
        match rest.strip_prefix([' ', '\t']) {
            Some(word) if !word.is_empty() && is_plain(word) => {
                return RouteText::to(first)?.with_word(word);
            }
            None if rest.is_empty() => return RouteText::to(first),
            _ => {}
        }
    }
    // Commas part words, except in a set of AS numbers that is a route's whole next hop.
    let mut words = text.split_ascii_whitespace();
    match text.contains(',').then(|| (words.next(), words.next(), words.next())) {
        Some((Some(prefix), Some(set), None)) if is_as_set(set) && !prefix.contains(',') => {
            RouteText::to(prefix)?.with_word(set)
        }
        _ => parse_words(tokens::split(text), is_listing),
    }
}

pub(in crate::rib) fn parse_line(text: &str) -> Result<RouteText> {
    parse_route(text, false)
}

/// Gives a route the next hop of these words.
pub(in crate::rib) fn with_next_hop(route: RouteText, text: &str) -> Result<RouteText> {
    match text.contains(char::is_whitespace) {
        true => RouteParser::parse(route, tokens::split(text))?.finish(),
        false => route.with_word(text),
    }
}

/// Ones and then zeros, with at least one one.
pub(in crate::rib) fn is_netmask(address: Ipv4Addr) -> bool {
    let bits = address.to_bits();
    bits != 0 && bits.leading_ones() == bits.count_ones()
}

/// Zeros and then ones, as access lists have them, with a first byte that no gateway has.
pub(in crate::rib) fn is_inverse_mask(address: Ipv4Addr) -> bool {
    is_netmask(!address) && address.octets()[0] == 0 && !address.is_unspecified()
}

/// The netmask that the word after a bare IPv4 address stands for, as in `10.1.0.0 255.255.0.0`
/// or `10.1.0.0 0.0.255.255`.
fn netmask_after(address: &str, next: &str) -> Option<Ipv4Addr> {
    let (address, next) = (address.parse::<Ipv4Addr>().ok()?, next.parse::<Ipv4Addr>().ok()?);
    // A mask such as 192.0.0.0 could be a gateway, so it must fit the address.
    let fits = address & next == address && (is_netmask(next) || next.is_unspecified());
    match next {
        _ if next.octets()[0] == 255 || fits => Some(next),
        _ => is_inverse_mask(next).then_some(!next),
    }
}

fn parse_words<'a>(
    mut words: impl Iterator<Item = &'a str> + Clone,
    is_listing: bool,
) -> Result<RouteText> {
    let mut word = value_after("the line", &mut words, "a prefix")?;
    // A digit is also a New IP address, but then no prefix follows it.
    let numbered = RouteType::numbered(word).filter(|_| {
        let mut rest = words.clone();
        let next = rest.next().unwrap_or_default();
        let is_ip = next.split('/').next().is_some_and(|address| address.parse::<IpAddr>().is_ok());
        (is_ip || next == "default")
            && (is_listing || next.contains('/') || rest.next() == Some("dev"))
    });
    let kind = numbered.or_else(|| RouteType::named(word));
    if kind.is_some() {
        word = value_after(word, &mut words, "a prefix")?;
    }
    let route = if is_one_of(word, &["newip"]) {
        RouteText::to(&format!("newip:{}", value_after(word, &mut words, "a New IP address")?))?
    } else if !word.contains('/')
        && let Some(mask) = words.clone().next().and_then(|next| netmask_after(word, next))
    {
        words.next();
        RouteText::to(&format!("{word}/{mask}"))?
    } else {
        RouteText::to(word)?
    };
    let parser =
        RouteParser::parse(RouteText { is_from_kernel: numbered.is_some(), ..route }, words)?;
    match kind {
        Some(RouteType::Multicast) => Ok(RouteText::skipped(MULTICAST)),
        Some(RouteType::Special(special)) if parser.route.skip_reason.is_none() => {
            parser.finish_as(special)
        }
        _ => parser.finish(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Result<String> {
        let route = parse_line(text)?;
        let next_hop = route.next_hop.map(|hop| {
            assert_eq!(hop.to_string().parse(), Ok(hop.clone()));
            hop.to_string()
        });
        let prefix = route.prefix.map_or("default".into(), |prefix| prefix.to_string());
        Ok(format!("{prefix} -> {}", next_hop.unwrap_or_default()))
    }

    #[test]
    fn every_form_of_route_is_read() {
        for (text, expected) in [
            ("10.0.0.0/8 03", "10.0.0.0/8 -> 03"),
            ("10.1.0.0 255.255.0.0 a", "10.1.0.0/16 -> a"),
            ("128.0.0.0 128.0.0.0 a", "128.0.0.0/1 -> a"),
            ("10.0.0.1 192.0.0.0", "10.0.0.1/32 -> 192.0.0.0"),
            ("10.1.0.0 0.0.255.255 a", "10.1.0.0/16 -> a"),
            ("10.0.0.0/8 NULL0", "10.0.0.0/8 -> blackhole"),
            ("10.0.0.0/8 reject", "10.0.0.0/8 -> unreachable"),
            ("10.0.0.0/8 dev Null0", "10.0.0.0/8 -> dev Null0"),
            ("8 10.0.0.0/8", "10.0.0.0/8 -> prohibit"),
            ("8 10.0.0.1", "8 -> 10.0.0.1"),
            ("10.0.0.0/8 window", "10.0.0.0/8 -> window"),
            ("10.0.0.0/8", "10.0.0.0/8 -> "),
            ("::/0 DEV Eth1 VIA FE80::1", "::/0 -> via fe80::1 dev Eth1"),
            (
                "198.18.0.0/15 dev eth2 lladdr 02-00-00-00-00-0A",
                "198.18.0.0/15 -> dev eth2 lladdr 02:00:00:00:00:0a",
            ),
            ("53.17.* via 53.1 dev eth1", "53.17.* -> via 53.1 dev eth1"),
            ("newip 53.17.4.9 dev eth1", "newip:53.17.4.9 -> dev eth1"),
            ("blackhole 192.0.2.0/24", "192.0.2.0/24 -> blackhole"),
            ("unreachable ::/8 dev lo metric 1024 pref medium", "::/8 -> unreachable"),
            ("10.0.0.0/8 proto static dev a scope link onlink", "10.0.0.0/8 -> dev a"),
            ("default 3", "default -> 3"),
            ("default 2001:DB8::1", "::/0 -> 2001:DB8::1"),
            ("default via 7", "* -> via 7"),
            ("default via inet6 fe80::1 dev a", "0.0.0.0/0 -> via fe80::1 dev a"),
            (
                "default nexthop via 10.1.0.1 dev a weight 2 nexthop dev b weight 1",
                "0.0.0.0/0 -> nexthop via 10.1.0.1 dev a weight 2 nexthop dev b",
            ),
        ] {
            assert_eq!(parsed(text).unwrap(), expected);
        }
    }

    #[test]
    fn mistakes_name_their_cause() {
        for (text, cause) in [
            ("10.0.0.0/8 via 10.0.0.256", "is a New IP address"),
            ("10.0.0.0/8 -", "stands for a miss"),
            ("10.0.0.0/8 a b", "unexpected `b`"),
            ("10.0.0.0/8 via", "`via` must be followed by a gateway address"),
            ("10.0.0.0/8 via 1.2.3.4 via 1.2.3.5", "appears twice"),
            ("10.0.0.0/8 1.2.3.4 dev a", "stands alone"),
            ("10.0.0.0/8 dev a lladdr 02:00", "not a MAC address"),
            ("10.0.0.0/8 nexthop dev a weight 0", "from 1 to 65536"),
            ("10.0.0.0/8 nexthop dev a nexthop", "a path needs"),
            ("10.0.0.0/8 a\x1b[2J", "control character"),
            ("blackhole 10.0.0.0/8 3", "takes no next hop"),
            ("blackhole", "followed by a prefix"),
        ] {
            let error = parsed(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
