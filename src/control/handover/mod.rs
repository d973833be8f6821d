//! Who has the ports' transit traffic, fibline or the kernel, and passing it from one to the other.
//!
//! No packet may be forwarded twice. So the guard takes a packet before the workers do, and gives
//! it back only once they have let it go.

mod hints;
mod supervisor;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use crate::control::guard::{
    Coverage, Exceptions, Guard, Heartbeat, Lease, Scope, source_exceptions,
};
use crate::control::policy::{Announcements, Cause, Reason, WatchedPort};
use crate::control::ports::{Claims, PortLink};
use crate::control::state::ControlState;
use crate::control::sysctl;
use crate::error::{Error, Place, Result};
use crate::forward::{Change, Gate, Workers};
use crate::port::{Listening, Waker};
use hints::hints;
use supervisor::{Supervisor, SupervisorTask};

/// How often some ports' sysctls are read, since the kernel does not announce them all.
const POLL_PERIOD: Duration = Duration::from_millis(100);
/// The kinds of upper interface that take a port's frames by something other than their MAC
/// address or VLAN tag.
const FRAME_STEALING_KINDS: [&[u8]; 3] = [b"ipvlan", b"ipvtap", b"macsec"];

/// A guard whose workers are still to be started.
pub(super) struct PreparedGuard {
    guard: Guard,
    heartbeat: Heartbeat,
    announcements: Announcements,
    pub gate: Arc<Gate>,
}

impl PreparedGuard {
    pub fn new(state: &mut ControlState) -> Result<Self> {
        state.ports.loses_udp_gso = sysctl::packet_sockets_lose_udp_gso();
        let (guard, heartbeat) = Guard::open(state.ports.loses_udp_gso)?;
        let watch = || {
            let announcements = Announcements::open(guard.id)?;
            let copies =
                announcements.descriptors().map(|descriptor| descriptor.try_clone_to_owned());
            let gate = Arc::new(Gate::new(copies.collect::<io::Result<_>>()?));
            io::Result::Ok((announcements, gate))
        };
        let (announcements, gate) = watch().at("cannot watch the kernel's policy")?;
        state.ports.all.iter_mut().for_each(|port| port.guarded_since = None);
        state.ports.read_settings(&mut state.mirror, |_| true);
        Ok(Self { guard, heartbeat, announcements, gate })
    }
}

pub(super) struct Handover {
    /// It is declared first, so that its lease ends before the guard's table goes.
    supervisor: Supervisor,
    guard: Guard,
    pub claims: Claims,
    /// What the guard is to cover once the workers have the latest tables.
    coverage: Coverage,
    /// The guard may cover more or less than that.
    is_guard_outdated: bool,
    exceptions: Exceptions,
    /// The interfaces whose policy has been scanned. Only they can be guarded.
    scanned: Arc<HashSet<u32>>,
    bypasses_policy: bool,
    /// The reasons to stand aside that the supervisor has found.
    policy: Vec<Reason>,
    /// Those that links and sysctls give.
    link_reasons: Vec<Reason>,
    /// Why the guard's table could not be changed.
    failure: Option<Reason>,
    /// Why its lease could not be had.
    lease_failure: Option<Reason>,
    /// A route that the engine refuses. Its packets would take a shorter one.
    refusal: Option<Reason>,
    /// All reasons, as the log last had them.
    reasons: Vec<Reason>,
    hints: Vec<String>,
    next_poll: Instant,
}

fn watched(ControlState { ports, mirror, .. }: &ControlState) -> Vec<WatchedPort> {
    let watched = ports.with_links(mirror).map(|PortLink { id, index, link }| WatchedPort {
        index,
        name: link.name.clone(),
        is_bridge: link.is_bridge(),
        is_stacked: link.parent.is_some() || !matches!(&link.kind[..], b"" | b"veth" | b"tun"),
        is_twin: ports.all[id as usize].port.is_userspace(),
    });
    watched.collect()
}

