//! The thread that keeps the guard's lease, for as long as all is well.
//!
//! It ends the lease when the kernel gets policy that we do not implement, and when a worker or the
//! control thread stalls. It does nothing else, so that no long job can delay it. Only the control
//! thread begins a lease.

use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use foldhash::HashSet;

use crate::control::guard::{LEASE_PERIOD, Lease};
use crate::control::policy::{Announcements, Cause, Changes, PolicyScanner, Reason, WatchedPort};
use crate::cpu::{Thread, spawn};
use crate::error::{Place, Result};
use crate::forward::{Gate, STALL_TIME, WorkerProgress};
use crate::port::{Waker, wait_for_input};

/// Policy without notifications is polled at each renewal, but for at most 1/200 of the time.
const POLLING_SHARE: u32 = 200;

/// What the supervisor and the control thread share. Neither holds it while it waits for anything.
pub(super) struct Supervision {
    pub lease: Lease,
    /// The policy as last scanned, and the interfaces for which it was.
    pub policy: Vec<Reason>,
    pub scanned: Arc<HashSet<u32>>,
    /// It stays until the control thread has seen it.
    pub stall: Option<Reason>,
    pub stall_was_seen: bool,
    /// The interfaces whose sysctls the control thread has yet to read again.
    pub changed_settings: Vec<u32>,
    /// It counts the announcements of sysctl changes.
    pub settings_serial: u64,
    pub control_progress: Instant,
    /// Otherwise nothing is gained by leaving the traffic to the kernel after a stall.
    pub kernel_is_router: bool,
    /// Ports to scan in the place of the present ones.
    new_ports: Option<Vec<WatchedPort>>,
    is_ending: bool,
}

struct SupervisorShared {
    state: Mutex<Supervision>,
    waker: Waker,
}

impl SupervisorShared {
    fn lock(&self) -> MutexGuard<'_, Supervision> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// All that the thread works with.
pub(super) struct SupervisorTask {
    pub announcements: Announcements,
    pub gate: Arc<Gate>,
    pub workers: Arc<WorkerProgress>,
    /// It is woken whenever something has changed.
    pub control: Arc<Waker>,
    pub bypasses_policy: bool,
}

/// The control thread's end. Dropping it ends the thread, and then the lease.
pub(super) struct Supervisor {
    shared: Arc<SupervisorShared>,
    ports: Vec<WatchedPort>,
    thread: Option<Thread<()>>,
}

impl Supervisor {
    /// The first scan is done when this returns.
    pub fn start(watch: SupervisorTask, lease: Lease, ports: Vec<WatchedPort>) -> Result<Self> {
        let mut scanner = PolicyScanner::open(watch.announcements.has_ipsec())
            .at("cannot read the kernel's policy")?;
        let state = Supervision {
            lease,
            policy: Vec::new(),
            scanned: Arc::default(),
            stall: None,
            stall_was_seen: false,
            changed_settings: Vec::new(),
            settings_serial: 0,
            control_progress: Instant::now(),
            kernel_is_router: false,
            new_ports: Some(ports.clone()),
            is_ending: false,
        };
        let shared = Arc::new(SupervisorShared { state: Mutex::new(state), waker: Waker::new()? });
        watch.scan_new_ports(&mut scanner, &shared);
        let for_thread = shared.clone();
        let thread = spawn("supervisor", move || {
            watch.run(&mut scanner, &for_thread);
            Ok(())
        })?;
        Ok(Self { shared, ports, thread: Some(thread) })
    }

    pub fn lock(&self) -> MutexGuard<'_, Supervision> {
        self.shared.lock()
    }

    /// Has the policy scanned again if the ports are not those that it was scanned for.
    pub fn watch(&mut self, ports: Vec<WatchedPort>) {
        if self.ports != ports {
            self.lock().new_ports = Some(ports.clone());
            self.ports = ports;
            self.shared.waker.wake();
        }
    }

