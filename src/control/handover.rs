//! Who has the ports' transit traffic, fibline or the kernel, and passing it from one to the other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::guard::{Exceptions, Guard, Guarded};
use super::policy::{Cause, Reason, WatchedPort, Watcher};
use super::routes::Rank;
use super::settings;
use super::sources::Sources;
use crate::error::{Error, Result};
use crate::forward::Object;
use crate::port::Waker;

/// How often the sysctls are read and the guard is checked, unless that would take more than a
/// hundredth of the time.
const POLL_PERIOD: Duration = Duration::from_millis(100);

/// The ports' interfaces and the next-hop objects for which exceptions were found.
type Setting = (Vec<Option<u32>>, HashMap<u32, Object>);

pub(super) struct Handover {
    guard: Guard,
    inherited: Vec<String>,
    /// What the guard was last given.
    guarded: Vec<Guarded>,
    exceptions: Exceptions,
    exceptions_for: Option<Setting>,
    /// Why the guard could not be put in place, until that is tried again.
    failure: Option<Reason>,
    /// A route that the engine refuses. Its packets would take a shorter one.
    refusal: Option<Reason>,
    watcher: Watcher,
    bypass: bool,
    reasons: Vec<Reason>,
    /// Those of the reasons that the mirror shows.
    mirrored: Vec<Reason>,
    hints: Vec<String>,
    next_poll: Instant,
    is_due: bool,
}

fn watched(Sources { ports, mirror, .. }: &Sources) -> Vec<WatchedPort> {
    let each = ports.with_links(mirror);
    each.map(|(_, index, link)| WatchedPort {
        index,
        name: link.name.clone(),
        is_bridge: link.kind == b"bridge",
        is_stacked: link.parent.is_some() || !matches!(&link.kind[..], b"" | b"veth" | b"tun"),
    })
    .collect()
}

fn to_guard(Sources { ports, mirror, .. }: &Sources) -> Vec<Guarded> {
    let each = ports.with_links(mirror).map(|(id, index, link)| {
        let is_tun = ports.all[id as usize].port.interface.as_ref().is_some_and(|own| own.is_tun);
        Guarded { index, name: link.name.clone(), is_tun }
    });
    each.collect()
}

impl Handover {
    /// The kernel keeps all traffic until the first [`Handover::take_over`].
    /// The ports that are `inherited` are still another fibline's.
    pub fn new(
        sources: &mut Sources,
        inherited: Vec<String>,
        bypass: bool,
        control: Arc<Waker>,
    ) -> Result<Self> {
        let guard = Guard::new(&mut sources.warnings)?;
        sources.ports.guard_leaves_routes = guard.can_leave_routes();
        sources.ports.all.iter_mut().for_each(|port| port.guarded_since = None);
        sources.ports.read_settings(&mut sources.mirror);
        let mut handover = Self {
            inherited,
            guard,
            guarded: Vec::new(),
            exceptions: Exceptions::default(),
            exceptions_for: None,
            failure: None,
            refusal: None,
            watcher: Watcher::start(watched(sources), control)?,
            bypass,
            reasons: Vec::new(),
            mirrored: Vec::new(),
            hints: Vec::new(),
            next_poll: Instant::now(),
            is_due: true,
        };
        to_guard(sources).iter().try_for_each(|port| handover.claim(port.index, &port.name))?;
        Ok(handover)
    }

    /// Fails if another fibline has the interface, unless that is the one whose place we take.
    pub fn claim(&mut self, index: u32, name: &[u8]) -> Result<()> {
        let inherited = self.inherited.extract_if(.., |own| own.as_bytes() == name).count();
        if inherited > 0 { Ok(()) } else { self.guard.claim(index, name) }
    }

    pub fn standing_aside(&self) -> impl Iterator<Item = &Reason> {
        self.reasons.iter().filter(|own| !self.bypass || !own.cause.is_policy())
    }

    pub fn set_refusal(&mut self, error: Option<&Error>) {
        if self.refusal.is_some() != error.is_some() {
            self.refusal = error.map(|error| Cause::Table.because(error));
            self.is_due = true;
        }
    }

