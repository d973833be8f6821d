//! The thread that surveys the kernel's policy whenever it may have changed.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, TryRecvError, unbounded};
use rustix::net::Protocol;
use rustix::net::netlink::{NETFILTER, XFRM};

use super::reason::{Cause, Reason, WatchedPort};
use super::{ipsec, iptables, nftables, routing};
use crate::control::netlink::Netlink;
use crate::cpu::spawn;
use crate::error::{Place, Result};
use crate::port::{Waker, wait_for_input};

/// How often legacy iptables is read, unless that would take more than a hundredth of the time.
const POLL_PERIOD: Duration = Duration::from_millis(100);
/// More reasons than this of one cause would only fill the screen.
const MOST_REASONS: usize = 4;

/// A socket that hears of changes, and one to ask on.
struct Subsystem {
    events: Netlink,
    requests: Netlink,
}

impl Subsystem {
    /// `None` if the kernel was built without it.
    fn open(protocol: Option<Protocol>, groups: &[u32]) -> io::Result<Option<Self>> {
        match Netlink::open_protocol(protocol, groups) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => Ok(None),
            events => {
                Ok(Some(Self { events: events?, requests: Netlink::open_protocol(protocol, &[])? }))
            }
        }
    }
}

struct Surveyor {
    /// Those of netfilter, IPsec and routing.
    subsystems: [Option<Subsystem>; 3],
    ports: Vec<WatchedPort>,
    /// What was last found in each of them, and then in legacy iptables.
    found: [Vec<Reason>; 4],
    /// A survey that failed is repeated without waiting for a change.
    failed: [bool; 4],
}

impl Surveyor {
    /// Surveys the subsystems that have announced a change, or `all` of them.
    fn update(&mut self, all: bool) {
        for (n, subsystem) in self.subsystems.iter_mut().enumerate() {
            let Some(Subsystem { events, requests }) = subsystem else { continue };
            if events.drain().unwrap_or(true) || all || self.failed[n] {
                let surveys = match n {
                    0 => vec![(
                        Cause::Nftables,
                        nftables::survey(requests, &self.ports).or_else(without_nftables),
                    )],
                    1 => vec![(Cause::Ipsec, ipsec::survey(requests))],
                    _ => vec![
                        (Cause::Rule, routing::survey_rules(requests, &self.ports)),
                        (Cause::TcFilter, routing::survey_filters(requests, &self.ports)),
                    ],
                };
                (self.found[n], self.failed[n]) = reasons(surveys);
            }
        }
    }

    fn poll_iptables(&mut self) {
        (self.found[3], self.failed[3]) = reasons(vec![(Cause::Iptables, iptables::survey())]);
    }
}

/// Netfilter's socket refuses the requests of a part that the kernel does not have.
fn without_nftables(error: io::Error) -> io::Result<Vec<String>> {
    if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP)) {
        Ok(Vec::new())
    } else {
        Err(error)
    }
}

/// Policy that cannot be read may be anything, and so is a reason too. Also says if there was such.
fn reasons(surveys: Vec<(Cause, io::Result<Vec<String>>)>) -> (Vec<Reason>, bool) {
    let failed = surveys.iter().any(|survey| survey.1.is_err());
    let each = surveys.into_iter().flat_map(|(cause, survey)| {
        let details = survey.unwrap_or_else(|error| vec![format!("it cannot be read: {error}")]);
        details.into_iter().take(MOST_REASONS).map(move |detail| cause.because(detail))
    });
    (each.collect(), failed)
}

/// Its thread ends when it is dropped.
pub(in crate::control) struct Watcher {
    ports: Vec<WatchedPort>,
    reasons: Vec<Reason>,
    new_ports: Sender<Vec<WatchedPort>>,
    surveys: Receiver<Vec<Reason>>,
    thread: Arc<Waker>,
}

impl Watcher {
    /// The first survey is done when this returns. `control` is woken after each that differs.
    pub fn start(ports: Vec<WatchedPort>, control: Arc<Waker>) -> Result<Self> {
        let routing = [libc::RTNLGRP_IPV4_RULE, libc::RTNLGRP_IPV6_RULE, libc::RTNLGRP_TC];
        let open = |protocol, groups: &[u32]| {
            Subsystem::open(protocol, groups).at("cannot watch the kernel's policy")
        };
        let subsystems = [
            open(Some(NETFILTER), &[libc::NFNLGRP_NFTABLES as u32])?,
            open(Some(XFRM), &[ipsec::GROUP_POLICY, ipsec::GROUP_EXPIRE])?,
            open(None, &routing)?,
        ];
        let mut surveyor = Surveyor {
            subsystems,
            ports: ports.clone(),
            found: Default::default(),
            failed: Default::default(),
        };
        surveyor.update(true);
        surveyor.poll_iptables();
        let new_ports = unbounded();
        let surveys = unbounded();
        let thread = Arc::new(Waker::new()?);
        let reasons = surveyor.found.concat();
        let own = thread.clone();
        spawn("policy", move || {
            let mut told = surveyor.found.concat();
            let mut next_poll = Instant::now() + POLL_PERIOD;
            loop {
                let events = surveyor.subsystems.iter().flatten().map(|own| own.events.as_fd());
                wait_for_input(
                    events.chain([own.as_fd()]),
                    next_poll.saturating_duration_since(Instant::now()),
                );
                own.clear();
                let changed = match new_ports.1.try_recv() {
                    Err(TryRecvError::Disconnected) => return Ok(()),
                    ports => ports.ok().into_iter().chain(new_ports.1.try_iter()).last(),
                };
                let has_new_ports = changed.map(|ports| surveyor.ports = ports).is_some();
                surveyor.update(has_new_ports);
                let now = Instant::now();
                if now >= next_poll {
                    surveyor.poll_iptables();
                    next_poll = now + POLL_PERIOD.max(100 * now.elapsed()).min(10 * POLL_PERIOD);
                }
                if told != surveyor.found.concat() {
                    told = surveyor.found.concat();
                    let _the_forwarder_is_stopping = surveys.0.send(told.clone());
                    control.wake();
                }
            }
        })?;
        Ok(Self { ports, reasons, new_ports: new_ports.0, surveys: surveys.1, thread })
    }

    /// The reasons as last found. A change of the ports has them surveyed again.
    pub fn reasons(&mut self, ports: Vec<WatchedPort>) -> &[Reason] {
        if self.ports != ports {
            let _the_thread_never_ends_first = self.new_ports.send(ports.clone());
            self.thread.wake();
            self.ports = ports;
        }
        if let Some(reasons) = self.surveys.try_iter().last() {
            self.reasons = reasons;
        }
        &self.reasons
    }
}
