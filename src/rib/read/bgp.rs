//! BGP dumps and streams, as MRT or as bgpdump's text.

use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::HashMap;

use super::mrt;
use super::options::ReadOptions;
use super::paths::{Listener, Path, Paths, Peer, best};
use super::sightings::BadLines;
use super::source::Source;
use crate::addr::Prefix;
use crate::error::{Quoted, Result, fail};
use crate::files::{Line, Lines};
use crate::rib::{Action, NextHop};

const ESTABLISHED: &str = "6";
const PEERS_NAMED: usize = 12;

pub(super) fn next_hop(gateway: IpAddr) -> NextHop {
    NextHop(Action::Word(gateway.to_string().into()))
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
