//! One route as a file gives it, whatever the format.

use super::spreadsheet::plain_number;
#[cfg(feature = "files")]
use crate::addr::parse_prefix;
use crate::addr::{Address, Family, Prefix};
use crate::error::{Error, Quoted, Result, fail};
use crate::files::tokens;
use crate::rib::{Action, NextHop, Path, Special};

pub(in crate::rib) const MAX_PATHS: usize = 256;
const MAX_WEIGHT: u32 = 65_536;
pub(in crate::rib) const PATH_KEYWORDS: &[&str] =
    &["via", "dev", "lladdr", "weight", "nexthop", "metric"];

pub(in crate::rib) const OTHER_TABLE: &str = "skipped a route of another table than main and local";
pub(in crate::rib) const HAS_SELECTOR_OR_ENCAP: &str =
    "skipped a route that encapsulates, or selects by source or type of service";
#[cfg(feature = "files")]
pub(in crate::rib) const MULTICAST: &str = "skipped a multicast route";
pub(in crate::rib) const NO_LIVE_PATH: &str = "skipped a route that has no live path";
#[cfg(feature = "files")]
pub(in crate::rib) const NOT_SELECTED: &str = "skipped a route that the router did not select";

/// Among IPv6 routes of one metric, the least wins (RFC 4191).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::rib) enum Preference {
    High,
    #[default]
    Medium,
    Low,
}

impl Preference {
    pub fn named(word: &str) -> Self {
        match &*word.to_ascii_lowercase() {
            "high" | "1" => Self::High,
            "low" | "3" => Self::Low,
            _ => Self::Medium,
        }
    }
}

/// What one path of a listing does.
#[derive(Clone)]
pub(in crate::rib) enum ListedPath {
    Forward(Path),
    #[cfg(feature = "files")]
    Special(Special),
    /// It makes its route one that we do not follow, for this reason.
    #[cfg(feature = "files")]
    Skipped(&'static str),
}

impl ListedPath {
    #[cfg(feature = "files")]
    pub fn new(gateway: Option<&str>, device: Option<&str>, weight: u32) -> Result<Self> {
        if gateway.is_none() && device.is_none() {
            fail!("a path needs a gateway or a device");
        }
        let gateway = gateway.map(str::parse).transpose()?;
        let device = device.map(port_name).transpose()?;
        Ok(Self::Forward(Path { gateway, device, weight, ..Path::default() }))
    }
}

#[derive(Clone, Default)]
pub(in crate::rib) struct RouteText {
    /// `None` is a `default` whose family the line does not tell.
    pub prefix: Option<Prefix>,
    #[cfg(feature = "files")]
    pub had_host_bits: bool,
    /// It is an address without a length, and no keyword says that a gateway follows.
    pub is_bare_address: bool,
    /// It is New IP, but could be mistyped IPv4.
    pub is_like_ipv4: bool,
    /// `None` for a bare prefix.
    pub next_hop: Option<NextHop>,
    /// The kernel's next-hop object that holds its paths, if the listing does not.
    pub object: Option<u32>,
    pub mtu: Option<u32>,
    pub metric: u32,
    pub preference: Preference,
    /// It has words that only `ip route` writes.
    pub is_from_kernel: bool,
    /// Why it is left out, if it is.
    pub skip_reason: Option<&'static str>,
}

impl RouteText {
    pub fn of(prefix: Prefix, next_hop: Option<NextHop>) -> Self {
        Self { prefix: Some(prefix), next_hop, ..Self::default() }
    }

    /// A route to a prefix or to `default`, as yet without a next hop.
    #[cfg(feature = "files")]
    pub fn to(text: &str) -> Result<Self> {
        if text.eq_ignore_ascii_case("default") {
            return Ok(Self::default());
        }
        let parsed =
            parse_prefix(text).map_err(|error| tokens::check_text(text).err().unwrap_or(error))?;
        let is_newip = parsed.prefix.family() == Family::NewIp;
        Ok(Self {
            had_host_bits: parsed.had_host_bits,
            is_bare_address: !text.contains('/'),
            is_like_ipv4: is_newip && is_like_ipv4(text),
            ..Self::of(parsed.prefix, None)
        })
    }

    pub fn skipped(reason: &'static str) -> Self {
        Self { skip_reason: Some(reason), ..Self::default() }
    }

    pub fn family(&self) -> Option<Family> {
        self.prefix.as_ref().map(Prefix::family)
    }

    /// Gives a `default` its family. A prefix keeps its own.
    pub fn set_default_family(&mut self, family: Option<Family>) {
        if self.prefix.is_none() {
            self.prefix = family.map(Prefix::everything);
            self.is_like_ipv4 = family == Some(Family::NewIp);
        }
    }

