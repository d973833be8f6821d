//! The nftables chains that can touch transit traffic. `iptables` makes them too, unless it is the
//! legacy one.

use std::io;

use super::reason::WatchedPort;
use crate::control::guard::is_guard_table;
use crate::control::netlink::nft::*;
use crate::control::netlink::{Attributes, Netlink, NetlinkMessage, body};

struct Chain {
    family: u8,
    table: Vec<u8>,
    name: Vec<u8>,
    hook: &'static str,
    drops: bool,
}

fn is_on_a_port(hook: Attributes, ports: &[WatchedPort]) -> bool {
    let single = hook.get(NFTA_HOOK_DEV).map(|name| (0, name));
    hook.nested(NFTA_HOOK_DEVS).iter().chain(single).any(|(kind, name)| {
        let name = name.strip_suffix(&[0]).unwrap_or(name);
        ports.iter().any(|port| {
            port.name == name || (kind == NFTA_DEVICE_PREFIX && port.name.starts_with(name))
        })
    })
}

/// A base chain at a hook that transit traffic from a port passes.
fn transit_chain(message: NetlinkMessage, ports: &[WatchedPort]) -> Option<Chain> {
    let family = message.family();
    let attributes = message.netfilter_attributes();
    let hook = attributes.nested(NFTA_CHAIN_HOOK);
    let is_ip =
        matches!(family.into(), libc::NFPROTO_IPV4 | libc::NFPROTO_IPV6 | libc::NFPROTO_INET);
    let name = match (family.into(), hook.network_number(NFTA_HOOK_HOOKNUM)? as i32) {
        (libc::NFPROTO_NETDEV, libc::NF_NETDEV_INGRESS)
        | (libc::NFPROTO_INET, libc::NF_INET_INGRESS) => {
            is_on_a_port(hook, ports).then_some("ingress")?
        }
        (libc::NFPROTO_NETDEV, _) => is_on_a_port(hook, ports).then_some("egress")?,
        // What is routed through a bridge passes all its hooks but this one.
        (libc::NFPROTO_BRIDGE, libc::NF_BR_FORWARD) => return None,
        (libc::NFPROTO_BRIDGE, _) => ports.iter().any(|port| port.is_bridge).then_some("bridge")?,
        (_, libc::NF_INET_PRE_ROUTING) if is_ip => "prerouting",
        (_, libc::NF_INET_FORWARD) if is_ip => "forward",
        (_, libc::NF_INET_POST_ROUTING) if is_ip => "postrouting",
        _ => return None,
    };
    Some(Chain {
        family,
        table: attributes.text(NFTA_TABLE)?.into(),
        name: attributes.text(NFTA_CHAIN_NAME)?.into(),
        hook: name,
        drops: attributes.network_number(NFTA_CHAIN_POLICY) == Some(libc::NF_DROP as u32),
    })
}

fn has_rules(netlink: &mut Netlink, chain: &Chain) -> io::Result<bool> {
    let [table, name] = [&chain.table, &chain.name].map(text);
    let request = body(&[chain.family, 0, 0, 0], &[(NFTA_TABLE, &table), (NFTA_RULE_CHAIN, &name)]);
    Ok(!netlink.dump(message_kind(libc::NFT_MSG_GETRULE), &request, |_| Some(()))?.is_empty())
}

/// An empty chain that accepts is harmless, and so is a dormant table.
pub(super) fn scan(netlink: &mut Netlink, ports: &[WatchedPort]) -> io::Result<Vec<String>> {
    let harmless = netlink.dump(message_kind(libc::NFT_MSG_GETTABLE), &[0; 4], |message| {
        let attributes = message.netfilter_attributes();
        let name = attributes.text(NFTA_TABLE)?;
        let flags = attributes.network_number(NFTA_TABLE_FLAGS)?;
        (flags & NFT_TABLE_F_DORMANT != 0 || is_guard_table(name, flags))
            .then(|| (message.family(), name.to_vec()))
    })?;
    // A flowtable goes on forwarding its flows ahead of the guard, even once its rule has gone.
    let mut reasons = netlink.dump(message_kind(NFT_MSG_GETFLOWTABLE), &[0; 4], |message| {
        let name = message.netfilter_attributes().text(NFTA_FLOWTABLE_NAME)?;
        Some(format!("flowtable {}", String::from_utf8_lossy(name)))
    })?;
    let read_chain = |message: NetlinkMessage| transit_chain(message, ports);
    for chain in netlink.dump(message_kind(libc::NFT_MSG_GETCHAIN), &[0; 4], read_chain)? {
        if !harmless.contains(&(chain.family, chain.table.clone()))
            && (chain.drops || has_rules(netlink, &chain)?)
        {
            let family = match chain.family.into() {
                libc::NFPROTO_IPV4 => "ip",
                libc::NFPROTO_IPV6 => "ip6",
                libc::NFPROTO_INET => "inet",
                libc::NFPROTO_BRIDGE => "bridge",
                _ => "netdev",
            };
            let [table, name] =
                [&chain.table, &chain.name].map(|name| String::from_utf8_lossy(name));
            let hook = chain.hook;
            reasons.push(format!("chain {name} of table {family} {table}, at the {hook} hook"));
        }
    }
    Ok(reasons)
}
