//! BGP dumps and streams: the paths that each peer has to each prefix, and the best of them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::HashMap;

use super::{BadLines, ReadOptions, Source, mrt};
use crate::addr::Prefix;
use crate::error::{Quoted, Result, fail};
use crate::files::{Line, Lines};
use crate::rib::{Action, MAX_ROUTES, NextHop};

/// Paths of all peers together, and records that hold none.
const MAX_EVENTS: usize = 4 * MAX_ROUTES;
/// What a path without a local preference has.
const USUAL_PREFERENCE: u32 = 100;
const ESTABLISHED: &str = "6";
const PEERS_NAMED: usize = 12;

/// Its address and its AS number.
pub(super) type Peer = (IpAddr, u32);

/// The least is the best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Path {
    preference: Reverse<u32>,
    as_path_len: u16,
    origin: u8,
    gateway: IpAddr,
}

impl Path {
    pub fn new(preference: Option<u32>, as_path_len: usize, origin: u8, gateway: IpAddr) -> Self {
        let preference = Reverse(preference.unwrap_or(USUAL_PREFERENCE));
        Self { preference, as_path_len: as_path_len as u16, origin, gateway }
    }
}

/// A path, the peer's position among all, and the id of an add-path.
type Held = (Path, u32, u32);
/// Takes each change of a prefix's best next hop.
type Listener<'a> = Option<&'a mut dyn FnMut(Prefix, Option<IpAddr>) -> Result<()>>;

pub(super) struct Paths<'a> {
    wanted: Option<String>,
    /// Each peer's position, and how many paths it has now.
    peers: BTreeMap<Peer, (u32, usize)>,
    by_prefix: HashMap<Prefix, Vec<Held>>,
    events: usize,
    listener: Listener<'a>,
    pub bad_lines: BadLines,
    pub notices: Vec<String>,
}

fn best(paths: &[Held]) -> Option<IpAddr> {
    paths.iter().min().map(|best| best.0.gateway)
}

pub(super) fn next_hop(gateway: IpAddr) -> NextHop {
    NextHop(Action::Word(gateway.to_string().into()))
}

impl Paths<'_> {
    fn is_wanted(&self, (address, number): Peer) -> bool {
        self.wanted.as_ref().is_none_or(|wanted| {
            wanted.parse() == Ok(address)
                || wanted.to_ascii_lowercase().trim_start_matches("as").parse() == Ok(number)
        })
    }

    pub fn count_event(&mut self) -> Result<()> {
        self.events += 1;
        if self.events > MAX_EVENTS {
            fail!("the file is past the limit of {MAX_EVENTS} records and paths");
        }
        Ok(())
    }

    /// Announces a path or, without one, withdraws it.
    pub fn set(&mut self, peer: Peer, prefix: Prefix, id: u32, path: Option<Path>) -> Result<()> {
        self.count_event()?;
        let next = self.peers.len() as u32;
        let wanted = self.is_wanted(peer);
        let (position, count) = self.peers.entry(peer).or_insert((next, 0));
        if !wanted {
            return Ok(());
        }
        let paths = self.by_prefix.entry(prefix.clone()).or_insert_with(|| Vec::with_capacity(1));
        let before = paths.len();
        paths.retain(|held| (held.1, held.2) != (*position, id));
        paths.extend(path.map(|path| (path, *position, id)));
        *count = *count + paths.len() - before;
        self.listener.as_mut().map_or(Ok(()), |listener| listener(prefix, best(paths)))
    }

    /// A session that ends takes its paths along.
    pub fn drop_peer(&mut self, peer: Peer) -> Result<()> {
        let Some(&(position, 1..)) = self.peers.get(&peer) else { return Ok(()) };
        let own = self.by_prefix.iter().flat_map(|(prefix, paths)| {
            paths.iter().filter(|held| held.1 == position).map(|held| (prefix.clone(), held.2))
        });
        let mut own: Vec<_> = own.collect();
        own.sort_unstable();
        own.into_iter().try_for_each(|(prefix, id)| self.set(peer, prefix, id, None))
    }
}

