//! Asking the kernel how it would send to one address.

use std::net::IpAddr;

use linux_raw_sys::netlink::rtmsg;

use super::message::{NetlinkMessage, body, route_query};
use super::socket::Netlink;

#[derive(Debug, Default)]
pub(crate) struct KernelPath {
    pub gateway: Option<IpAddr>,
    pub source: Option<IpAddr>,
}

/// The path to `destination` by the interface with this index. It is empty if there is none.
pub(crate) fn kernel_path(destination: IpAddr, interface: u32) -> KernelPath {
    let query = body(&route_query(destination, 0), &[(libc::RTA_OIF, &interface.to_ne_bytes())]);
    let mut path = KernelPath::default();
    let read = |answer: NetlinkMessage| {
        let attributes = answer.attributes(size_of::<rtmsg>());
        if attributes.number(libc::RTA_OIF) == Some(interface) {
            path.gateway = attributes.ip(libc::RTA_GATEWAY);
            path.source = attributes.ip(libc::RTA_PREFSRC);
        }
    };
    // The kernel answers with an error if it has no route, and the path then stays empty.
    Netlink::open(&[]).and_then(|mut socket| socket.ask(libc::RTM_GETROUTE, 0, &query, read)).ok();
    path
}
