//! What the user says about how files are to be read.

use serde::{Deserialize, Serialize};

use crate::rib::SeededHops;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Format {
    /// Recognise each file by its content
    #[default]
    Auto,
    /// Our syntax
    Fibline,
    /// The text of `ip route`
    #[cfg_attr(feature = "cli", value(alias = "ip"))]
    IpRoute,
    /// The JSON of `ip -j route`
    #[cfg_attr(feature = "cli", value(alias = "json"))]
    IpJson,
    /// Linux's `route -n`, `route -6 -n` or `netstat -rn`
    #[cfg_attr(feature = "cli", value(alias = "route", alias = "netstat"))]
    NetTools,
    /// FRR's `show ip route`
    Frr,
    /// FRR's `show ip route json`
    FrrJson,
    /// BIRD 2's `show route`
    Bird,
    /// A binary table dump or update stream
    Mrt,
    /// The text of `bgpdump -m`
    Bgpdump,
    /// CAIDA's address, length and origin
    #[cfg_attr(feature = "cli", value(alias = "caida"))]
    Pfx2as,
    /// A prefix and its origin
    Pyasn,
    /// The rules of DPDK's l3fwd
    L3fwd,
    /// Bare prefixes
    Prefixes,
    /// The first address, the last, and perhaps a next hop
    Ranges,
    /// CSV or TSV, with or without a header
    #[cfg_attr(feature = "cli", value(alias = "tsv"))]
    Csv,
    /// `A ROUTE` and `W PREFIX` lines
    Updates,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ReadOptions {
    pub format: Format,
    /// Of a BGP dump, only this peer: its address, or its AS number.
    pub peer: Option<String>,
    pub lenient: bool,
    /// The text of `--columns`, which names the column of each field.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub columns: Option<String>,
    /// How many seeded next hops there are for routes without one, if the user has said.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hops: Option<u32>,
}

impl ReadOptions {
    /// Whether the user has said what each word of a line means, so that none is ambiguous.
    pub fn is_literal(&self) -> bool {
        matches!(self.format, Format::Fibline | Format::IpRoute | Format::Ranges)
            || self.columns.is_some()
    }

    pub fn seeded_hops(&self) -> SeededHops {
        self.hops.map_or(SeededHops::default(), |count| SeededHops { count })
    }
}
