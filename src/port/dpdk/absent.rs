//! What a build without the feature `dpdk` has in place of such ports.

use pnet_base::MacAddr;

use super::spec::{DpdkOptions, DpdkSpec};
use crate::error::{Result, fail};
use crate::port::queue::Queues;
use crate::port::setup::PortSetup;

pub(crate) enum DpdkPort {}

fn refuse<T>(spec: &DpdkSpec) -> Result<T> {
    fail!(
        "this fibline was built without DPDK, which {} needs; in its source folder, run \
         `sudo apt-get install libdpdk-dev pkg-config && cargo install --locked --features dpdk --path .`",
        spec.name()
    )
}

impl DpdkPort {
    pub fn check(spec: &DpdkSpec) -> Result<()> {
        refuse(spec)
    }

    pub(in crate::port) fn open(
        _: &PortSetup,
        spec: &DpdkSpec,
        _: &DpdkOptions,
    ) -> Result<(Self, Vec<Queues>)> {
        refuse(spec)
    }

    pub fn has_link(&self) -> bool {
        match *self {}
    }

    pub fn mac(&self) -> MacAddr {
        match *self {}
    }

    pub fn mtu(&self) -> u32 {
        match *self {}
    }

    pub fn set_promiscuous(&self, _: bool) {
        match *self {}
    }
}

pub(crate) fn buffers_in_use() -> Option<u64> {
    None
}
