//! Route, update and key files in every format (`docs/route-files.md`).

mod bgp;
mod collect;
mod columns;
mod ip_json;
mod keys;
mod mrt;
mod syntax;
#[cfg(test)]
mod tests;
mod text;
mod updates;

use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Routes, SeededHops};
use crate::error::{Error, Result, fail};
use crate::files::{Input, Lines};
pub(crate) use collect::Loader;
pub(crate) use keys::KeyReader;
pub(crate) use updates::read_updates;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Format {
    /// Recognise each file by its content
    #[default]
    Auto,
    /// Our syntax
    Fibline,
    /// The text of `ip route`
    #[value(alias = "ip")]
    IpRoute,
    /// The JSON of `ip -j route`
    #[value(alias = "json")]
    IpJson,
    /// A binary table dump or update stream
    Mrt,
    /// The text of `bgpdump -m`
    Bgpdump,
    /// CAIDA's address, length and origin
    #[value(alias = "caida")]
    Pfx2as,
    /// A prefix and its origin
    Pyasn,
    /// The rules of DPDK's l3fwd
    L3fwd,
    /// Bare prefixes
    Prefixes,
    /// CSV or TSV, with or without a header
    #[value(alias = "tsv")]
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
    /// How many seeded next hops there are for routes without one.
    pub hops: u32,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self { format: Format::Auto, peer: None, lenient: false, hops: SeededHops::default().count }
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
    if needs_next_hop && route.next_hop.is_none() {
        fail!("the next hop is missing");
    }
    let options = ReadOptions::default();
    let mut loader = Loader::new(&options);
    let mut file = loader.begin("");
    file.accept(Ok(route), 1)?;
    file.close()?;
    Ok(loader.finish().0)
}

/// A file whose format is known.
enum Source {
    Mrt(Input),
    Text(Format, Lines),
}

impl Source {
    fn recognise(mut input: Input, given: Format) -> Result<Self> {
        let start = input.peek(64)?;
        if given == Format::Mrt || (given == Format::Auto && mrt::starts(&start)) {
            return Ok(Self::Mrt(input));
        }
        if let [0xa1, 0xb2, ..]
        | [_, _, 0xb2, 0xa1, ..]
        | [0x0a, 0x0d, 0x0d, 0x0a, _, _, _, 0, ..] = start[..]
        {
            fail!("{}: this is a capture, not a file of routes", input.name);
        }
        let mut visible = start.iter().filter(|byte| byte.is_ascii_graphic());
        let is_json = visible.next() == Some(&b'[') && matches!(visible.next(), Some(b'{' | b']'));
        let mut lines = Lines::new(input)?;
        let format = match given {
            Format::Auto if is_json => Format::IpJson,
            Format::Auto => text_format(&mut lines),
            given => given,
        };
        Ok(Self::Text(format, lines))
    }
}

/// By the first line, or by a header a few lines down.
fn text_format(lines: &mut Lines) -> Format {
    let by_line = |text: &str| {
        let words: Vec<&str> = crate::files::Line::split(text).take(4).collect();
        let is_address = |word: &str| word.parse::<IpAddr>().is_ok();
        Some(match words[..] {
            _ if bgp::is_bgpdump(text) => Format::Bgpdump,
            ["A" | "a" | "W" | "w", _, ..] => Format::Updates,
            [rule, ..]
                if rule.starts_with(['R', 'r'])
                    && rule[1..].split_once('/').is_some_and(|rule| is_address(rule.0)) =>
            {
                Format::L3fwd
            }
            [address, length, _, ..]
                if is_address(address)
                    && length.parse::<u8>().is_ok()
                    && syntax::parse_line(text).is_err() =>
            {
                Format::Pfx2as
            }
            _ if columns::is_update_header(text) => Format::Updates,
            _ if columns::Columns::from_header(text).is_some()
                || columns::lacks_only_keywords(text) =>
            {
                Format::Csv
            }
            _ => syntax::parse_line(text).ok().map(|_| Format::Fibline)?,
        })
    };
    (0..=columns::MAX_TITLE_LINES).find_map(|n| by_line(lines.peek(n)?)).unwrap_or(Format::Fibline)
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
        let place = format!("{file}:{}", self.first_line);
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
