//! Reads each part of the kernel's policy, and remembers what was found there.

use std::collections::BTreeMap;
use std::io;

use rustix::net::netlink::{NETFILTER, XFRM};

use super::announcements::Changes;
use super::bpf::ProgramScanner;
use super::reason::{Cause, Reason, WatchedPort};
use super::{ipsec, iptables, ipvs, nftables, rules, tc};
use crate::control::netlink::Netlink;

/// More reasons than this of one cause would only fill the screen.
const MOST_REASONS: usize = 4;

pub(in crate::control) struct PolicyScanner {
    netfilter: Netlink,
    ipsec: Option<Netlink>,
    routing: Netlink,
    programs: ProgramScanner,
    pub ports: Vec<WatchedPort>,
    findings: BTreeMap<Cause, io::Result<Vec<String>>>,
}

impl PolicyScanner {
    pub fn open(has_ipsec: bool) -> io::Result<Self> {
        Ok(Self {
            netfilter: Netlink::open_protocol(Some(NETFILTER), &[])?,
            ipsec: has_ipsec.then(|| Netlink::open_protocol(Some(XFRM), &[])).transpose()?,
            routing: Netlink::open(&[])?,
            programs: ProgramScanner::default(),
            ports: Vec::new(),
            findings: BTreeMap::new(),
        })
    }

    /// Scans the parts that have changed, and any whose last scan failed.
    pub fn scan(&mut self, changes: &Changes) {
        let Self { netfilter, ipsec, routing, ports, findings, .. } = self;
        let mut renew = |cause, has_changed: bool, scan: &mut dyn FnMut() -> _| {
            if has_changed || findings.get(&cause).is_some_and(Result::is_err) {
                findings.insert(cause, scan());
            }
        };
        renew(Cause::Nftables, changes.nftables, &mut || nftables::scan(netfilter, ports));
        renew(Cause::Iptables, changes.iptables, &mut iptables::scan);
        renew(Cause::Ipsec, changes.ipsec, &mut || {
            ipsec.as_mut().map_or(Ok(Vec::new()), ipsec::scan)
        });
        renew(Cause::Rule, changes.rules, &mut || rules::scan(routing, ports));
        renew(Cause::Tc, changes.tc, &mut || tc::scan(routing, ports));
    }

    /// Scans the parts that can change without a notification. Legacy iptables can, if its program
    /// sees a different `/run`.
    pub fn poll(&mut self) {
        self.scan(&Changes { iptables: true, ..Changes::default() });
        self.findings.insert(Cause::Ipvs, ipvs::scan());
        self.findings.insert(Cause::Bpf, Ok(self.programs.scan(&mut self.netfilter, &self.ports)));
    }

    /// Policy that cannot be read may be anything, and so is a reason too.
    pub fn reasons(&self) -> Vec<Reason> {
        let reasons = self.findings.iter().flat_map(|(cause, finding)| match finding {
            Ok(details) => {
                details.iter().take(MOST_REASONS).map(|detail| cause.because(detail)).collect()
            }
            Err(error) => vec![cause.because(format_args!("it cannot be read: {error}"))],
        });
        reasons.collect()
    }
}
