//! Where a route sends packets, and the small ids by which engines know that.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::Arc;

use foldhash::HashMap;
use pnet_base::MacAddr;

use crate::addr::Address;
#[cfg(feature = "files")]
use crate::addr::Prefix;
use crate::error::{Error, Result};
#[cfg(feature = "files")]
use crate::hash::{mix, scale};

pub(crate) const MAX_NEXT_HOPS: usize = 16_000_000;

/// A next hop's number in one [`Routes`](super::Routes): what a lookup returns.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HopId(NonZeroU32);

impl HopId {
    /// Engines hold ids as plain words, in which 0 is a miss.
    pub(crate) fn from_word(word: u32) -> Option<Self> {
        NonZeroU32::new(word).map(Self)
    }

    /// The id that follows `earlier` others.
    pub(crate) fn nth(earlier: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(earlier as u32))
    }

    pub(crate) fn word(self) -> u32 {
        self.0.get()
    }

    pub(crate) fn index(self) -> usize {
        self.word() as usize
    }
}

/// What a route does with a packet. It is read from, and prints as, route-file text such as
/// `eth0`, `via 198.18.0.1 dev eth1` or `blackhole`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct NextHop(pub(crate) Action);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Action {
    /// A port number or name, or a gateway address, kept as written.
    Word(Box<str>),
    /// Never empty.
    Paths(Box<[Path]>),
    Special(Special),
}

/// What a route does other than forward.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Special {
    Blackhole,
    Unreachable,
    Prohibit,
    /// As if there were no route.
    Throw,
    /// For the router itself.
    Local,
}

impl Special {
    const ALL: [Self; 5] =
        [Self::Blackhole, Self::Unreachable, Self::Prohibit, Self::Throw, Self::Local];

    pub fn keyword(self) -> &'static str {
        ["blackhole", "unreachable", "prohibit", "throw", "local"][self as usize]
    }

    pub fn named(word: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|special| word.eq_ignore_ascii_case(special.keyword()))
    }

    /// As a next hop of one word, which may be another router's name for it.
    pub fn meant_by(word: &str) -> Option<Self> {
        let is = |name: &str| word.eq_ignore_ascii_case(name);
        match word {
            _ if is("null0") || is("discard") || is("drop") => Some(Self::Blackhole),
            _ if is("reject") => Some(Self::Unreachable),
            _ => Self::named(word),
        }
    }
}

/// A line of a route file.
#[cfg(feature = "cli")]
pub(crate) fn route_line(prefix: impl fmt::Display, next_hop: impl fmt::Display) -> String {
    let next_hop = next_hop.to_string();
    if Special::named(&next_hop).is_some() {
        format!("{next_hop} {prefix}")
    } else if next_hop.contains('/') && matches!(prefix.to_string().as_bytes(), [b'0'..=b'9']) {
        // A bare digit before a prefix would be read as a type of route, as `ip -N` writes them.
        format!("newip:{prefix} {next_hop}")
    } else {
        format!("{prefix} {next_hop}")
    }
}

/// Next hops `0` to `count - 1` for routes that come without one.
#[cfg(feature = "files")]
#[derive(Debug, Clone, Copy)]
pub(crate) struct SeededHops {
    pub count: u32,
}

#[cfg(feature = "files")]
impl SeededHops {
    /// Depends on the prefix and `salt` alone, so not on the order of a file's lines.
    pub fn pick(self, prefix: &Prefix, salt: u64) -> NextHop {
        let number = scale(mix(prefix.stable_hash() ^ salt), self.count.into());
        NextHop(Action::Word(number.to_string().into()))
    }
}

#[cfg(feature = "files")]
impl Default for SeededHops {
    fn default() -> Self {
        Self { count: 16 }
    }
}

/// One way out. It has a gateway or a device, or both.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Path {
    pub gateway: Option<Address>,
    pub device: Option<Box<str>>,
    pub lladdr: Option<MacAddr>,
    pub weight: u32,
    /// It is the route's, and so the same for all its paths.
    pub mtu: Option<u32>,
}

impl Default for Path {
    fn default() -> Self {
        Self { gateway: None, device: None, lladdr: None, weight: 1, mtu: None }
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            self.gateway.map(|gateway| format!("via {gateway}")),
            self.device.as_ref().map(|device| format!("dev {device}")),
            self.lladdr.map(|mac| format!("lladdr {mac}")),
            (self.weight != 1).then(|| format!("weight {}", self.weight)),
            self.mtu.map(|mtu| format!("mtu {mtu}")),
        ];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }
}

impl fmt::Display for NextHop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Action::Word(word) => f.write_str(word),
            Action::Special(special) => f.write_str(special.keyword()),
            Action::Paths(paths) if paths.len() == 1 => paths[0].fmt(f),
            Action::Paths(paths) => paths.iter().enumerate().try_for_each(|(n, path)| {
                write!(f, "{}nexthop {path}", if n > 0 { " " } else { "" })
            }),
        }
    }
}

/// Each distinct next hop once. An id stays valid for as long as the table lives.
#[derive(Debug, Clone, Default)]
pub(crate) struct NextHops {
    by_id: Vec<Arc<NextHop>>,
    ids: HashMap<Arc<NextHop>, HopId>,
}

impl NextHops {
    pub fn intern(&mut self, hop: NextHop) -> Result<HopId> {
        if let Some(&id) = self.ids.get(&hop) {
            return Ok(id);
        }
        if self.by_id.len() >= MAX_NEXT_HOPS {
            return Err(Error::table_full(format_args!(
                "the table is past the limit of {MAX_NEXT_HOPS} distinct next hops"
            )));
        }
        let id = HopId::nth(self.by_id.len());
        let hop = Arc::new(hop);
        self.by_id.push(hop.clone());
        self.ids.insert(hop, id);
        Ok(id)
    }

    pub fn get(&self, id: HopId) -> Option<&NextHop> {
        self.by_id.get(id.index() - 1).map(Arc::as_ref)
    }

    #[cfg(feature = "cli")]
    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    #[cfg(feature = "cli")]
    pub fn iter(&self) -> impl Iterator<Item = (HopId, &NextHop)> {
        (1..).filter_map(HopId::from_word).zip(self.by_id.iter().map(Arc::as_ref))
    }
}
