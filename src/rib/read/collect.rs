//! Turns the routes of several files into one table, and says what it had to decide on the way.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::doubts;
use super::objects::{Object, Objects};
use super::options::ReadOptions;
use super::range::Range;
use super::route::{Preference, RouteText};
use super::sightings::{BadLines, Sightings};
use crate::addr::{AnyPrefix, Family, Key, NewIpAddress, Prefix};
use crate::error::{Error, Result, fail};
use crate::rib::{Action, HopId, NextHop, NextHops, RouteMap, Routes, Special, check_room};

pub(super) const HOST_BITS_CLEARED: &str = "cleared address bits past the prefix length";

/// Among routes to one prefix the least wins: a local one, the lowest metric, the best preference,
/// then the latest file and line.
type Rank = (u32, Preference, Reverse<(u32, u32)>);

/// Repeats are weeded out as the list grows, so that they take no memory.
struct Candidates<K: Key> {
    all: Vec<(K::Prefix, Rank, HopId)>,
    weeded: usize,
}

impl<K: Key> Candidates<K> {
    fn new() -> Self {
        Self { all: Vec::new(), weeded: 1 << 19 }
    }

    fn weed(&mut self) {
        self.all.sort_unstable();
        self.all.dedup_by(|later, earlier| later.0 == earlier.0);
        self.weeded = self.weeded.max(self.all.len());
    }

    fn push(&mut self, prefix: K::Prefix, rank: Rank, hop: HopId) {
        self.all.push((prefix, rank, hop));
        if self.all.len() >= 4 * self.weeded {
            self.weed();
        }
    }

    fn best(mut self) -> RouteMap<K> {
        self.weed();
        self.all.into_iter().map(|(prefix, _, hop)| (prefix, hop)).collect()
    }
}

pub(crate) struct Loader<'a> {
    pub(super) options: &'a ReadOptions,
    ipv4: Candidates<u32>,
    ipv6: Candidates<u128>,
    newip: Candidates<NewIpAddress>,
    hops: NextHops,
    objects: Objects,
    has_seeded_hops: bool,
    routes_read: u32,
    notices: Vec<String>,
}

/// The families of a `default` that has no gateway, given those of the routes around it.
pub(super) fn default_families(seen: [bool; 3]) -> (Vec<Family>, String) {
    let present: Vec<Family> = Family::ALL.into_iter().filter(|&f| seen[f as usize]).collect();
    let (families, taken) = match present[..] {
        [only] => (present, format!("{only}, like the other routes")),
        _ => (vec![Family::Ipv4, Family::Ipv6], "both IPv4 and IPv6".into()),
    };
    (families, format!("`default` has no gateway, so it is taken as {taken}"))
}

/// One file on its way into a [`Loader`].
pub(super) struct File<'l, 'a> {
    loader: &'l mut Loader<'a>,
    pub name: String,
    pub bad_lines: BadLines,
    /// The kernel lists routes in the order in which it tries them.
    pub is_listing: bool,
    routes_before: u32,
    families: [bool; 3],
    bare: Sightings,
    with_next_hop: Sightings,
    /// Said only if no route is plainly meant as New IP.
    like_ipv4: BTreeMap<&'static str, Sightings>,
    /// The routes whose objects may still follow, with their lines.
    unresolved: Vec<(RouteText, u64)>,
    has_objects: bool,
    ranges: Vec<(Range, u64)>,
    has_plain_newip: bool,
    /// Whether some route is for more than one IP address.
    has_network: bool,
    /// The best `default` whose family is still open.
    open_default: Option<(Rank, HopId)>,
    defaults: Sightings,
    remarks: BTreeMap<&'static str, Sightings>,
}

impl<'a> Loader<'a> {
    pub fn new(options: &'a ReadOptions) -> Self {
        let (ipv4, ipv6, newip) = (Candidates::new(), Candidates::new(), Candidates::new());
        Self {
            options,
            ipv4,
            ipv6,
            newip,
            hops: NextHops::default(),
            objects: Objects::default(),
            routes_read: 0,
            has_seeded_hops: false,
            notices: Vec::new(),
        }
    }

