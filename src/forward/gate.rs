//! What tells the workers whether the kernel's guard holds, and whether its policy may have changed.
//!
//! The kernel announces a change of policy before the command returns. So a worker that has received
//! a burst, and then finds no announcement unread and no survey under way, knows that every frame of
//! the burst came before any change.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use rustix::event::{Timespec, epoll};

use crate::port::Arrival;

/// The times of arrival, on the workers' clock, at which the guard kept frames from the kernel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct GuardedTime {
    since: i64,
    until: i64,
}

impl GuardedTime {
    pub const NEVER: Self = Self { since: i64::MAX, until: i64::MIN };

    #[inline(always)]
    pub fn includes(self, arrival: &Arrival) -> bool {
        (self.since..self.until).contains(&(arrival.since as i64))
    }
}

/// All the time, as where there is no kernel to keep anything from.
impl Default for GuardedTime {
    fn default() -> Self {
        Self { since: i64::MIN, until: i64::MAX }
    }
}

/// It starts closed. Times are on the workers' clock.
#[derive(Debug, Default)]
pub(crate) struct Gate {
    /// The sockets on which the kernel announces changes of policy.
    announcements: Vec<OwnedFd>,
    opened_at: AtomicU64,
    closed_at: AtomicU64,
    /// From then on the kernel may have taken the traffic back.
    expiry: AtomicU64,
    is_surveying: AtomicBool,
    /// Tables with an older serial lack a sysctl that has been announced.
    settings_serial: AtomicU64,
}

impl Gate {
    pub fn new(announcements: Vec<OwnedFd>) -> Self {
        Self { announcements, ..Self::default() }
    }

    /// A worker reads the expiry first, and so never joins the new one to an earlier opening.
    pub fn open(&self, now: u64, expiry: u64) {
        self.opened_at.store(now, SeqCst);
        self.closed_at.store(i64::MAX as u64, SeqCst);
        self.extend(expiry);
    }

    pub fn extend(&self, expiry: u64) {
        self.expiry.store(expiry, SeqCst);
    }

    /// Frames that came earlier are still forwarded.
    pub fn close(&self, now: u64) {
        self.closed_at.store(now, SeqCst);
    }

    /// No frame is forwarded any more, whenever it came.
    pub fn close_at_once(&self) {
        self.expiry.store(0, SeqCst);
    }

    /// Holds the workers back while `survey` reads the announcements and acts on them.
    pub fn hold_during<T>(&self, survey: impl FnOnce() -> T) -> T {
        self.is_surveying.store(true, SeqCst);
        let result = survey();
        self.is_surveying.store(false, SeqCst);
        result
    }

    /// Holds the workers back until they have tables with this serial.
    pub fn require_settings(&self, serial: u64) {
        self.settings_serial.store(serial, SeqCst);
    }

    #[inline]
    pub(super) fn guarded_time(&self, now: u64) -> GuardedTime {
        if now >= self.expiry.load(SeqCst) {
            return GuardedTime::NEVER;
        }
        let until = self.closed_at.load(SeqCst) as i64;
        GuardedTime { since: self.opened_at.load(SeqCst) as i64, until }
    }
}

/// One worker's side of the gate. Each has its own epoll instance, so that they share no counter.
pub(super) struct GateWatch {
    pub gate: Arc<Gate>,
    epoll: OwnedFd,
}

impl GateWatch {
    pub fn new(gate: Arc<Gate>) -> io::Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        for socket in &gate.announcements {
            epoll::add(&epoll, socket, epoll::EventData::new_u64(0), epoll::EventFlags::IN)?;
        }
        Ok(Self { gate, epoll })
    }

    /// Whether a burst that has just been received must wait for a survey or for newer tables.
    #[inline]
    pub fn must_hold(&self, settings_serial: u64, now: u64) -> bool {
        if now >= self.gate.expiry.load(SeqCst) {
            return false;
        }
        // The order matters: a survey is flagged before it empties the sockets.
        let mut events = [std::mem::MaybeUninit::uninit()];
        let ready = epoll::wait(&self.epoll, &mut events, Some(&Timespec::default()));
        !ready.is_ok_and(|(ready, _)| ready.is_empty())
            || self.gate.is_surveying.load(SeqCst)
            || settings_serial < self.gate.settings_serial.load(SeqCst)
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use super::*;
    use crate::port::Waker;

    #[test]
    fn a_burst_waits_from_the_announcement_until_its_survey_and_its_settings() {
        let announcement = Waker::new().unwrap();
        let gate = Arc::new(Gate::new(vec![announcement.as_fd().try_clone_to_owned().unwrap()]));
        let watch = GateWatch::new(gate.clone()).unwrap();
        gate.open(10, 100);
        assert!(!watch.must_hold(0, 20));
        announcement.wake();
        assert!(watch.must_hold(0, 20) && !watch.must_hold(0, 100));
        gate.hold_during(|| {
            announcement.clear();
            assert!(watch.must_hold(0, 20));
            gate.require_settings(1);
        });
        assert!(watch.must_hold(0, 20) && !watch.must_hold(1, 20));
    }

    #[test]
    fn only_frames_that_came_while_it_was_open_pass_and_only_until_it_expires() {
        let gate = Gate::default();
        let passing =
            |now| [5, 15, 25].map(|since| gate.guarded_time(now).includes(&Arrival::plain(since)));
        assert_eq!(passing(30), [false; 3]);
        gate.open(10, 100);
        assert_eq!((passing(30), passing(100)), ([false, true, true], [false; 3]));
        gate.close(20);
        assert_eq!(passing(30), [false, true, false]);
        gate.close_at_once();
        assert_eq!(passing(30), [false; 3]);
    }
}
