//! The IPsec policies that can select transit traffic.

use std::io;

use crate::control::netlink::{Netlink, NetlinkMessage, field};

// From <linux/xfrm.h>.
pub(super) const GROUP_EXPIRE: u32 = 2;
pub(super) const GROUP_POLICY: u32 = 4;
const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_MSG_GETDEFAULT: u16 = 0x28;
const XFRMA_TMPL: u16 = 5;
const XFRMA_IF_ID: u16 = 31;
// The size of `xfrm_userpolicy_info`, and the places of its direction and action.
const POLICY_BYTES: usize = 164usize.next_multiple_of(align_of::<u64>());
const DIRECTION: usize = 160;
const ACTION: usize = 161;
const OUT: u8 = 1;
const FORWARD: u8 = 2;
const ALLOW: u8 = 0;
const DEFAULT_BLOCK: u8 = 1;

pub(super) fn scan(netlink: &mut Netlink) -> io::Result<Vec<String>> {
    let policies = netlink.dump(XFRM_MSG_GETPOLICY, &[], |message| {
        let attributes = message.attributes(POLICY_BYTES);
        // A forwarded packet meets both directions. A policy with an id applies only to what is
        // routed into its xfrm interface, which is no port.
        let applies = matches!(field(message.body, DIRECTION), OUT | FORWARD)
            && attributes.get(XFRMA_IF_ID).is_none();
        let acts =
            field::<u8>(message.body, ACTION) != ALLOW || attributes.get(XFRMA_TMPL).is_some();
        (applies && acts).then_some(())
    })?;
    let mut blocks = false;
    let read_default = |message: NetlinkMessage| {
        let [_, forward, out] = field::<[u8; 3]>(message.body, 0);
        blocks = forward == DEFAULT_BLOCK || out == DEFAULT_BLOCK;
    };
    // This fails before Linux 5.16, which has no default policy.
    netlink.ask(XFRM_MSG_GETDEFAULT, 0, &[0; 4], read_default).ok();
    let reasons = [
        (!policies.is_empty()).then_some("a policy protects or blocks traffic (`ip xfrm policy`)"),
        blocks.then_some("the default policy blocks"),
    ];
    Ok(reasons.into_iter().flatten().map(String::from).collect())
}
