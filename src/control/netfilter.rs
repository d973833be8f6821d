//! Whether the machine has firewall or NAT rules for transit traffic, which we would bypass.

use rustix::net::netlink::NETFILTER;

use super::netlink::{Attributes, Netlink};

// From <linux/netfilter/nf_tables.h>.
const GET_CHAINS: u16 = (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETCHAIN) as u16;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_HOOK_HOOKNUM: u16 = 1;

/// A kernel without netfilter has none.
pub(super) fn has_transit_chains() -> bool {
    let mut found = false;
    let _maybe_absent = Netlink::open_protocol(Some(NETFILTER), &[]).and_then(|mut netlink| {
        netlink.dump(GET_CHAINS, &[0; 4], |message| {
            let hook = Attributes::after(4, message.body).get(NFTA_CHAIN_HOOK);
            let hook = hook.and_then(|hook| Attributes(hook).number(NFTA_HOOK_HOOKNUM));
            let local = [libc::NF_INET_LOCAL_IN, libc::NF_INET_LOCAL_OUT];
            found |= hook.is_some_and(|hook| !local.contains(&(u32::from_be(hook) as i32)));
        })
    });
    let has_tables = |list: &str| std::fs::read(list).is_ok_and(|names| !names.is_empty());
    found || ["/proc/net/ip_tables_names", "/proc/net/ip6_tables_names"].into_iter().any(has_tables)
}
