//! What a twin has in common with the network card that it stands for.

use std::io;

use pnet_base::MacAddr;

use super::device::Twin;
use crate::port::device;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::port) struct TwinSettings {
    pub mac: MacAddr,
    pub mtu: u32,
    /// The multicast groups of the interface, and of those that are built on it.
    pub groups: Vec<MacAddr>,
}

/// A line of `dev_mcast` has an interface's index and name, two counts, and a group.
fn group_of(line: &str, interface: &str) -> Option<MacAddr> {
    let [_, name, _, _, group] = *line.split_whitespace().collect::<Vec<_>>() else { return None };
    let [_, _, octets @ ..] = u64::from_str_radix(group, 16).ok()?.to_be_bytes();
    (name == interface).then(|| octets.into())
}

impl Twin {
    pub fn settings(&self) -> io::Result<TwinSettings> {
        let name = self.with_tap(device::tap_name)?;
        let groups = std::fs::read("/proc/thread-self/net/dev_mcast")?;
        let groups = String::from_utf8_lossy(&groups);
        Ok(TwinSettings {
            mac: device::hardware(&name)?.1.into(),
            mtu: device::mtu(&name)?,
            groups: groups.lines().filter_map(|line| group_of(line, &name)).collect(),
        })
    }

    pub fn set_mtu(&self, mtu: u32) -> io::Result<()> {
        device::set_mtu(&self.with_tap(device::tap_name)?, mtu)
    }

    /// A device that the user made keeps the address that it has.
    pub fn adopt_mac(&self, mac: MacAddr) -> io::Result<()> {
        if self.was_there || mac.is_zero() || !mac.is_unicast() {
            return Ok(());
        }
        device::set_mac(&self.with_tap(device::tap_name)?, mac.octets())
    }
}
