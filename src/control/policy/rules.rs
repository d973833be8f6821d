//! Policy rules, with which VRFs work too.

use std::io;
use std::mem::offset_of;

use linux_raw_sys::netlink::{
    FIB_RULE_INVERT, FR_ACT_NOP, FR_ACT_TO_TBL, FRA_FWMARK, FRA_IIFNAME, FRA_L3MDEV, FRA_OIFNAME,
    FRA_PAD, FRA_PRIORITY, FRA_PROTOCOL, FRA_SUPPRESS_PREFIXLEN, FRA_TABLE, fib_rule_hdr,
};

use super::reason::WatchedPort;
use crate::control::netlink::{Netlink, NetlinkMessage, field, header_for};
use crate::port::packet::Interface;

enum Rule {
    /// It looks every packet up in this table.
    Plain(u32),
    Vrf,
    /// Any other, with its priority.
    Other(u32),
}

/// `None` for a rule that no transit packet from a port can match.
fn read_rule(message: NetlinkMessage, ports: &[WatchedPort]) -> Option<Rule> {
    let [_, _, _, tos, table, _, _, action] = field::<[u8; 8]>(message.body, 0);
    let attributes = message.attributes(size_of::<fib_rule_hdr>());
    let inverted =
        field::<u32>(message.body, offset_of!(fib_rule_hdr, flags)) & FIB_RULE_INVERT != 0;
    // An interface may be named by an alternative name.
    let is_port = |name: &[u8]| {
        let index =
            Interface::find(&String::from_utf8_lossy(name)).ok().map(|interface| interface.index);
        ports.iter().any(|port| port.name == name || Some(port.index) == index)
    };
    // Otherwise only netfilter or tc could mark such a packet, and they are causes by themselves.
    let may_be_marked = ports.iter().any(|port| port.is_stacked);
    let never_matches = attributes.text(FRA_IIFNAME as u16).is_some_and(|name| !is_port(name))
        || attributes.get(FRA_OIFNAME as u16).is_some()
        || attributes.number(FRA_FWMARK as u16).is_some_and(|mark| mark != 0 && !may_be_marked);
    if (never_matches && !inverted) || action == FR_ACT_NOP as u8 {
        return None;
    }
    let is_label = |kind| {
        [FRA_PRIORITY, FRA_TABLE, FRA_PAD, FRA_PROTOCOL].map(|kind| kind as u16).contains(&kind)
    };
    let selects =
        attributes.iter().any(|(kind, value)| match kind == FRA_SUPPRESS_PREFIXLEN as u16 {
            true => field::<i32>(value, 0) >= 0,
            false => !is_label(kind),
        });
    let table = attributes.number(FRA_TABLE as u16).unwrap_or(table.into());
    let usual_tables = [libc::RT_TABLE_LOCAL, libc::RT_TABLE_MAIN, libc::RT_TABLE_DEFAULT];
    let is_usual = usual_tables.map(u32::from).contains(&table);
    Some(match action == FR_ACT_TO_TBL as u8 && is_usual && !selects && !inverted && tos == 0 {
        true => Rule::Plain(table),
        false if attributes.get(FRA_L3MDEV as u16).is_some() => Rule::Vrf,
        false => Rule::Other(attributes.number(FRA_PRIORITY as u16).unwrap_or(0)),
    })
}

pub(super) fn scan(netlink: &mut Netlink, ports: &[WatchedPort]) -> io::Result<Vec<String>> {
    let mut reasons = Vec::new();
    for (family, name) in [(libc::AF_INET, "IPv4"), (libc::AF_INET6, "IPv6")] {
        let read = |message: NetlinkMessage| {
            read_rule(message, ports).filter(|_| message.family() == family as u8)
        };
        let rules = netlink.dump(libc::RTM_GETRULE, &header_for::<fib_rule_hdr>(family), read);
        let errno = rules.as_ref().err().and_then(io::Error::raw_os_error);
        if matches!(errno, Some(libc::EAFNOSUPPORT | libc::EOPNOTSUPP)) {
            continue;
        }
        let mut tables = Vec::new();
        for rule in rules? {
            match rule {
                Rule::Plain(table) => tables.push(table),
                Rule::Vrf => reasons.push(format!("{name} has VRFs")),
                Rule::Other(priority) => reasons
                    .push(format!("the {name} policy rule at priority {priority} (`ip rule`)")),
            }
        }
        tables.dedup();
        if !tables.starts_with(&[libc::RT_TABLE_LOCAL, libc::RT_TABLE_MAIN].map(u32::from)) {
            reasons.push(format!(
                "the {name} policy rules do not look up the local table and then the main one"
            ));
        }
    }
    Ok(reasons)
}
