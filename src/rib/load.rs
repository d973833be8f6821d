//! Turns route files into one table, and says what it had to decide on the way.

use std::cmp::Reverse;
use std::path::Path;

use super::syntax::{RouteText, is_continuation, parse_route};
use super::{Action, HopId, NextHop, NextHops, RouteMap, Routes, check_room};
use crate::addr::{AnyPrefix, Family, Key, NewIpAddress, Prefix};
use crate::error::{Error, Result, fail};
use crate::files::{Input, Line, Lines};
use crate::hash::{mix, scale};

/// Next hops `0` to `count - 1` for routes that come without one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SeededHops {
    pub count: u32,
}

impl SeededHops {
    pub const DEFAULT_COUNT: u32 = 16;

    /// Depends on the prefix and `salt` alone, so not on the order of a file's lines.
    pub fn pick(self, prefix: &Prefix, salt: u64) -> NextHop {
        let number = scale(mix(prefix.stable_hash() ^ salt), self.count.into());
        NextHop(Action::Word(number.to_string().into()))
    }
}

impl Default for SeededHops {
    fn default() -> Self {
        Self { count: Self::DEFAULT_COUNT }
    }
}

/// Among routes to one prefix the least wins: the lowest metric, then the latest line.
type Rank = (u32, Reverse<u32>);
type Candidates<K> = Vec<(<K as Key>::Prefix, Rank, HopId)>;

#[derive(Default)]
pub(crate) struct Loader {
    seeded: SeededHops,
    ipv4: Candidates<u32>,
    ipv6: Candidates<u128>,
    newip: Candidates<NewIpAddress>,
    hops: NextHops,
    routes_read: u32,
    notices: Vec<String>,
}

/// How often something happened in a file, and where first.
#[derive(Default)]
pub(super) struct Sightings {
    pub count: u64,
    pub first_line: u64,
}

impl Sightings {
    pub fn note(&mut self, line: u64) {
        if self.count == 0 {
            self.first_line = line;
        }
        self.count += 1;
    }

    pub fn notice(&self, file: &str, what: &str) -> Option<String> {
        let place = format!("{file}:{}", self.first_line);
        match self.count {
            0 => None,
            1 => Some(format!("{place}: {what}")),
            count => Some(format!("{place} and {} more: {what}", count - 1)),
        }
    }
}

pub(super) const HOST_BITS_CLEARED: &str = "cleared address bits past the prefix length";

/// The families of a `default` that has no gateway, given those of the routes around it.
pub(super) fn default_families(seen: [bool; 3]) -> (Vec<Family>, String) {
    let present: Vec<Family> = Family::ALL.into_iter().filter(|&f| seen[f as usize]).collect();
    let (families, taken) = match present[..] {
        [only] => (present, format!("{only}, like the other routes")),
        _ => (vec![Family::Ipv4, Family::Ipv6], "both IPv4 and IPv6".into()),
    };
    (families, format!("`default` has no gateway, so it is taken as {taken}"))
}

#[derive(Default)]
struct FileFacts {
    families: [bool; 3],
    bare: Sightings,
    with_next_hop: Sightings,
    host_bits: Sightings,
    typos: Sightings,
    has_plain_newip: bool,
    open_defaults: Vec<(Rank, HopId)>,
    defaults: Sightings,
}

impl Loader {
    pub fn new(seeded: SeededHops) -> Self {
        Self { seeded, ..Self::default() }
    }

    pub fn read_file(&mut self, path: &Path) -> Result<()> {
        self.read(Lines::new(Input::open_showing_progress(path)?))
    }

    pub fn read(&mut self, mut lines: Lines) -> Result<()> {
        let file = lines.name().to_owned();
        let mut facts = FileFacts::default();
        // A route is held back until the next line shows that it does not continue.
        let (mut held, mut held_line, mut last_line) = (String::new(), 0, 0);
        loop {
            let line = lines.next();
            if let Ok(Some(line)) = &line
                && is_continuation(line)
                && (1..1 << 20).contains(&held.len())
            {
                held.extend([" ", line.text]);
                last_line = line.number;
                continue;
            }
            if !held.is_empty() {
                parse_route(Line::split(&held))
                    .and_then(|route| self.accept(route, held_line, &mut facts))
                    .map_err(|error: Error| match last_line > held_line {
                        true => error.at(format_args!("{file}:{held_line}-{last_line}")),
                        false => error.at(format_args!("{file}:{held_line}")),
                    })?;
            }
            let Some(line) = line? else { break };
            held.clear();
            held.push_str(line.text);
            held_line = line.number;
        }
        self.close(&file, facts);
        Ok(())
    }

    fn accept(&mut self, route: RouteText, line: u64, facts: &mut FileFacts) -> Result<()> {
        check_room(self.routes_read as usize)?;
        match &route.next_hop {
            None => facts.bare.note(line),
            Some(NextHop(Action::Reject(_))) => {}
            Some(_) => facts.with_next_hop.note(line),
        }
        if facts.bare.count > 0 && facts.with_next_hop.count > 0 {
            fail!(
                "line {} has no next hop but line {} has one; give one to every route or to none",
                facts.bare.first_line,
                facts.with_next_hop.first_line
            );
        }
        if route.may_be_typo {
            facts.typos.note(line);
        } else {
            facts.has_plain_newip |=
                route.prefix.as_ref().is_some_and(|prefix| prefix.family() == Family::NewIp);
        }
        if route.had_host_bits {
            facts.host_bits.note(line);
        }
        let hop = self.hops.intern(route.next_hop.unwrap_or_else(|| {
            let any_default = Prefix::everything(Family::Ipv4);
            self.seeded.pick(route.prefix.as_ref().unwrap_or(&any_default), 0)
        }))?;
        self.routes_read += 1;
        let rank = (route.metric, Reverse(self.routes_read));
        match route.prefix {
            Some(prefix) => {
                facts.families[prefix.family() as usize] = true;
                self.push(prefix, rank, hop);
            }
            None => {
                facts.defaults.note(line);
                facts.open_defaults.push((rank, hop));
            }
        }
        Ok(())
    }

