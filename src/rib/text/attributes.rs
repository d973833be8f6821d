//! The words that follow a prefix: its next hop, and the attributes that `ip route` lists.

use std::str::FromStr;

use pnet_base::MacAddr;

use super::route::{
    HAS_SELECTOR_OR_ENCAP, ListedPath, MAX_PATHS, NO_LIVE_PATH, OTHER_TABLE, PATH_KEYWORDS,
    Preference, RouteText, metric, mtu, parse_id, port_name, weight,
};
use crate::addr::{Address, Family};
use crate::error::{Error, Quoted, Result, fail};
use crate::files::tokens;
use crate::rib::{Action, NextHop, Path, Special};

pub(super) fn is_one_of(word: &str, keywords: &[&str]) -> bool {
    keywords.iter().any(|keyword| word.eq_ignore_ascii_case(keyword))
}

pub(in crate::rib) fn is_main_or_local_table(name: &str) -> bool {
    is_one_of(name, &["main", "254", "local", "255"])
}

pub(in crate::rib) fn parse_mac(word: &str) -> Result<MacAddr> {
    match word.replace('-', ":").parse() {
        Ok(mac) => Ok(mac),
        Err(_) => fail!("{} is not a MAC address such as 02:00:00:00:00:01", Quoted(word)),
    }
}

pub(super) fn value_after<'a>(
    keyword: &str,
    words: &mut impl Iterator<Item = &'a str>,
    wanted: &str,
) -> Result<&'a str> {
    match words.next() {
        Some(word) if !word.contains(char::is_control) => Ok(word),
        Some(word) => fail!("{} holds a control character", Quoted(word)),
        None => fail!("{} must be followed by {wanted}", Quoted(keyword)),
    }
}

/// Reads the words that follow a prefix.
#[derive(Default)]
pub(super) struct RouteParser<'a> {
    pub route: RouteText,
    /// A next hop of one word.
    one_word_hop: Option<&'a str>,
    paths: Vec<Path>,
    /// The family that a `default` with this next hop belongs to.
    gateway_family: Option<Family>,
    /// The family that the attributes of `ip route` imply: only IPv6 routes have `pref`.
    listed_family: Option<Family>,
    /// The positions of the paths that the kernel does not use.
    dead: Vec<usize>,
}

impl<'a> RouteParser<'a> {
    pub fn parse(route: RouteText, words: impl Iterator<Item = &'a str>) -> Result<Self> {
        let mut parser = Self { route, ..Self::default() };
        let mut words = words.peekable();
        if words.peek().is_some_and(|word| !is_one_of(word, PATH_KEYWORDS)) {
            let word = value_after("the prefix", &mut words, "a next hop")?;
            // A last word is a next hop even if `ip route` has a keyword like it.
            if words.peek().is_none() || !parser.take_attribute(word, &mut words)? {
                parser.one_word_hop = Some(word);
            }
        }
        while let Some(keyword) = words.next().filter(|_| parser.route.skip_reason.is_none()) {
            parser.take(keyword, &mut words)?;
        }
        parser.route.is_from_kernel |= parser.listed_family.is_some();
        Ok(parser)
    }

    fn path(&mut self) -> &mut Path {
        let last = self.paths.len().saturating_sub(1);
        self.paths.resize_with(last + 1, Path::default);
        &mut self.paths[last]
    }