impl Handover {
    /// The kernel keeps all traffic until [`Handover::settle`] finds the workers ready.
    pub fn start(
        prepared: PreparedGuard,
        claims: Claims,
        state: &ControlState,
        workers: &Workers,
        control: Arc<Waker>,
        bypasses_policy: bool,
    ) -> Result<Self> {
        let PreparedGuard { guard, heartbeat, announcements, gate } = prepared;
        let lease = Lease::new(heartbeat, gate.clone(), workers.progress().clock.clone());
        let workers = workers.progress().clone();
        let watch = SupervisorTask { announcements, gate, workers, control, bypasses_policy };
        Ok(Self {
            supervisor: Supervisor::start(watch, lease, watched(state))?,
            guard,
            claims,
            coverage: Coverage::default(),
            is_guard_outdated: false,
            exceptions: Exceptions::default(),
            scanned: Arc::default(),
            bypasses_policy,
            policy: Vec::new(),
            link_reasons: Vec::new(),
            failure: None,
            lease_failure: None,
            refusal: None,
            reasons: Vec::new(),
            hints: Vec::new(),
            next_poll: Instant::now(),
        })
    }

    pub fn standing_aside(&self) -> impl Iterator<Item = &Reason> {
        self.reasons.iter().filter(|reason| !(self.bypasses_policy && reason.cause.is_policy()))
    }

    pub fn set_refusal(&mut self, error: Option<&Error>) {
        if self.refusal.is_some() != error.is_some() {
            self.refusal = error.map(|error| Cause::Table.because(error));
        }
    }

    /// Whether some port still waits for the scan of its policy.
    pub fn is_scanning(&self, ControlState { ports, mirror, .. }: &ControlState) -> bool {
        ports.with_links(mirror).any(|port| !self.scanned.contains(&port.index))
    }

    /// Takes in what the supervisor has found, and reads the sysctls that may have changed.
    pub fn review(&mut self, state: &mut ControlState) {
        if state.mirror.changed {
            self.supervisor.watch(watched(state));
        }
        let mut changed = std::mem::take(&mut state.mirror.changed_links);
        let mut shared = self.supervisor.lock();
        changed.extend(shared.changed_settings.drain(..));
        let serial = shared.settings_serial;
        state.mirror.changed |= !Arc::ptr_eq(&self.scanned, &shared.scanned);
        self.scanned = shared.scanned.clone();
        self.policy.clone_from(&shared.policy);
        drop(shared);

        let ControlState { ports, mirror, .. } = state;
        mirror.changed |= std::mem::replace(&mut ports.machine.settings_serial, serial) != serial;
        let is_due = Instant::now() >= self.next_poll;
        if is_due {
            self.next_poll = Instant::now() + POLL_PERIOD;
            self.claims.bind_inherited();
            changed.extend(ports.next_to_poll());
        }
        if !changed.is_empty() || is_due {
            ports.read_settings(mirror, |index| changed.contains(&index));
        }
        if mirror.changed {
            self.link_reasons = link_reasons(state);
            let hints = hints(state);
            let new = hints.iter().filter(|hint| !self.hints.contains(hint));
            state.warnings.extend(new.cloned());
            self.hints = hints;
        }
    }

    /// Has the guard cover the ports that are new, and marks them as ours.
    pub fn cover_ports(&mut self, state: &mut ControlState, now: impl Fn() -> u64) {
        let ControlState { ports, mirror, .. } = state;
        if !mirror.changed && self.failure.is_none() {
            return;
        }
        let mut coverage = Coverage {
            exceptions: self.exceptions.ranges.clone(),
            source_exceptions: self.coverage.source_exceptions.clone(),
            ..Coverage::default()
        };
        let mut covered = HashSet::default();
        let scanned = ports.with_links(mirror).filter(|port| self.scanned.contains(&port.index));
        for PortLink { id, link, .. } in scanned {
            let port = &ports.all[id as usize];
            // What arrives on a twin is what we have passed to the kernel.
            if !port.port.is_userspace() {
                coverage.entries.insert(link.name.clone());
                coverage.bridges.extend(link.is_bridge().then(|| (link.name.clone(), link.mac)));
            }
            coverage.exits.extend(port.can_be_exit(link).then(|| link.name.clone()));
            covered.insert(id);
        }
        self.widen(coverage);
        for (id, port) in (0..).zip(&mut ports.all) {
            if port.guarded_since.is_some() != covered.contains(&id) {
                port.guarded_since = covered.contains(&id).then(&now);
                mirror.changed = true;
            }
        }
    }

