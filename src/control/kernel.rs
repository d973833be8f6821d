//! The sockets by which a [`Mirror`] follows the kernel.
//!
//! Events keep it current. Routes are dumped at the start, after the event socket has overflowed,
//! and when the mirror has doubts. Such a dump is read a little at a time, between events, and marks
//! each route that it lists. Those that are left unmarked at its end have gone.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::events::{Event, NTF_EXT_LEARNED, RTM_GETNEXTHOP, RTNLGRP_NEXTHOP, decode};
use super::mirror::{LinkAddress, Mirror};
use super::netlink::{Answer, Events, Message, Netlink, body, family_and_bytes};
use super::routes::{KernelRoute, Placing, RouteEvent};
use crate::addr::{Family, Prefix};

/// The kernel announces a link's change before it has dealt with the link's routes.
const SETTLING_TIME: Duration = Duration::from_millis(30);
/// How many datagrams are read before their changes are passed on.
const EVENTS_AT_A_TIME: usize = 2048;
const DUMP_DATAGRAMS_AT_A_TIME: usize = 8;
/// An advertisement renews a route without a word, so its lifetime is read again this long before
/// it would end.
const EXPIRY_NOTICE: Duration = Duration::from_secs(1);
/// Under churn that never pauses, this many IPv6 dumps in a row must find nothing new.
const AGREEING_DUMPS: u32 = 3;
const FAMILIES: [(Family, i32); 2] =
    [(Family::Ipv4, libc::AF_INET), (Family::Ipv6, libc::AF_INET6)];

struct Dump {
    family: Family,
    begun: Instant,
    /// The prefixes that events have changed since the waiting datagram was made.
    outdated: HashSet<Prefix>,
    /// An IPv6 dump goes on by counting from the start whenever the tree has changed. After a
    /// deletion it therefore skips routes, and the kernel does not say so.
    may_skip: bool,
    /// The count of our own batches of routes when it began. They may delete too.
    export_batches: u64,
    /// It changed the mirror, or some of it had to be passed over.
    found_news: bool,
    incomplete: bool,
}

pub(super) struct Kernel {
    events: Netlink,
    requests: Netlink,
    dumps: Netlink,
    /// Events were lost, so everything must be read again.
    overflowed: bool,
    /// By IP family: its routes have not been dumped since then.
    missed: [bool; 2],
    /// The last look at the events left some unread.
    has_backlog: bool,
    export_batches: Arc<AtomicU64>,
    dump: Option<Dump>,
    /// When the next dump may begin. Dumps of a large table take at most half the time.
    rested_at: Option<Instant>,
    agreeing_dumps: u32,
    /// The expiry for which lifetimes were last read again.
    expiry_checked: Option<Instant>,
}

impl AsFd for Kernel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}