    /// For an interface that is no longer a port.
    pub fn release(&mut self, index: u32) {
        self.guard.release(index);
        self.guarded.retain(|own| own.index != index);
        let _tried_again_with_the_next_change =
            self.guard.keep_to(&self.guarded, &self.exceptions.ranges);
    }

    /// Looks at the kernel's settings and policy, and says what has changed.
    pub fn review(&mut self, sources: &mut Sources) {
        let begun = Instant::now();
        if sources.mirror.changed || begun >= self.next_poll {
            sources.ports.read_settings(&mut sources.mirror);
            let hints = hints(sources);
            sources
                .warnings
                .extend(hints.iter().filter(|hint| !self.hints.contains(hint)).cloned());
            (self.hints, self.is_due) = (hints, true);
            self.next_poll = begun + (100 * begun.elapsed()).clamp(POLL_PERIOD, 10 * POLL_PERIOD);
        }
        if self.is_due || !sources.mirror.rib.touched.is_empty() {
            self.mirrored = mirrored_reasons(sources);
        }
        let reasons = [
            self.watcher.reasons(watched(sources)),
            &self.mirrored,
            self.failure.as_slice(),
            self.refusal.as_slice(),
        ]
        .concat();
        if reasons != self.reasons {
            let list = reasons.iter().map(Reason::to_string).collect::<Vec<_>>().join("; ");
            let forwards = sources.ports.machine.kernel_is_router.contains(&true);
            let consequence = if forwards {
                "the kernel forwards"
            } else {
                "nothing is forwarded, as the kernel's forwarding is off"
            };
            let is_own_fault = self.failure.is_some() || self.refusal.is_some();
            match (&reasons[..], self.bypass) {
                ([], true) if self.standing_aside().next().is_none() => {}
                ([], _) => sources.notes.push("forwarding again: the cause has gone".into()),
                _ if is_own_fault => sources.warnings.push(format!("standing aside, so {consequence} ({list})")),
                (_, true) => sources.warnings.push(format!("transit traffic bypasses the kernel's policy ({list})")),
                (_, false) => sources.warnings.push(format!(
                    "standing aside, so {consequence}, because of policy that fibline does not implement ({list}); \
                     --bypass-kernel-policy forwards anyway"
                )),
            }
            (self.reasons, self.is_due) = (reasons, true);
        }
    }

    /// Brings the guard up to date with the routes, and marks the ports that it has as ours.
    pub fn take_over(&mut self, sources: &mut Sources, now: impl Fn() -> u64) {
        let is_due = std::mem::take(&mut self.is_due) || sources.mirror.changed;
        if sources.mirror.changed {
            sources.ports.refresh(&sources.mirror, &mut sources.warnings);
        }
        let has_policy = self.refusal.is_some()
            || (!self.bypass && self.reasons.iter().any(|own| own.cause.is_policy()));
        let touched = std::mem::take(&mut sources.mirror.rib.touched);
        if has_policy {
            self.exceptions_for = None;
        } else if self.update_exceptions(sources, &touched, is_due) || is_due {
            let mut wanted = to_guard(sources);
            let mut kept = self.guard.keep_to(&wanted, &self.exceptions.ranges);
            if kept.is_err() && !self.guarded.is_empty() {
                // A new interface may have gone again already, which must not cost the others.
                wanted.retain(|port| self.guarded.contains(port));
                kept = self.guard.keep_to(&wanted, &self.exceptions.ranges);
            }
            self.failure = kept
                .err()
                .map(|error| Cause::Guard.because(format_args!("the kernel refuses it: {error}")));
            self.guarded = wanted;
        }
        let is_working = !has_policy && self.failure.is_none();
        if !(is_due
            || sources.ports.all.iter().any(|own| own.guarded_since.is_some() && !is_working))
        {
            return;
        }
        let guarded: HashSet<u32> = self.guarded.iter().map(|own| own.index).collect();
        for own in &mut sources.ports.all {
            let index = own.port.interface.as_ref().map(|interface| interface.index);
            let is_ours = is_working && index.is_some_and(|index| guarded.contains(&index));
            if own.guarded_since.is_some() != is_ours {
                own.guarded_since = is_ours.then(&now);
                sources.mirror.changed = true;
            }
        }
    }