    /// Brings the exceptions up to date with the routes, for the guard and for the workers.
    pub fn cover_routes(
        &mut self,
        state: &mut ControlState,
        scope: Scope,
        changes: &mut Vec<Change>,
    ) {
        let touched = std::mem::take(&mut state.mirror.rib.touched);
        if self.exceptions.update(&state.mirror.rib, &state.resolver(), &touched, scope) {
            let exceptions = self.exceptions.ranges.clone();
            changes.push(Change::Exceptions(exceptions.clone().into()));
            self.widen(Coverage { exceptions, ..self.coverage.clone() });
        }
        if touched.is_empty() && scope == Scope::Routes {
            return;
        }
        let sources = source_exceptions(&state.mirror.rib);
        if sources != self.coverage.source_exceptions {
            changes.push(Change::SourceExceptions(sources.clone().into()));
            self.widen(Coverage { source_exceptions: sources, ..self.coverage.clone() });
        }
    }

    /// Has the guard drop what `coverage` says, besides what workers may still be forwarding.
    fn widen(&mut self, coverage: Coverage) {
        self.cover(&self.guard.coverage.joined(&coverage));
        (self.coverage, self.is_guard_outdated) = (coverage, true);
    }

    fn cover(&mut self, coverage: &Coverage) {
        let refusal = self.guard.cover(coverage).err();
        self.failure = refusal
            .map(|error| Cause::Guard.because(format_args!("the kernel refuses it: {error}")));
    }

    /// Stands aside if there is a reason to. It must be called before the workers get new tables.
    /// `is_behind` if the mirror has missed changes of routes.
    pub fn update_reasons(&mut self, state: &mut ControlState, is_behind: bool) {
        let kernel_is_router = state.ports.kernel_forwards();
        let mut shared = self.supervisor.lock();
        (shared.control_progress, shared.kernel_is_router) = (Instant::now(), kernel_is_router);
        shared.stall_was_seen = true;
        let lag = (is_behind && kernel_is_router).then(|| {
            Cause::Table.because("changes of routes were missed, and are being read again")
        });
        let faults = [&self.failure, &self.lease_failure, &self.refusal, &shared.stall, &lag];
        let reasons: Vec<Reason> = (self.policy.iter().chain(&self.link_reasons).cloned())
            .chain(route_reasons(state))
            .chain(faults.into_iter().flatten().cloned())
            .collect();
        if reasons == self.reasons {
            return;
        }
        let was_aside = self.standing_aside().next().is_some();
        self.reasons = reasons;
        match self.standing_aside().collect::<Vec<_>>()[..] {
            [] => {}
            [only] if Some(only) == lag.as_ref() => shared.lease.release(),
            _ => shared.lease.revoke(),
        }
        drop(shared);
        self.log_reasons(state, was_aside);
    }

    fn log_reasons(&self, state: &mut ControlState, was_aside: bool) {
        let list = self.reasons.iter().map(Reason::to_string).collect::<Vec<_>>().join("; ");
        let consequence = match state.ports.kernel_forwards() {
            true => "the kernel forwards",
            false => "nothing is forwarded, as the kernel's forwarding is off",
        };
        let is_aside = self.standing_aside().next().is_some();
        if was_aside && !is_aside {
            state.notes.push("forwarding again: the cause has gone".into());
        }
        state.warnings.extend(match is_aside {
            false if self.reasons.is_empty() => None,
            false => Some(format!("transit traffic bypasses the kernel's policy ({list})")),
            true if self.reasons.iter().all(|reason| reason.cause.is_policy()) => Some(format!(
                "standing aside, so {consequence}, because of policy that fibline does not implement \
                 ({list}); --bypass-kernel-policy forwards anyway"
            )),
            true => Some(format!("standing aside, so {consequence} ({list})")),
        });
    }

