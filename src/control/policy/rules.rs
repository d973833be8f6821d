//! Policy rules, with which VRFs work too.

use std::io;

use super::reason::WatchedPort;
use crate::control::headers::fib_rule_hdr;
use crate::control::netlink::{Attributes, Message, Netlink, field};
use crate::port::packet::Interface;

// From <linux/fib_rules.h>.
const FRA_IIFNAME: u16 = 3;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_OIFNAME: u16 = 17;
const FRA_PAD: u16 = 18;
const FRA_L3MDEV: u16 = 19;
const FRA_PROTOCOL: u16 = 21;
const FR_ACT_TO_TBL: u8 = 1;
const FR_ACT_NOP: u8 = 3;
const FIB_RULE_INVERT: u32 = 2;

enum Rule {
    /// It looks every packet up in this table.
    Plain(u32),
    Other {
        priority: u32,
        is_vrf: bool,
    },
}

/// `None` for a rule that no transit packet from a port can match.
fn read_rule(message: Message, ports: &[WatchedPort]) -> Option<(u8, Rule)> {
    let [family, _, _, tos, table, _, _, action] = field::<[u8; 8]>(message.body, 0);
    let attributes = Attributes::after(fib_rule_hdr::SIZE, message.body);
    let inverted = field::<u32>(message.body, fib_rule_hdr::FLAGS) & FIB_RULE_INVERT != 0;
    // An interface may be named by an alternative name.
    let is_port = |name: &[u8]| {
        let index = Interface::find(&String::from_utf8_lossy(name)).ok().map(|found| found.index);
        ports.iter().any(|port| port.name == name || Some(port.index) == index)
    };
    // Otherwise only netfilter or tc could mark such a packet, and they are causes by themselves.
    let may_be_marked = ports.iter().any(|port| port.is_stacked);
    let never_matches = attributes.text(FRA_IIFNAME).is_some_and(|name| !is_port(name))
        || attributes.get(FRA_OIFNAME).is_some()
        || attributes.number(FRA_FWMARK).is_some_and(|mark| mark != 0 && !may_be_marked);
    if (never_matches && !inverted) || action == FR_ACT_NOP {
        return None;
    }
    let selects = attributes.iter().any(|(kind, value)| match kind {
        FRA_PRIORITY | FRA_TABLE | FRA_PAD | FRA_PROTOCOL => false,
        FRA_SUPPRESS_PREFIXLEN => field::<i32>(value, 0) >= 0,
        _ => true,
    });
    let table = attributes.number(FRA_TABLE).unwrap_or(table.into());
    let is_usual = matches!(
        table.try_into(),
        Ok(libc::RT_TABLE_LOCAL | libc::RT_TABLE_MAIN | libc::RT_TABLE_DEFAULT)
    );
    let rule = match action == FR_ACT_TO_TBL && is_usual && !selects && !inverted && tos == 0 {
        true => Rule::Plain(table),
        false => Rule::Other {
            priority: attributes.number(FRA_PRIORITY).unwrap_or(0),
            is_vrf: attributes.get(FRA_L3MDEV).is_some(),
        },
    };
    Some((family, rule))
}

pub(super) fn survey(netlink: &mut Netlink, ports: &[WatchedPort]) -> io::Result<Vec<String>> {
    let mut found = Vec::new();
    for (family, name) in [(libc::AF_INET as u8, "IPv4"), (libc::AF_INET6 as u8, "IPv6")] {
        let mut header = [0; 12];
        header[0] = family;
        let rules = match netlink
            .dump(libc::RTM_GETRULE, &header, |message| read_rule(message, ports))
        {
            Err(error)
                if matches!(error.raw_os_error(), Some(libc::EAFNOSUPPORT | libc::EOPNOTSUPP)) =>
            {
                continue;
            }
            rules => rules?,
        };
        let mut tables = Vec::new();
        for (_, rule) in rules.into_iter().filter(|rule| rule.0 == family) {
            match rule {
                Rule::Plain(table) => tables.push(table),
                Rule::Other { is_vrf: true, .. } => found.push(format!("{name} has VRFs")),
                Rule::Other { priority, .. } => {
                    found.push(format!("the {name} policy rule at priority {priority} (`ip rule`)"))
                }
            }
        }
        tables.dedup();
        if !tables.starts_with(&[libc::RT_TABLE_LOCAL, libc::RT_TABLE_MAIN].map(u32::from)) {
            found.push(format!(
                "the {name} policy rules do not look up the local table and then the main one"
            ));
        }
    }
    Ok(found)
}