/// The best next hop of each prefix at the end.
pub(super) fn read(
    source: Source,
    options: &ReadOptions,
    notices: &mut Vec<String>,
    listener: Listener,
) -> Result<Vec<(Prefix, IpAddr)>> {
    let mut paths = Paths {
        wanted: options.peer.clone(),
        peers: BTreeMap::new(),
        by_prefix: HashMap::default(),
        events: 0,
        listener,
        bad_lines: BadLines::new(options.lenient),
        notices: Vec::new(),
    };
    let file = match source {
        Source::Mrt(input) => mrt::read(input, &mut paths)?,
        Source::Text(_, lines) => read_bgpdump(lines, &mut paths)?,
    };
    let peers = paths.peers.len();
    match &options.peer {
        Some(wanted) if !paths.peers.keys().any(|&peer| paths.is_wanted(peer)) => {
            let named: Vec<_> = paths
                .peers
                .keys()
                .take(PEERS_NAMED)
                .map(|(address, number)| format!("{address} (AS{number})"))
                .collect();
            fail!(
                "{file} has no peer {}; among its {peers} are {}",
                Quoted(wanted),
                named.join(", ")
            );
        }
        None if peers > 1 => notices.push(format!(
            "{file} has {peers} peers, so each prefix takes its best path (see --peer)"
        )),
        _ => {}
    }
    notices.extend(paths.notices.into_iter().chain(paths.bad_lines.notice()));
    let mut routes: Vec<_> = paths
        .by_prefix
        .into_iter()
        .filter_map(|(prefix, paths)| Some((prefix, best(&paths)?)))
        .collect();
    routes.sort_unstable();
    Ok(routes)
}

pub(super) fn is_bgpdump(text: &str) -> bool {
    let kind = Line::trim(text).split_once('|').unwrap_or_default().0.to_ascii_uppercase();
    kind.starts_with("TABLE_DUMP") || kind.starts_with("BGP4MP")
}

/// Returns the file's name.
fn read_bgpdump(mut lines: Lines, paths: &mut Paths) -> Result<String> {
    while let Some(line) = lines.next()? {
        match line.and_then(|line| parse_bgpdump(line.text).map_err(|error| error.at(line.place()))) {
            Ok(Event::Path(peer, prefix, id, path)) => paths.set(peer, prefix, id, path),
            Ok(Event::SessionEnds(peer)) => paths.drop_peer(peer),
            Ok(Event::Nothing) => paths.count_event(),
            Err(error) => {
                paths.bad_lines.note(error)?;
                continue;
            }
        }
        .map_err(|error| error.at(lines.name()))?;
    }
    Ok(lines.name().into())
}

enum Event {
    Path(Peer, Prefix, u32, Option<Path>),
    SessionEnds(Peer),
    Nothing,
}

fn parse_bgpdump(text: &str) -> Result<Event> {
    fn parse<T: std::str::FromStr>(field: Option<&str>, what: &str) -> Result<T> {
        match field.map(|text| (text, text.parse())) {
            Some((_, Ok(value))) => Ok(value),
            Some((text, _)) => fail!("{} is not {what}", Quoted(text)),
            None => fail!("the line ends before {what}"),
        }
    }
    let mut fields = text.split('|').map(Line::trim);
    let has_path_id = fields.next().is_some_and(|kind| kind.to_ascii_uppercase().ends_with("_AP"));
    let action = fields.nth(1).unwrap_or_default().to_ascii_uppercase();
    let peer = (parse(fields.next(), "a peer's address")?, parse(fields.next(), "an AS number")?);
    if action == "STATE" {
        let ends = fields.next() == Some(ESTABLISHED) && fields.next() != Some(ESTABLISHED);
        return Ok(if ends { Event::SessionEnds(peer) } else { Event::Nothing });
    }
    let prefix: Prefix = fields.next().unwrap_or_default().parse()?;
    let id = if has_path_id { parse(fields.next(), "a path id")? } else { 0 };
    match &*action {
        "W" => return Ok(Event::Path(peer, prefix, id, None)),
        "A" | "B" => {}
        other => fail!("{} is not A, B, W or STATE", Quoted(other)),
    }
    // A set counts as one AS, and the parts of a confederation, in brackets, as none.
    let outside = fields.next().unwrap_or_default().split(['(', ')', '[', ']']).step_by(2);
    let as_path_len = outside.flat_map(str::split_whitespace).count();
    let origin = fields.next().and_then(|origin| {
        ["IGP", "EGP"].iter().position(|known| origin.eq_ignore_ascii_case(known))
    });
    let gateway = parse(fields.next(), "a next hop")?;
    // `bgpdump` prints 0 for a path that has none, so a true 0 cannot be told from that.
    let preference = Some(parse(fields.next(), "a local preference")?).filter(|&own| own > 0);
    let path = Path::new(preference, as_path_len, origin.unwrap_or(2) as u8, gateway);
    Ok(Event::Path(peer, prefix, id, Some(path)))
}