    /// Returns whether they were found anew.
    fn update_exceptions(
        &mut self,
        sources: &Sources,
        touched: &[crate::addr::Prefix],
        is_due: bool,
    ) -> bool {
        let rib = &sources.mirror.rib;
        let resolver = sources.resolver();
        let interfaces = || sources.ports.machine.ports.iter().map(|port| port.interface);
        let is_stale = self.exceptions_for.as_ref().is_none_or(|(ports, objects)| {
            (is_due
                && (!interfaces().eq(ports.iter().copied()) || *objects != sources.mirror.objects))
                || touched.iter().any(|prefix| self.exceptions.depend_on(prefix, rib, &resolver))
        });
        if is_stale && self.guard.can_leave_routes() {
            self.exceptions = Exceptions::find(rib, &resolver);
            self.exceptions_for = Some((interfaces().collect(), sources.mirror.objects.clone()));
        }
        is_stale && self.guard.can_leave_routes()
    }

    /// Lifts the guard once the workers, if they `are_current`, have stood aside.
    pub fn give_back(&mut self, sources: &mut Sources, are_current: bool) {
        let stands_aside = sources.ports.all.iter().all(|port| port.guarded_since.is_none());
        if are_current && stands_aside && !self.guarded.is_empty() {
            self.end();
        }
    }

    pub fn end(&mut self) {
        let _it_goes_with_the_process = self.guard.keep_to(&[], &Default::default());
        self.guarded.clear();
    }
}

fn mirrored_reasons(Sources { ports, mirror, .. }: &Sources) -> Vec<Reason> {
    let enslaved = ports
        .with_links(mirror)
        .filter_map(|(_, _, link)| Some((link, mirror.links.get(&link.master?)?)));
    let enslaved = enslaved.map(|(link, master)| {
        Cause::Master.because(format_args!(
            "{} has become part of {}",
            link.display_name(),
            master.display_name()
        ))
    });
    let has_unfollowed =
        mirror.rib.kernel_routes().any(|route| matches!(route.rank, Rank::Unfollowed(_)));
    let unfollowed = has_unfollowed.then(|| {
        Cause::Route
            .because("a route selects by source or type of service, or is in the table `default`")
    });
    enslaved.chain(unfollowed).collect()
}

/// Settings under which fibline forwards, but hosts may not send it their traffic.
fn hints(Sources { ports, mirror, .. }: &Sources) -> Vec<String> {
    let mut hints = Vec::new();
    let mut has_ipv6 = false;
    for (_, index, link) in ports.with_links(mirror) {
        let parent = link
            .parent
            .and_then(|parent| mirror.links.get(&parent))
            .filter(|_| link.kind == b"macvlan");
        let is_port = |index| ports.with_links(mirror).any(|port| Some(port.1) == index);
        if let Some(parent) =
            parent.filter(|parent| !is_port(link.parent) && settings::answers_any_arp(&parent.name))
        {
            let (port, parent) = (link.display_name(), parent.display_name());
            hints.push(format!(
                "{parent} answers ARP for the addresses of its macvlan {port}, so IPv4 traffic may come by {parent}, \
                 which is no port; set net.ipv4.conf.{parent}.arp_ignore=1"
            ));
        }
        let is_global =
            |address| matches!(address, std::net::IpAddr::V6(own) if !own.is_unicast_link_local());
        has_ipv6 |= mirror.addresses.iter().any(|own| own.0 == index && is_global(own.1.address));
    }
    if has_ipv6 && !ports.machine.kernel_is_router[1] {
        hints.push(
            "net.ipv6.conf.all.forwarding is 0, so the kernel tells its neighbours that this is no router, and \
             hosts drop a default route that they learnt by advertisement; set it to 1"
                .into(),
        );
    }
    hints
}
