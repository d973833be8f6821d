//! The thread that keeps a device and its twin alike, and reads the device's link and drops.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use pnet_base::MacAddr;

use crate::port::events::PeerEvents;
use crate::port::rte::Device;
use crate::port::twin::{Twin, TwinSettings};
use crate::port::wait::{Waker, wait_for_input};

/// The kernel announces no change of an interface's multicast groups, and few drivers one of the link.
const POLL_PERIOD: Duration = Duration::from_millis(50);

/// What the monitor, the workers and the port's owner tell each other.
#[derive(Default)]
pub(super) struct DeviceStatus {
    pub has_link: AtomicBool,
    /// The frames that have been lost before a worker had them, and are yet to be counted.
    pub drops: AtomicU64,
    pub wants_promiscuous: AtomicBool,
    pub is_closed: AtomicBool,
}

pub(super) struct Monitor {
    pub name: String,
    pub device: Device,
    pub status: Arc<DeviceStatus>,
    pub twin: Option<Arc<Twin>>,
    pub events: Arc<PeerEvents>,
    /// The address that the device has, and its largest MTU.
    pub mac: MacAddr,
    pub mtu: u32,
}

/// Which frames the device has been told to take.
#[derive(Default)]
struct Filters {
    settings: Option<TwinSettings>,
    /// It has refused the twin's address, or both its groups and all groups.
    is_insufficient: bool,
    is_promiscuous: Option<bool>,
}

impl Monitor {
    pub fn run(mut self, closing: &Waker) {
        let mut filters = Filters::default();
        let mut counted = self.device.drops().unwrap_or(0);
        while !self.status.is_closed.load(Ordering::Relaxed) {
            self.set_filters(&mut filters);
            self.follow_link();
            if let Some(drops) = self.device.drops() {
                let more = drops.saturating_sub(std::mem::replace(&mut counted, drops));
                self.status.drops.fetch_add(more, Ordering::Relaxed);
            }
            wait_for_input([closing.as_fd()], POLL_PERIOD);
        }
    }

    fn follow_link(&mut self) {
        let has_link = self.device.has_link();
        if self.status.has_link.swap(has_link, Ordering::Relaxed) != has_link {
            self.twin.iter().for_each(|twin| twin.set_carrier(has_link));
            let change = if has_link { "has a link" } else { "has lost its link" };
            self.events.log(format!("{} {change}", self.name));
        }
    }

    fn set_filters(&mut self, filters: &mut Filters) {
        if let Some(twin) = &self.twin
            && let Ok(settings) = twin.settings()
            && filters.settings.as_ref() != Some(&settings)
        {
            if settings.mtu > self.mtu && twin.set_mtu(self.mtu).is_ok() {
                let (name, mtu) = (&self.name, self.mtu);
                self.events.log(format!("{name} has the MTU {mtu} now, the largest of its device"));
            }
            if settings.mac != self.mac && self.device.set_mac(settings.mac) {
                self.mac = settings.mac;
            }
            // The kernel does not show that a program wants all groups. Some virtual functions
            // accept that request and still pass only the listed ones.
            let has_groups =
                self.device.set_groups(&settings.groups) | self.device.accept_all_groups();
            filters.is_insufficient = settings.mac != self.mac || !has_groups;
            filters.settings = Some(TwinSettings { mtu: settings.mtu.min(self.mtu), ..settings });
        }
        let wanted = self.twin.is_none()
            || filters.is_insufficient
            || self.status.wants_promiscuous.load(Ordering::Relaxed);
        if filters.is_promiscuous.replace(wanted) != Some(wanted) {
            // A virtual device that refuses has no filter at all.
            self.device.set_promiscuous(wanted);
        }
    }
}