    pub(super) fn begin(&mut self, name: &str) -> File<'_, 'a> {
        File {
            name: name.into(),
            bad_lines: BadLines::new(self.options.lenient),
            is_listing: false,
            routes_before: self.routes_read,
            families: [false; 3],
            bare: Sightings::default(),
            with_next_hop: Sightings::default(),
            like_ipv4: BTreeMap::new(),
            unresolved: Vec::new(),
            has_objects: false,
            ranges: Vec::new(),
            has_plain_newip: false,
            has_network: false,
            open_default: None,
            defaults: Sightings::default(),
            remarks: BTreeMap::new(),
            loader: self,
        }
    }

    fn push(&mut self, prefix: Prefix, rank: Rank, hop: HopId) {
        self.routes_read += 1;
        match prefix.0 {
            AnyPrefix::Ipv4(prefix) => self.ipv4.push(prefix, rank, hop),
            AnyPrefix::Ipv6(prefix) => self.ipv6.push(prefix, rank, hop),
            AnyPrefix::NewIp(prefix) => self.newip.push(prefix, rank, hop),
        }
    }

    /// The table, and what the user should know about how it was read.
    pub fn finish(mut self) -> (Routes, Vec<String>) {
        let routes = Routes {
            ipv4: self.ipv4.best(),
            ipv6: self.ipv6.best(),
            newip: self.newip.best(),
            hops: self.hops,
            has_seeded_hops: self.has_seeded_hops,
        };
        if let repeats @ 1.. = self.routes_read as usize - routes.len() {
            self.notices.push(format!(
                "repeated prefixes: {repeats}; the lowest metric wins, then the last line (in a kernel's listing, the first)"
            ));
        }
        (routes, self.notices)
    }
}

impl File<'_, '_> {
    pub fn notices(&mut self) -> &mut Vec<String> {
        &mut self.loader.notices
    }

    pub fn remark(&mut self, what: &'static str, line: u64) {
        self.remarks.entry(what).or_default().note(line);
    }

    /// `None` for a line that is not text, if that may be skipped.
    pub fn if_text<T>(&mut self, line: Result<T>) -> Result<Option<T>> {
        line.map(Some).or_else(|error| self.bad_lines.note(error).map(|()| None))
    }

    /// `None` for a bad line, if that may be skipped. The error does not name its place yet.
    pub fn if_good<T>(&mut self, parsed: Result<T>, line: u64) -> Result<Option<T>> {
        let placed = parsed.map_err(|error| error.at(format_args!("{}:{line}", self.name)));
        self.if_text(placed)
    }

    /// Takes what a line came to.
    pub fn accept(&mut self, route: Result<RouteText>, line: u64) -> Result<()> {
        let checked = route.and_then(|route| self.check_next_hop(&route, line).map(|()| route));
        let Some(route) = self.if_good(checked, line)? else { return Ok(()) };
        if let Some(doubt) = doubts::about_next_hop(&route) {
            self.remark(doubt, line);
        }
        self.add(route, line).map_err(|error| error.at(format_args!("{}:{line}", self.name)))
    }

    /// Takes a route for each prefix of a range.
    pub fn accept_range(&mut self, parsed: Result<(Range, RouteText)>, line: u64) -> Result<()> {
        let Some((range, route)) = self.if_good(parsed, line)? else { return Ok(()) };
        if route.passed_over.is_some() {
            return self.accept(Ok(route), line);
        }
        self.ranges.push((range, line));
        range.prefixes().into_iter().try_for_each(|prefix| {
            self.accept(
                Ok(RouteText { prefix: Some(prefix), like_ipv4: None, ..route.clone() }),
                line,
            )
        })
    }

    pub fn accept_object(&mut self, parsed: Result<(u32, Object)>, line: u64) -> Result<()> {
        self.has_objects = true;
        let inserted = parsed.and_then(|(id, object)| self.loader.objects.insert(id, object));
        self.if_good(inserted, line).map(drop)
    }

    fn check_next_hop(&mut self, route: &RouteText, line: u64) -> Result<()> {
        let (bare, with) = match &route.next_hop {
            Some(NextHop(Action::Special(_))) => return Ok(()),
            _ if route.passed_over.is_some() || route.object.is_some() => return Ok(()),
            None if self.with_next_hop.count > 0 => (line, self.with_next_hop.first_line),
            Some(_) if self.bare.count > 0 => (self.bare.first_line, line),
            next_hop => {
                if next_hop.is_none() { &mut self.bare } else { &mut self.with_next_hop }
                    .note(line);
                return Ok(());
            }
        };
        fail!(
            "line {bare} has no next hop but line {with} has one; give one to every route or to none"
        )
    }