    /// Takes a word that only `ip route` writes, with its value. Returns false for any other word.
    fn take_attribute(
        &mut self,
        keyword: &str,
        words: &mut impl Iterator<Item = &'a str>,
    ) -> Result<bool> {
        let mut value = |wanted| value_after(keyword, words, wanted);
        match keyword.to_ascii_lowercase().as_str() {
            "table" if is_main_or_local_table(value("a table")?) => {}
            "table" => self.route.skip_reason = Some(OTHER_TABLE),
            "from" | "tos" | "dsfield" | "encap" => {
                self.route.skip_reason = Some(HAS_SELECTOR_OR_ENCAP)
            }
            "pref" => {
                self.route.preference = Preference::named(value("a value")?);
                self.listed_family = Some(Family::Ipv6);
            }
            name @ ("proto" | "scope" | "nhid") => {
                let word = value("a value")?;
                if name == "nhid" {
                    self.route.object = Some(parse_id(word)?);
                }
                self.listed_family.get_or_insert(Family::Ipv4);
            }
            // The rest have no bearing on where a packet goes.
            "onlink" | "linkdown" | "pervasive" | "offload" | "rt_offload" | "trap" | "rt_trap"
            | "notify" | "rt_offload_failed" | "unresolved" => {}
            "src" | "expires" | "error" | "realm" | "realms" | "advmss" | "hoplimit"
            | "initcwnd" | "initrwnd" | "window" | "rtt" | "rttvar" | "rto_min" | "congctl"
            | "features" | "quickack" | "ssthresh" | "cwnd" | "reordering"
            | "fastopen_no_cookie" => {
                if value("a value")? == "lock" {
                    value("a value")?;
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn take(&mut self, keyword: &str, words: &mut impl Iterator<Item = &'a str>) -> Result<()> {
        let mut value = |wanted| value_after(keyword, words, wanted);
        let mut is_repeat = false;
        match keyword.to_ascii_lowercase().as_str() {
            "nexthop" if self.paths.len() == MAX_PATHS => {
                fail!("a route has at most {MAX_PATHS} paths")
            }
            "nexthop" => self.paths.push(Path::default()),
            "via" => {
                let mut word = value("a gateway address")?;
                // `ip route` names the gateway's family only when it is not the route's.
                let route_family = is_one_of(word, &["inet6"]).then_some(Family::Ipv4);
                if is_one_of(word, &["inet", "inet6"]) {
                    word = value("a gateway address")?;
                }
                let gateway: Address = word.parse()?;
                self.route.is_bare_address = false;
                self.gateway_family.get_or_insert(route_family.unwrap_or(gateway.family()));
                is_repeat = self.path().gateway.replace(gateway).is_some();
            }
            "dev" => {
                is_repeat = self.path().device.replace(port_name(value("a port name")?)?).is_some()
            }
            "lladdr" => {
                is_repeat =
                    self.path().lladdr.replace(parse_mac(value("a MAC address")?)?).is_some()
            }
            "dead" => self.dead.push(self.paths.len().saturating_sub(1)),
            "weight" => self.path().weight = weight(Some(value("a number")?))?,
            "metric" => self.route.metric = metric(value("a number")?)?,
            "mtu" => {
                let word = value("a number")?;
                self.route.mtu = mtu(if word == "lock" { value("a number")? } else { word })?;
            }
            _ if self.take_attribute(keyword, words)? => {}
            _ => fail!(
                "unexpected {}: a next hop is one word, or `via ADDRESS dev PORT`",
                Quoted(keyword)
            ),
        }
        if is_repeat {
            fail!("{} appears twice; start each path with `nexthop`", Quoted(keyword));
        }
        Ok(())
    }

    /// Ends a special route, and ignores the `dev` that the kernel lists for some of them.
    #[cfg(feature = "files")]
    pub fn finish_as(mut self, special: Special) -> Result<RouteText> {
        if self.gateway_family.is_some() || self.one_word_hop.is_some() {
            fail!("a {} route takes no next hop", special.keyword());
        }
        self.route.set_default_family(self.listed_family);
        Ok(RouteText { object: None, ..self.route.with_special(special) })
    }

    pub fn finish(self) -> Result<RouteText> {
        let Self { mut route, one_word_hop, paths, dead, .. } = self;
        if route.skip_reason.is_some() {
            return Ok(route);
        }
        if let Some(word) = one_word_hop {
            if !paths.is_empty() {
                fail!(
                    "a one-word next hop stands alone; write `via ADDRESS dev PORT` to give both"
                );
            }
            route = RouteText { object: None, ..route.with_word(word)? };
        }
        route.set_default_family(self.gateway_family.or(self.listed_family));
        if paths.is_empty() {
            return Ok(route);
        }
        if paths.iter().any(|path| path.gateway.is_none() && path.device.is_none()) {
            fail!("a path needs `via ADDRESS` or `dev PORT`");
        }
        let alive = paths.into_iter().enumerate().filter(|(position, _)| !dead.contains(position));
        RouteText { object: None, ..route }
            .with_paths(alive.map(|(_, path)| ListedPath::Forward(path)))
    }
}

impl FromStr for NextHop {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // A New IP route can have gateways of any family.
        let any = RouteText::of(crate::Prefix::everything(Family::NewIp), None);
        match RouteParser::parse(any, tokens::split(text))?.finish()? {
            RouteText { next_hop: Some(next_hop), .. } => Ok(next_hop),
            RouteText { skip_reason: Some(NO_LIVE_PATH), .. } => {
                Ok(Self(Action::Special(Special::Unreachable)))
            }
            _ => fail!("the next hop is missing"),
        }
    }
}