    /// Begins the lease, unless there is a reason against it that the caller has not yet seen.
    pub fn acquire_lease(&self, known_policy: &[Reason]) -> io::Result<()> {
        let mut state = self.lock();
        match state.lease.is_held() || state.stall.is_some() || state.policy != known_policy {
            true => Ok(()),
            false => state.lease.acquire(),
        }
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.lock().is_ending = true;
        self.shared.waker.wake();
        // The thread has no result.
        self.thread.take().map(Thread::join);
        self.lock().lease.revoke();
    }
}

impl SupervisorTask {
    fn run(mut self, scanner: &mut PolicyScanner, shared: &SupervisorShared) {
        let mut last_renewal = Instant::now();
        let mut next_poll = Instant::now();
        while !shared.lock().is_ending {
            let descriptors = self.announcements.descriptors().chain([shared.waker.as_fd()]);
            if wait_for_input(descriptors, LEASE_PERIOD.saturating_sub(last_renewal.elapsed())) {
                shared.waker.clear();
                self.gate.clone().hold_during(|| self.read_announcements(scanner, shared));
                self.scan_new_ports(scanner, shared);
            }
            let now = Instant::now();
            if now - last_renewal < LEASE_PERIOD {
                continue;
            }
            self.renew(&mut shared.lock(), now - last_renewal > STALL_TIME);
            last_renewal = now;
            if now >= next_poll {
                scanner.poll();
                next_poll = now + POLLING_SHARE * now.elapsed().min(LEASE_PERIOD / 10);
                self.report(scanner, &mut shared.lock());
            }
        }
    }

    fn read_announcements(&mut self, scanner: &mut PolicyScanner, shared: &SupervisorShared) {
        let changes = self.announcements.read(&scanner.ports);
        scanner.scan(&changes);
        let mut state = shared.lock();
        self.report(scanner, &mut state);
        if !changes.settings.is_empty() {
            state.changed_settings.extend(changes.settings);
            state.settings_serial += 1;
            self.gate.require_settings(state.settings_serial);
            self.control.wake();
        }
    }

    /// A port is the kernel's until this is done, so the workers need not wait.
    fn scan_new_ports(&self, scanner: &mut PolicyScanner, shared: &SupervisorShared) {
        let Some(ports) = shared.lock().new_ports.take() else { return };
        scanner.ports = ports;
        scanner.scan(&Changes::of_all_policy());
        scanner.poll();
        let mut state = shared.lock();
        self.report(scanner, &mut state);
        let indices = scanner.ports.iter().map(|port| port.index);
        // Sysctl changes of a port were ignored until now, so its sysctls are read again.
        let new: Vec<u32> =
            indices.clone().filter(|index| !state.scanned.contains(index)).collect();
        state.changed_settings.extend(new);
        state.lease.interfaces = indices.clone().collect();
        state.scanned = Arc::new(indices.collect());
        self.control.wake();
    }

    fn report(&self, scanner: &PolicyScanner, state: &mut Supervision) {
        let policy = scanner.reasons();
        if !(policy.is_empty() || self.bypasses_policy) {
            state.lease.revoke();
        }
        if std::mem::replace(&mut state.policy, policy) != state.policy {
            self.control.wake();
        }
    }

    /// `was_suspended` if this thread has stalled itself, as when the process was stopped.
    fn renew(&self, state: &mut Supervision, was_suspended: bool) {
        let stalled = match self.workers.stalled_worker() {
            _ if !state.kernel_is_router => None,
            _ if was_suspended => Some("the process".into()),
            Some(worker) => Some(format!("worker {worker}")),
            None => {
                (state.control_progress.elapsed() > STALL_TIME).then(|| "the control thread".into())
            }
        };
        let had_stall = state.stall.is_some();
        match stalled {
            Some(who) => {
                state.lease.revoke();
                state.stall_was_seen &= had_stall;
                state.stall.get_or_insert_with(|| {
                    Cause::Stall.because(format_args!("{who} made no progress"))
                });
            }
            None => {
                state.lease.renew();
                state.stall.take_if(|_| state.stall_was_seen);
            }
        }
        if state.stall.is_some() != had_stall {
            self.control.wake();
        }
    }
}