    /// The route with these paths. One that does not forward decides for them all.
    pub fn with_paths(mut self, listed: impl IntoIterator<Item = ListedPath>) -> Result<Self> {
        let mut paths = Vec::new();
        for path in listed {
            match path {
                ListedPath::Forward(path) => paths.push(Path { mtu: self.mtu, ..path }),
                #[cfg(feature = "files")]
                ListedPath::Special(special) => return Ok(self.with_special(special)),
                #[cfg(feature = "files")]
                ListedPath::Skipped(reason) => return Ok(Self::skipped(reason)),
            }
        }
        match &mut paths[..] {
            [] => return Ok(Self::skipped(NO_LIVE_PATH)),
            [only] => only.weight = 1,
            many if many.len() > MAX_PATHS => fail!("a route has at most {MAX_PATHS} paths"),
            _ => {}
        }
        let mut gateways = paths.iter().filter_map(|path| path.gateway);
        self.set_default_family(gateways.clone().next().as_ref().map(Address::family));
        if let Some(gateway) = gateways.find(|gateway| gateway.ip().is_none()) {
            if self.family() != Some(Family::NewIp) {
                fail!("the gateway {gateway} is a New IP address, which an IP route cannot use");
            }
            // Nobody mistypes both a prefix and its gateway.
            self.is_like_ipv4 &= self.prefix.as_ref().is_none_or(|prefix| prefix.length() == 0);
        }
        Ok(Self { next_hop: Some(NextHop(Action::Paths(paths.into()))), ..self })
    }

    pub fn with_special(self, special: Special) -> Self {
        Self { next_hop: Some(NextHop(Action::Special(special))), ..self }
    }

    /// The route with a next hop of one word.
    pub fn with_word(mut self, word: &str) -> Result<Self> {
        if word == "-" {
            fail!("`-` cannot name a next hop, since it stands for a miss");
        }
        if !is_one_word(word) && !is_as_set(word) {
            tokens::check_text(word)?;
            fail!("{} cannot name a next hop", Quoted(word));
        }
        if PATH_KEYWORDS.iter().any(|keyword| word.eq_ignore_ascii_case(keyword)) {
            fail!("{} is a keyword, so it cannot name a next hop", Quoted(word));
        }
        // A plain number is a port, though it would also read as a flat New IP address.
        if self.prefix.is_none() && word.contains(['.', ':']) {
            self.set_default_family(word.parse().ok().as_ref().map(Address::family));
        }
        Ok(match Special::meant_by(word) {
            Some(special) => self.with_special(special),
            None => Self { next_hop: Some(NextHop(Action::Word(word.into()))), ..self },
        })
    }
}

/// Whether this text of a New IP prefix could be a mistake for IPv4, such as `10.1.*` or `10.1.256`.
#[cfg(feature = "files")]
fn is_like_ipv4(text: &str) -> bool {
    match text.strip_suffix(".*") {
        Some(stem) => {
            stem.split('.').enumerate().all(|(n, byte)| n < 3 && byte.parse::<u8>().is_ok())
        }
        None => text.bytes().all(|byte| byte == b'.' || byte.is_ascii_digit()),
    }
}

/// Whether a route file could hold it as one word.
fn is_one_word(text: &str) -> bool {
    !text.contains(|c| matches!(c, '#' | '\u{fffd}') || c.is_control() || tokens::is_separator(c))
}

/// A set of AS numbers is the one next hop that may hold commas.
pub(super) fn is_as_set(word: &str) -> bool {
    word.split([',', '_']).all(|part| part.parse::<u32>().is_ok())
}

pub(in crate::rib) fn port_name(name: &str) -> Result<Box<str>> {
    if name.is_empty() || !is_one_word(name) {
        tokens::check_text(name)?;
        fail!("{} cannot name a port, whose name is one word; rename it in the file", Quoted(name));
    }
    Ok(name.into())
}

fn number(what: &str, word: &str, least: u32, most: u32) -> Result<u32> {
    match plain_number(word).map_err(|error| Error::new(format_args!("{what} {error}")))?.parse() {
        Ok(value) if (least..=most).contains(&value) => Ok(value),
        _ => fail!("{what} {} is not a number from {least} to {most}", Quoted(word)),
    }
}

pub(in crate::rib) fn parse_id(word: &str) -> Result<u32> {
    number("the id", word, 1, u32::MAX)
}

pub(in crate::rib) fn metric(word: &str) -> Result<u32> {
    number("metric", word, 0, u32::MAX)
}

/// Zero stands for none.
pub(in crate::rib) fn mtu(word: &str) -> Result<Option<u32>> {
    Ok(Some(number("mtu", word, 0, u32::MAX)?).filter(|&mtu| mtu > 0))
}

pub(in crate::rib) fn weight(word: Option<&str>) -> Result<u32> {
    word.map_or(Ok(1), |word| number("weight", word, 1, MAX_WEIGHT))
}

/// The word that follows `keyword`.
#[cfg(feature = "files")]
pub(in crate::rib) fn after<'a>(words: &[&'a str], keyword: &str) -> Option<&'a str> {
    words.iter().skip_while(|word| **word != keyword).nth(1).copied()
}

/// What tables put in a gateway's place when there is none.
#[cfg(feature = "files")]
pub(in crate::rib) fn is_no_gateway(cell: &str) -> bool {
    ["", "*", "-", "0.0.0.0", "::", "[::]"].contains(&cell) || cell.eq_ignore_ascii_case("on-link")
}