    /// Call it once the workers have the latest tables. It narrows the guard to what they forward,
    /// and takes the lease if it may. `is_current` if no kernel event is pending.
    pub fn settle(&mut self, workers: &mut Workers, is_current: bool) {
        if std::mem::take(&mut self.is_guard_outdated) {
            self.cover(&self.coverage.clone());
        }
        let is_persistent = |reason: &Reason| Some(reason) != self.lease_failure.as_ref();
        // `self.reasons` may not yet include what the last review found.
        let has_policy =
            !(self.bypasses_policy || self.policy.is_empty() && self.link_reasons.is_empty());
        if has_policy || self.standing_aside().any(is_persistent) || self.failure.is_some() {
            // If this fails, frames are only read for nothing.
            workers.listen(Listening::NewIp).ok();
            return;
        }
        let may_wait = self.supervisor.lock().kernel_is_router;
        if may_wait && !(is_current && workers.check_progress().is_ok()) {
            return;
        }
        let acquired = workers.listen(Listening::All).and_then(|()| {
            match self.supervisor.acquire_lease(&self.policy) {
                // While no interface is up, there is no traffic to take.
                Err(error) if error.kind() == io::ErrorKind::NetworkDown => Ok(()),
                acquired => acquired.map_err(Error::of),
            }
        });
        self.lease_failure = acquired.err().map(|error| Cause::Guard.because(error));
    }

    /// Gives the traffic to the kernel. The workers still forward what has come so far.
    pub fn release(&self) {
        self.supervisor.lock().lease.release();
    }
}

fn link_reasons(ControlState { ports, mirror, .. }: &ControlState) -> Vec<Reason> {
    let mut reasons = Vec::new();
    for PortLink { id, link, .. } in ports.with_links(mirror) {
        let name = || link.display_name();
        if let Some(master) = link.master.and_then(|master| mirror.links.get(&master)) {
            let detail = format!("{} has become part of {}", name(), master.display_name());
            reasons.push(Cause::Master.because(detail));
        }
        if ports.all[id as usize].settings.forwards_broadcasts {
            reasons.push(Cause::Sysctl.because(format_args!("bc_forwarding is on for {}", name())));
        }
    }
    for upper in mirror.links.values().filter(|link| FRAME_STEALING_KINDS.contains(&&link.kind[..]))
    {
        let port = upper.parent.and_then(|parent| ports.of_interface(parent));
        reasons.extend(port.map(|id| {
            let port = &ports.all[id as usize].port.name;
            Cause::Master.because(format_args!("{} takes frames from {port}", upper.display_name()))
        }));
    }
    if ports.forwards_by_path_mtu {
        reasons.push(Cause::Sysctl.because("net.ipv4.ip_forward_use_pmtu is on"));
    }
    reasons
}

fn route_reasons(
    ControlState { ports, mirror, .. }: &ControlState,
) -> impl Iterator<Item = Reason> {
    let unfollowed = (mirror.rib.unfollowed > 0).then(|| {
        Cause::Route
            .because("a route selects by source or type of service, or is in the table `default`")
    });
    let conflict =
        mirror.rib.conflicts.first().cloned().or_else(|| mirror.rib.static_within_local_network());
    let conflict = conflict.filter(|_| ports.kernel_forwards());
    unfollowed.into_iter().chain(conflict.map(|prefix| {
        Cause::Route.because(format_args!(
            "the kernel has a route to {prefix} that no static one can precede"
        ))
    }))
}