    pub fn add(&mut self, route: RouteText, line: u64) -> Result<()> {
        check_room(
            self.loader.routes_read as usize + self.defaults.count as usize + self.unresolved.len(),
        )?;
        self.is_listing |= route.is_listed;
        if let Some(why) = route.passed_over {
            self.remark(why, line);
            return Ok(());
        }
        if route.object.is_some() {
            self.unresolved.push((route, line));
            return Ok(());
        }
        match route.like_ipv4 {
            Some(doubt) => self.like_ipv4.entry(doubt).or_default().note(line),
            None => self.has_plain_newip |= route.family() == Some(Family::NewIp),
        }
        self.has_network |= !route.prefix.as_ref().is_some_and(|prefix| {
            matches!((prefix.family(), prefix.length()), (Family::Ipv4, 32) | (Family::Ipv6, 128))
        });
        if route.had_host_bits {
            self.remark(HOST_BITS_CLEARED, line);
        }
        let is_local = route.next_hop == Some(NextHop(Action::Special(Special::Local)));
        let loader = &mut *self.loader;
        loader.has_seeded_hops |= route.next_hop.is_none();
        let hop = loader.hops.intern(route.next_hop.unwrap_or_else(|| {
            let any_default = Prefix::everything(Family::Ipv4);
            loader.options.seeded_hops().pick(route.prefix.as_ref().unwrap_or(&any_default), 0)
        }))?;
        let order = (
            self.routes_before,
            if self.is_listing { u32::MAX - line as u32 } else { line as u32 },
        );
        let metric = if is_local { 0 } else { route.metric.saturating_add(1) };
        let rank = (metric, route.preference, Reverse(order));
        match route.prefix {
            Some(prefix) => {
                self.families[prefix.family() as usize] = true;
                loader.push(prefix, rank, hop);
            }
            None => {
                self.defaults.note(line);
                self.open_default =
                    Some(self.open_default.map_or((rank, hop), |best| best.min((rank, hop))));
            }
        }
        Ok(())
    }

    pub fn close(mut self) -> Result<(), Error> {
        for (route, line) in std::mem::take(&mut self.unresolved) {
            self.accept(self.loader.objects.resolve(route), line)?;
        }
        let overlap = Range::overlap(std::mem::take(&mut self.ranges));
        let Self { loader, name, .. } = &self;
        let (families, decision) = default_families(self.families);
        let mut notices: Vec<_> =
            self.remarks.iter().filter_map(|(what, seen)| seen.notice(name, what)).collect();
        notices.extend(self.defaults.notice(name, &decision));
        notices.extend(overlap.map(|(line, other)| {
            format!("{name}:{line}: the range overlaps that of line {other}; there the longest of their prefixes wins, which may be either's")
        }));
        if !self.has_plain_newip {
            notices
                .extend(self.like_ipv4.iter().filter_map(|(what, seen)| seen.notice(name, what)));
        }
        if !self.has_network && loader.routes_read > self.routes_before {
            notices.push(format!(
                "{name} has only host routes; if a column holds their lengths, head it `length`"
            ));
        }
        if self.bare.count > 0 {
            notices.push(format!(
                "{name} has no next hops, so its routes get {} seeded ones (see --hops)",
                loader.options.seeded_hops().count
            ));
        }
        match (
            loader.routes_read == self.routes_before && self.open_default.is_none(),
            self.bad_lines.notice(),
        ) {
            (true, Some(skipped)) => fail!("{name} has no good line; {skipped}"),
            (true, None) if self.has_objects => {}
            (true, None) => notices.push(format!("{name} has no routes")),
            (false, skipped) => notices.extend(skipped),
        }
        self.loader.notices.extend(notices);
        for (family, (rank, hop)) in
            families.into_iter().filter_map(|family| Some((family, self.open_default?)))
        {
            self.loader.push(Prefix::everything(family), rank, hop);
        }
        Ok(())
    }
}
