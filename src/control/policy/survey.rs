//! Reads each part of the kernel's policy, and remembers what was found there.

use std::collections::BTreeMap;
use std::io;

use rustix::net::netlink::{NETFILTER, XFRM};

use super::announcements::Changes;
use super::bpf::ProgramSurvey;
use super::reason::{Cause, Reason, WatchedPort};
use super::{ipsec, iptables, ipvs, nftables, rules, tc};
use crate::control::netlink::Netlink;

/// More reasons than this of one cause would only fill the screen.
const MOST_REASONS: usize = 4;

pub(in crate::control) struct Surveyor {
    netfilter: Netlink,
    ipsec: Option<Netlink>,
    routing: Netlink,
    programs: ProgramSurvey,
    pub ports: Vec<WatchedPort>,
    findings: BTreeMap<Cause, io::Result<Vec<String>>>,
}

impl Surveyor {
    pub fn open(has_ipsec: bool) -> io::Result<Self> {
        Ok(Self {
            netfilter: Netlink::open_protocol(Some(NETFILTER), &[])?,
            ipsec: has_ipsec.then(|| Netlink::open_protocol(Some(XFRM), &[])).transpose()?,
            routing: Netlink::open(&[])?,
            programs: ProgramSurvey::new(),
            ports: Vec::new(),
            findings: BTreeMap::new(),
        })
    }

    /// Surveys the parts that have changed, and any whose last survey failed.
    pub fn survey(&mut self, changes: &Changes) {
        let Self { netfilter, ipsec, routing, ports, findings, .. } = self;
        let mut renew = |cause, has_changed: bool, survey: &mut dyn FnMut() -> _| {
            if has_changed || findings.get(&cause).is_some_and(Result::is_err) {
                findings.insert(cause, survey());
            }
        };
        renew(Cause::Nftables, changes.nftables, &mut || nftables::survey(netfilter, ports));
        renew(Cause::Iptables, changes.iptables, &mut iptables::survey);
        renew(Cause::Ipsec, changes.ipsec, &mut || {
            ipsec.as_mut().map_or(Ok(Vec::new()), ipsec::survey)
        });
        renew(Cause::Rule, changes.rules, &mut || rules::survey(routing, ports));
        renew(Cause::Tc, changes.tc, &mut || tc::survey(routing, ports));
    }

    /// Surveys the parts that can change without a word. Legacy iptables is one if its program has
    /// another `/run` than ours.
    pub fn poll(&mut self) {
        self.survey(&Changes { iptables: true, ..Changes::default() });
        self.findings.insert(Cause::Ipvs, ipvs::survey());
        self.findings
            .insert(Cause::Bpf, Ok(self.programs.survey(&mut self.netfilter, &self.ports)));
    }

    /// Policy that cannot be read may be anything, and so is a reason too.
    pub fn reasons(&self) -> Vec<Reason> {
        let each = self.findings.iter().flat_map(|(cause, finding)| match finding {
            Ok(details) => {
                details.iter().take(MOST_REASONS).map(|detail| cause.because(detail)).collect()
            }
            Err(error) => vec![cause.because(format_args!("it cannot be read: {error}"))],
        });
        each.collect()
    }
}
