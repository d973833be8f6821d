//! Route, update and key files in every format (`docs/route-files.md`).

mod bgp;
mod bird;
mod collect;
mod doubts;
mod foreign;
mod frr;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gather;
mod headings;
mod ip_json;
mod json;
mod keys;
mod mrt;
mod net_tools;
mod objects;
mod ranges;
mod recognise;
mod rows;
#[cfg(any(test, fuzzing))]
mod samples;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod updates;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::text::{route, syntax};
use super::{Routes, SeededHops};
use crate::error::{Error, Result, fail};
use crate::files::Input;
pub(crate) use collect::Loader;
pub(crate) use headings::ColumnChoice;
pub(crate) use keys::{KeyReader, STRAY_NEWIP};
use recognise::Source;
pub(crate) use updates::read_updates;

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

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ReadOptions {
    pub format: Format,
    /// Of a BGP dump, only this peer: its address, or its AS number.
    pub peer: Option<String>,
    pub lenient: bool,
    /// The text of a [`ColumnChoice`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub columns: Option<String>,
    /// How many seeded next hops there are for routes without one.
    pub hops: u32,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self {
            format: Format::Auto,
            peer: None,
            lenient: false,
            columns: None,
            hops: SeededHops::default().count,
        }
    }
}

/// The table of these files, and what the user should know about how it was read.
pub(crate) fn load_files(
    paths: &[PathBuf],
    options: &ReadOptions,
) -> Result<(Routes, Vec<String>)> {
    let mut loader = Loader::new(options);
    paths.iter().try_for_each(|path| loader.read(Input::open_showing_progress(path)?))?;
    Ok(loader.finish())
}

/// One line in our syntax. A bare `default` gives two routes.
pub(crate) fn read_one_route(text: &str, needs_next_hop: bool) -> Result<Routes> {
    let route = syntax::parse_line(text)?;
    if let Some(why) = route.passed_over {
        fail!("{why}");
    }
    if needs_next_hop && route.next_hop.is_none() && route.object.is_none() {
        fail!("the next hop is missing");
    }
    let options = ReadOptions::default();
    let mut loader = Loader::new(&options);
    let mut file = loader.begin("");
    file.accept(Ok(route), 1)?;
    file.close()?;
    Ok(loader.finish().0)
}

/// How often something happened in a file, and where first.
#[derive(Default)]
struct Sightings {
    count: u64,
    first_line: u64,
}

impl Sightings {
    fn note(&mut self, line: u64) {
        if self.count == 0 {
            self.first_line = line;
        }
        self.count += 1;
    }

    fn notice(&self, file: &str, what: &str) -> Option<String> {
        self.notice_at(file, ':', what)
    }

    fn notice_at(&self, file: &str, separator: char, what: &str) -> Option<String> {
        let place = format!("{file}{separator}{}", self.first_line);
        match self.count {
            0 => None,
            1 => Some(format!("{place}: {what}")),
            count => Some(format!("{place} and {} more: {what}", count - 1)),
        }
    }
}

/// Stops at a bad line or, if lenient, counts it.
struct BadLines {
    lenient: bool,
    count: u64,
    first: Option<Error>,
}

impl BadLines {
    /// Past this many, the file is not what it was taken for.
    const MOST: u64 = 1_000_000;

    fn new(lenient: bool) -> Self {
        Self { lenient, count: 0, first: None }
    }

    /// `error` names its place.
    fn note(&mut self, error: Error) -> Result<()> {
        self.count += 1;
        match self.count {
            _ if !self.lenient => return Err(error),
            ..=Self::MOST => _ = self.first.get_or_insert(error),
            _ => fail!("{error}; that is past the limit of {} bad lines", Self::MOST),
        }
        Ok(())
    }

    fn notice(&self) -> Option<String> {
        let plural = if self.count == 1 { "" } else { "s, the first" };
        self.first.as_ref().map(|first| format!("skipped {} bad line{plural}: {first}", self.count))
    }
}