impl Kernel {
    /// Subscribes before it dumps, so that nothing falls between the two. It hears nothing of the
    /// changes by the socket with the id `exporter`, which `export_batches` counts.
    pub fn start(
        mirror: &mut Mirror,
        exporter: u32,
        export_batches: Arc<AtomicU64>,
    ) -> io::Result<Self> {
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV6_NETCONF,
            RTNLGRP_NEXTHOP,
        ];
        let mut kernel = Self {
            events: Netlink::open(&groups)?,
            requests: Netlink::open(&[])?,
            dumps: Netlink::open(&[])?,
            overflowed: false,
            missed: [false; 2],
            has_backlog: false,
            export_batches,
            dump: None,
            rested_at: None,
            agreeing_dumps: 0,
            expiry_checked: None,
        };
        kernel.events.ignore_changes_by(exporter)?;
        kernel.read_all_but_routes(mirror)?;
        for (family, _) in FAMILIES {
            kernel.begin_dump(mirror, family)?;
            while kernel.dump.is_some() {
                kernel.update(mirror)?;
            }
        }
        Ok(kernel)
    }

    /// Whether events were lost, and the mirror has not yet made up for that.
    pub fn has_missed_changes(&self) -> bool {
        self.overflowed || self.missed.contains(&true)
    }

    pub fn has_backlog(&self) -> bool {
        self.has_backlog
    }

    /// How long [`Kernel::update`] can wait if no event comes.
    pub fn patience(&self, mirror: &Mirror) -> Duration {
        let due = self.rested_at.filter(|_| self.overflowed || mirror.doubts != [false; 2]);
        let next = due.into_iter().chain(mirror.rib.next_expiry).min();
        match self.dump {
            Some(_) => Duration::ZERO,
            None => {
                next.map_or(Duration::MAX, |next| next.saturating_duration_since(Instant::now()))
            }
        }
    }

    /// Takes in what has happened, without waiting, and moves any dump on a little.
    pub fn update(&mut self, mirror: &mut Mirror) -> io::Result<()> {
        let had_doubts = self.overflowed || mirror.doubts != [false; 2];
        self.read_events(mirror)?;
        let now = Instant::now();
        let expiry = mirror.rib.next_expiry;
        if expiry.is_some_and(|end| {
            end <= now + EXPIRY_NOTICE
                && self.expiry_checked.is_none_or(|last| end > last + EXPIRY_NOTICE / 2)
        }) {
            self.expiry_checked = expiry;
            mirror.doubts[Family::Ipv6 as usize] = true;
        }
        mirror.rib.expire();
        if self.dump.is_some() {
            return (0..DUMP_DATAGRAMS_AT_A_TIME).try_for_each(|_| self.go_on_with_dump(mirror));
        }
        if !had_doubts {
            self.rested_at = self.rested_at.max(Some(now + SETTLING_TIME));
        } else if self.rested_at.is_none_or(|rested| rested <= now) {
            if std::mem::take(&mut self.overflowed) {
                // What is queued is older than the dump, and has gaps.
                self.events.read_all(|_| {});
                self.read_all_but_routes(mirror)?;
                (mirror.doubts, self.missed) = ([true; 2], [true; 2]);
                mirror.export_harm.lost_routes = true;
            }
            // The families take turns, so that churn in one cannot keep the other waiting.
            let turn = mirror.rib.dump as usize;
            if let Some(n) = (turn..turn + 2).find(|n| mirror.doubts[n % 2]) {
                self.begin_dump(mirror, FAMILIES[n % 2].0)?;
            }
        }
        Ok(())
    }

    fn read_events(&mut self, mirror: &mut Mirror) -> io::Result<()> {
        let dump = &mut self.dump;
        let mut follow = |message: Message| {
            let Some(event) = decode(message) else { return };
            if let (Event::Route(present, route), Some(dump)) = (&event, dump.as_mut()) {
                dump.outdated.insert(route.prefix.clone());
                let removes = !present || route.placing == Placing::Replace;
                dump.may_skip |=
                    removes && [dump.family, route.prefix.family()] == [Family::Ipv6; 2];
            }
            mirror.follow(event);
        };
        for _ in 0..EVENTS_AT_A_TIME {
            match self.events.events(&mut follow)? {
                Events::Some => {}
                Events::Lost => self.overflowed = true,
                Events::None => {
                    self.has_backlog = false;
                    return Ok(());
                }
            }
        }
        self.has_backlog = true;
        Ok(())
    }

    fn read_all_but_routes(&mut self, mirror: &mut Mirror) -> io::Result<()> {
        let mut events = Vec::new();
        for (kind, header) in [
            (libc::RTM_GETLINK, 16),
            (libc::RTM_GETADDR, 8),
            (RTM_GETNEXTHOP, 8),
            (libc::RTM_GETNEIGH, 12),
        ] {
            match self.requests.dump(kind, &vec![0; header], decode) {
                Ok(listed) => events.extend(listed),
                Err(_before_linux_5_3) if kind == RTM_GETNEXTHOP => {}
                Err(error) => return Err(error),
            }
            self.overflowed |= self.requests.was_interrupted();
        }
        mirror.replace(events);
        Ok(())
    }

    fn begin_dump(&mut self, mirror: &mut Mirror, family: Family) -> io::Result<()> {
        let mut header = [0; 12];
        header[0] = FAMILIES[family as usize].1 as u8;
        self.dumps.begin_dump(libc::RTM_GETROUTE, &header)?;
        (mirror.doubts[family as usize], mirror.purged) = (false, false);
        mirror.rib.dump += 1;
        self.dump = Some(Dump {
            family,
            begun: Instant::now(),
            outdated: Default::default(),
            may_skip: Default::default(),
            export_batches: self.export_batches.load(Ordering::SeqCst),
            found_news: Default::default(),
            incomplete: Default::default(),
        });
        Ok(())
    }

    fn go_on_with_dump(&mut self, mirror: &mut Mirror) -> io::Result<()> {
        let Some(dump) = &mut self.dump else { return Ok(()) };
        let outdated = std::mem::take(&mut dump.outdated);
        let edits = mirror.rib.edits.len();
        let answer = self.dumps.read_answer(|message| match decode(message) {
            Some(Event::Route(_, route)) if outdated.contains(&route.prefix) => {
                dump.incomplete = true
            }
            // A kernel without IPv6 answers for every family instead.
            Some(Event::Route(_, route)) if route.prefix.family() == dump.family => {
                mirror.set_route(true, RouteEvent { placing: Placing::Dumped, ..route });
            }
            _ => {}
        })?;
        dump.found_news |= mirror.rib.edits.len() > edits;
        if answer == Answer::Finished {
            // These tell whether the last datagrams may have skipped anything.
            self.read_events(mirror)?;
            self.dump.take().into_iter().for_each(|dump| self.end_dump(mirror, dump));
        }
        Ok(())
    }

    fn end_dump(&mut self, mirror: &mut Mirror, mut dump: Dump) {
        // The count is odd while a batch is under way.
        let has_exported = self.export_batches.load(Ordering::SeqCst) != dump.export_batches & !1;
        dump.may_skip |= has_exported && dump.family == Family::Ipv6;
        self.missed[dump.family as usize] = false;
        let is_exact = !(dump.may_skip || dump.incomplete || self.overflowed);
        for (prefix, route) in mirror.rib.unseen(dump.family) {
            if is_exact || self.has_lost(&prefix, &route) {
                let event = RouteEvent {
                    prefix,
                    routes: vec![KernelRoute::clone(&route)],
                    placing: Placing::Last,
                    protocol: libc::RTPROT_UNSPEC,
                };
                mirror.rib.follow(false, event);
                dump.found_news = true;
            }
        }
        // A datagram that was made before a link went may have brought its routes back.
        let is_unsure = !is_exact || mirror.purged || self.dumps.was_interrupted();
        self.agreeing_dumps =
            if dump.found_news || !is_unsure { 0 } else { self.agreeing_dumps + 1 };
        mirror.doubts[dump.family as usize] |= is_unsure && self.agreeing_dumps < AGREEING_DUMPS;
        self.rested_at = Some(Instant::now() + dump.begun.elapsed().max(SETTLING_TIME));
    }

    /// Whether the kernel's answer for the prefix's first address proves that `route` has gone.
    fn has_lost(&mut self, prefix: &Prefix, route: &KernelRoute) -> bool {
        const RTM_F_FIB_MATCH: u32 = 0x2000;
        let Some((first, _)) = prefix.ip_range() else { return false };
        let (family, address) = family_and_bytes(first);
        let header =
            [[family, address.len() as u8 * 8, 0, 0], [0; 4], RTM_F_FIB_MATCH.to_ne_bytes()];
        let mut found = None;
        let request = body(header.as_flattened(), &[(libc::RTA_DST, &address)]);
        match (
            self.requests.ask(libc::RTM_GETROUTE, 0, &request, |message| found = decode(message)),
            found,
        ) {
            (Ok(()), Some(Event::Route(_, found))) => {
                let is_worse =
                    found.prefix == *prefix && found.routes.iter().all(|own| own.rank > route.rank);
                found.prefix.length() < prefix.length() || is_worse
            }
            (answer, _) => {
                answer.is_err_and(|error| error.kind() == io::ErrorKind::NetworkUnreachable)
            }
        }
    }

    /// Has the kernel find or check a neighbour, as it would if it had sent a packet there itself.
    /// A failure, such as a full table, shows as packets dropped for `no_neighbour`.
    pub fn resolve(&mut self, mirror: &mut Mirror, key @ (index, address): LinkAddress) {
        let known = mirror.neighbours.get(&key).copied().unwrap_or_default();
        // The request would turn such an entry into an ordinary one.
        if known.managed || known.state & (libc::NUD_PERMANENT | libc::NUD_NOARP) != 0 {
            return;
        }
        let (family, address) = family_and_bytes(address);
        let flags = libc::NTF_USE | if known.external { NTF_EXT_LEARNED } else { 0 };
        let header = [[family, 0, 0, 0], index.to_ne_bytes(), [0, 0, flags, 0]];
        let request = body(header.as_flattened(), &[(libc::NDA_DST, &address)]);
        if self.requests.request(libc::RTM_NEWNEIGH, libc::NLM_F_CREATE, &request).is_ok() {
            mirror.note_check(key);
        }
    }
}