    fn push(&mut self, prefix: Prefix, rank: Rank, hop: HopId) {
        match prefix.0 {
            AnyPrefix::Ipv4(prefix) => self.ipv4.push((prefix, rank, hop)),
            AnyPrefix::Ipv6(prefix) => self.ipv6.push((prefix, rank, hop)),
            AnyPrefix::NewIp(prefix) => self.newip.push((prefix, rank, hop)),
        }
    }

    fn close(&mut self, file: &str, facts: FileFacts) {
        let (families, decision) = default_families(facts.families);
        for (rank, hop) in facts.open_defaults {
            for &family in &families {
                self.push(Prefix::everything(family), rank, hop);
            }
        }
        self.notices.extend(facts.defaults.notice(file, &decision));
        self.notices.extend(facts.host_bits.notice(file, HOST_BITS_CLEARED));
        if !facts.has_plain_newip {
            self.notices.extend(
                facts.typos.notice(file, "an address is not IPv4, so the route is taken as New IP"),
            );
        }
        if facts.bare.count > 0 {
            self.notices.push(format!(
                "{file} has no next hops, so its routes get {} seeded ones (see --hops)",
                self.seeded.count
            ));
        }
    }

    /// The table, and what the user should know about how it was read.
    pub fn finish(mut self) -> (Routes, Vec<String>) {
        fn best<K: Key>(mut candidates: Candidates<K>) -> RouteMap<K> {
            candidates.sort_unstable();
            candidates.dedup_by(|later, earlier| later.0 == earlier.0);
            candidates.into_iter().map(|(prefix, _, hop)| (prefix, hop)).collect()
        }
        let given = self.ipv4.len() + self.ipv6.len() + self.newip.len();
        let routes = Routes {
            ipv4: best::<u32>(self.ipv4),
            ipv6: best::<u128>(self.ipv6),
            newip: best::<NewIpAddress>(self.newip),
            hops: self.hops,
        };
        if given > routes.len() {
            self.notices.push(format!(
                "repeated prefixes: {}; the lowest metric wins, then the last line",
                given - routes.len()
            ));
        }
        (routes, self.notices)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::lines;

    fn load(text: &str) -> Result<(Vec<String>, String)> {
        let mut loader = Loader::default();
        loader.read(lines(text))?;
        let (routes, notices) = loader.finish();
        let listed = routes
            .iter()
            .map(|(prefix, hop)| format!("{prefix} {}", routes.next_hop(hop).unwrap()));
        Ok((listed.collect(), notices.join("\n")))
    }

    #[test]
    fn default_takes_the_family_of_its_file() {
        let table = |text| load(text).unwrap().0;
        assert_eq!(table("default a\n1::/16 b"), ["::/0 a", "1::/16 b"]);
        assert_eq!(table("default a\n5.* b"), ["* a", "5.* b"]);
        assert_eq!(table("default a"), ["0.0.0.0/0 a", "::/0 a"]);
        let (routes, notices) = load("5.* b\n1::/16 b\ndefault a").unwrap();
        assert_eq!(routes, ["0.0.0.0/0 a", "::/0 a", "1::/16 b", "5.* b"]);
        assert!(
            notices.starts_with("test:3: `default`") && notices.ends_with("both IPv4 and IPv6")
        );
    }

    #[test]
    fn the_lowest_metric_wins_then_the_last_line() {
        let (routes, notices) = load("1.0.0.0/8 a\n1.2.0.0/8 b\n1.0.0.0/8 c metric 5").unwrap();
        assert_eq!(routes, ["1.0.0.0/8 b"]);
        assert!(notices.contains("test:2: cleared") && notices.contains("repeated prefixes: 2"));
    }

    #[test]
    fn paths_may_continue_on_later_lines() {
        let (routes, _) =
            load("1.0.0.0/8 proto static\n\tnexthop dev a\n\tnexthop dev b\n2.0.0.0/8 c").unwrap();
        assert_eq!(routes, ["1.0.0.0/8 nexthop dev a nexthop dev b", "2.0.0.0/8 c"]);
    }

    #[test]
    fn seeded_next_hops_do_not_depend_on_order_or_release() {
        let (routes, notices) = load("1.0.0.0/8\n2::/16\n3.*").unwrap();
        assert_eq!(routes, ["1.0.0.0/8 14", "2::/16 11", "3.* 7"]);
        assert_eq!(routes, load("3.*\n2::/16\n1.0.0.0/8").unwrap().0);
        assert!(notices.contains("16 seeded"));
    }

    #[test]
    fn a_mistyped_ipv4_address_is_pointed_out_unless_the_file_is_about_new_ip() {
        assert!(
            load("1.0.0.0/8 a\ndefault via 192.168.1")
                .unwrap()
                .1
                .starts_with("test:2: an address is not IPv4")
        );
        assert_eq!(load("53.* a\n10.0.0.256 b").unwrap().1, "");
    }

    #[test]
    fn a_forgotten_next_hop_is_an_error() {
        let error = load("1.0.0.0/8 a\n\n2.0.0.0/8\n").unwrap_err().to_string();
        assert!(error.starts_with("test:3: line 3 has no next hop"), "{error}");
    }
}
