//! The guard as an nftables table that belongs to our netlink socket. Nobody else can change or
//! flush it, and the kernel removes it when the process ends, however that happens.
//!
//! It drops at each port's ingress hook, which comes just after packet sockets get their copy. At
//! prerouting it would, on a bridge, come before that, and would meet bridged frames too.
//! `nft list ruleset` shows the rules.

use std::io;
use std::net::IpAddr;

use rustix::net::netlink::NETFILTER;

use super::exceptions::Ranges;
use crate::control::netlink::{Netlink, body, request};
use crate::wire::ethernet;

const TABLE_PREFIX: &str = "fibline-";
/// An attribute's length has 16 bits, so a long list of elements takes several messages.
const ELEMENTS_AT_A_TIME: usize = 1000;
const NESTED: u16 = libc::NLA_F_NESTED as u16;

// From <linux/netfilter/nf_tables.h>. The attributes of each message are numbered where they are used.
const NFT_TABLE_F_OWNER: u32 = 2;
const REGISTER: u32 = libc::NFT_REG_1 as u32;
const FIB_RESULT_OIF: u32 = 1;
const FIB_RESULT_ADDRTYPE: u32 = 3;
const FIB_BY_DESTINATION: u32 = 2;
// The types by which `nft` shows the elements of a set.
const TYPE_ADDRESSES: [u32; 2] = [7, 8];
const TYPE_INTERFACE: u32 = 20;

/// An interface whose transit traffic is ours.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::control) struct Guarded {
    pub index: u32,
    pub name: Vec<u8>,
    pub is_tun: bool,
}

/// Whether a table with this name and these flags is the guard of some fibline.
pub(in crate::control) fn is_guard_table(name: &[u8], flags: u32) -> bool {
    name.starts_with(TABLE_PREFIX.as_bytes()) && flags & NFT_TABLE_F_OWNER != 0
}

type Bytes = Vec<u8>;

fn attributes(all: &[(u16, &[u8])]) -> Bytes {
    body(&[], all)
}

fn number(value: impl TryInto<i64>) -> [u8; 4] {
    (value.try_into().unwrap_or(0) as u32).to_be_bytes()
}

fn text(name: impl AsRef<[u8]>) -> Bytes {
    [name.as_ref(), &[0]].concat()
}

/// One step of a rule: `NFTA_LIST_ELEM` around `NFTA_EXPR_NAME` and `NFTA_EXPR_DATA`.
fn expression(name: &str, data: &[(u16, &[u8])]) -> Bytes {
    attributes(&[(1 | NESTED, &attributes(&[(1, &text(name)), (2 | NESTED, &attributes(data))]))])
}

// Each of these loads the register, or ends the rule unless the register passes its test.

fn load_meta(key: libc::c_int) -> Bytes {
    expression("meta", &[(1, &number(REGISTER)), (2, &number(key))])
}

fn load_payload(base: libc::c_int, offset: u32, len: u32) -> Bytes {
    expression(
        "payload",
        &[(1, &number(REGISTER)), (2, &number(base)), (3, &number(offset)), (4, &number(len))],
    )
}

fn load_route(result: u32) -> Bytes {
    expression(
        "fib",
        &[(1, &number(REGISTER)), (2, &number(result)), (3, &number(FIB_BY_DESTINATION))],
    )
}

fn compare(operator: libc::c_int, value: &[u8]) -> Bytes {
    expression(
        "cmp",
        &[(1, &number(REGISTER)), (2, &number(operator)), (3 | NESTED, &attributes(&[(1, value)]))],
    )
}

fn equals(value: &[u8]) -> Bytes {
    compare(libc::NFT_CMP_EQ, value)
}

fn between(least: &[u8], most: &[u8]) -> Bytes {
    [compare(libc::NFT_CMP_GTE, least), compare(libc::NFT_CMP_LTE, most)].concat()
}

fn is_in(set: &str) -> Bytes {
    expression("lookup", &[(1, &text(set)), (2, &number(REGISTER))])
}

fn verdict(code: libc::c_int, chain: Option<&str>) -> Bytes {
    let code = number(code);
    let chain = chain.map(text);
    let fields: Vec<_> =
        [(1, &code[..])].into_iter().chain(chain.as_deref().map(|name| (2, name))).collect();
    let data = attributes(&[(2 | NESTED, &attributes(&fields))]);
    expression("immediate", &[(1, &number(libc::NFT_REG_VERDICT)), (2 | NESTED, &data)])
}

/// What is done in each IP family has a chain, and two sets of addresses.
const FAMILY_CHAINS: [&str; 2] = ["ipv4", "ipv6"];
const SETS: [[&str; 2]; 2] =
    [["ipv4_to_kernel", "ipv4_to_fibline"], ["ipv6_to_kernel", "ipv6_to_fibline"]];
const PORTS: &str = "ports";

/// Messages that the kernel carries out together or not at all.
struct Transaction<'a> {
    table: &'a str,
    messages: Bytes,
}

impl Transaction<'_> {
    /// In every message the table's name is attribute 1.
    fn add(&mut self, kind: libc::c_int, flags: libc::c_int, more: &[(u16, &[u8])]) {
        let header = body(&[libc::NFPROTO_NETDEV as u8, 0, 0, 0], &[(1, &text(self.table))]);
        self.messages.extend(request(
            (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16,
            flags,
            &body(&header, more),
        ));
    }

    fn add_set(&mut self, name: &str, flags: libc::c_int, key_type: u32, key_len: u32) {
        let id = number(self.messages.len());
        let set = [
            (2, &text(name)[..]),
            (3, &number(flags)),
            (4, &number(key_type)),
            (5, &number(key_len)),
            (10, &id),
        ];
        self.add(libc::NFT_MSG_NEWSET, libc::NLM_F_CREATE, &set);
    }

    /// Each element is a key and its flags.
    fn fill_set(&mut self, name: &str, elements: impl Iterator<Item = (Bytes, libc::c_int)>) {
        self.add(libc::NFT_MSG_DELSETELEM, 0, &[(2, &text(name))]);
        let element = |(key, flags): (Bytes, _)| {
            attributes(&[(
                1 | NESTED,
                &attributes(&[(1 | NESTED, &attributes(&[(1, &key)])), (3, &number(flags))]),
            )])
        };
        for some in elements.map(element).collect::<Vec<_>>().chunks(ELEMENTS_AT_A_TIME) {
            self.add(
                libc::NFT_MSG_NEWSETELEM,
                libc::NLM_F_CREATE,
                &[(2, &text(name)), (3 | NESTED, &some.concat())],
            );
        }
    }

    fn add_rule(&mut self, chain: &str, steps: &[Bytes]) {
        let flags = libc::NLM_F_CREATE | libc::NLM_F_APPEND;
        self.add(libc::NFT_MSG_NEWRULE, flags, &[(2, &text(chain)), (4 | NESTED, &steps.concat())]);
    }

    fn add_family_chain(&mut self, family: usize) {
        let (chain, [to_kernel, to_us]) = (FAMILY_CHAINS[family], SETS[family]);
        let (offset, len) = [(16, 4), (24, 16)][family];
        SETS[family]
            .iter()
            .for_each(|set| self.add_set(set, libc::NFT_SET_INTERVAL, TYPE_ADDRESSES[family], len));
        self.add(libc::NFT_MSG_NEWCHAIN, libc::NLM_F_CREATE, &[(3, &text(chain))]);
        let network = |offset, len| load_payload(libc::NFT_PAYLOAD_NETWORK_HEADER, offset, len);
        let (accept, drop) = (|| verdict(libc::NF_ACCEPT, None), || verdict(libc::NF_DROP, None));
        let is_type = |kind: u8| u32::from(kind).to_ne_bytes();
        if family == 1 {
            // Link-local and multicast destinations are the kernel's, and so is neighbour discovery,
            // which it may answer by proxy.
            self.add_rule(
                chain,
                &[network(offset, 2), between(&[0xfe, 0x80], &[0xfe, 0xbf]), accept()],
            );
            self.add_rule(chain, &[network(offset, 1), equals(&[0xff]), accept()]);
            self.add_rule(
                chain,
                &[network(6, 1), equals(&[58]), network(40, 1), between(&[135], &[136]), accept()],
            );
        }
        self.add_rule(chain, &[network(offset, len), is_in(to_kernel), accept()]);
        // These are the types local, broadcast, anycast and multicast.
        let is_own = between(&is_type(libc::RTN_LOCAL), &is_type(libc::RTN_MULTICAST));
        self.add_rule(chain, &[load_route(FIB_RESULT_ADDRTYPE), is_own, accept()]);
        self.add_rule(chain, &[network(offset, len), is_in(to_us), drop()]);
        // The set of ports has interface 0 too, which stands for no route.
        self.add_rule(chain, &[load_route(FIB_RESULT_OIF), is_in(PORTS), drop()]);
    }

    fn add_port_chain(&mut self, port: &Guarded) {
        let chain = port_chain(port);
        let hook = attributes(&[
            (1, &number(libc::NF_NETDEV_INGRESS)),
            (2, &number(0)),
            (3, &text(&port.name)),
        ]);
        self.add(
            libc::NFT_MSG_NEWCHAIN,
            libc::NLM_F_CREATE,
            &[(3, &text(&chain)), (4 | NESTED, &hook), (7, &text("filter"))],
        );
        for (kind, next) in [ethernet::IPV4, ethernet::IPV6].into_iter().zip(FAMILY_CHAINS) {
            // A VLAN tag shows in the header, though the kernel has taken it off.
            let steps = [
                match port.is_tun {
                    true => load_meta(libc::NFT_META_PROTOCOL),
                    false => load_payload(libc::NFT_PAYLOAD_LL_HEADER, 12, 2),
                },
                equals(&kind.to_be_bytes()),
                load_meta(libc::NFT_META_PKTTYPE),
                equals(&[libc::PACKET_HOST]),
                verdict(libc::NFT_GOTO, Some(next)),
            ];
            self.add_rule(&chain, &steps);
        }
    }

    fn commit(self, netlink: &mut Netlink) -> io::Result<()> {
        let [high, low] = (libc::NFNL_SUBSYS_NFTABLES as u16).to_be_bytes();
        let [begin, end] = [libc::NFNL_MSG_BATCH_BEGIN, libc::NFNL_MSG_BATCH_END]
            .map(|kind| request(kind as u16, 0, &[0, 0, high, low]));
        if self.messages.is_empty() {
            Ok(())
        } else {
            netlink.transact(&[begin, self.messages, end].concat())
        }
    }
}

fn port_chain(port: &Guarded) -> String {
    format!("port{}", port.index)
}

/// A set holds a range as its first address, and the address after its last if there is one.
fn range_elements(
    &(first, last): &(IpAddr, IpAddr),
) -> impl Iterator<Item = (Bytes, libc::c_int)> + use<> {
    let (start, end): (Bytes, Option<Bytes>) = match (first, last) {
        (IpAddr::V4(first), IpAddr::V4(last)) => (
            first.octets().into(),
            last.to_bits().checked_add(1).map(|end| end.to_be_bytes().into()),
        ),
        (IpAddr::V6(first), IpAddr::V6(last)) => (
            first.octets().into(),
            last.to_bits().checked_add(1).map(|end| end.to_be_bytes().into()),
        ),
        _ => Default::default(),
    };
    [(start, 0)].into_iter().chain(end.map(|end| (end, libc::NFT_SET_ELEM_INTERVAL_END)))
}

pub(super) struct TableGuard {
    netlink: Netlink,
    table: String,
    guarded: Vec<Guarded>,
    ranges: Ranges,
}

impl TableGuard {
    /// Fails if the kernel lacks anything that the guard needs.
    pub fn open() -> io::Result<Self> {
        let mut netlink = Netlink::open_protocol(Some(NETFILTER), &[])?;
        netlink.close_first();
        // A socket has its process's id, unless another in the network namespace has taken that.
        let table = format!("{TABLE_PREFIX}{}", netlink.id()?);
        let mut transaction = Transaction { table: &table, messages: Vec::new() };
        transaction.add(
            libc::NFT_MSG_NEWTABLE,
            libc::NLM_F_CREATE | libc::NLM_F_EXCL,
            &[(2, &number(NFT_TABLE_F_OWNER))],
        );
        transaction.add_set(PORTS, 0, TYPE_INTERFACE, 4);
        (0..2).for_each(|family| transaction.add_family_chain(family));
        transaction.commit(&mut netlink)?;
        Ok(Self { netlink, table, guarded: Vec::new(), ranges: Ranges::default() })
    }

    pub fn keep_to(&mut self, ports: &[Guarded], ranges: &Ranges) -> io::Result<()> {
        let begin = || Transaction { table: &self.table, messages: Vec::new() };
        // Some kernels remove a chain with its interface, so these may fail without harm.
        for gone in self.guarded.iter().filter(|port| !ports.contains(port)) {
            let mut transaction = begin();
            transaction.add(libc::NFT_MSG_DELCHAIN, 0, &[(3, &text(port_chain(gone)))]);
            let _already_removed = transaction.commit(&mut self.netlink);
        }
        let mut transaction = begin();
        if self.guarded != ports {
            let indices = ports.iter().map(|port| port.index).chain([0]);
            transaction.fill_set(PORTS, indices.map(|index| (index.to_ne_bytes().into(), 0)));
        }
        self.guarded.retain(|port| ports.contains(port));
        ports
            .iter()
            .filter(|port| !self.guarded.contains(port))
            .for_each(|port| transaction.add_port_chain(port));
        let sets = SETS
            .as_flattened()
            .iter()
            .zip(ranges.as_flattened().iter().zip(self.ranges.as_flattened()));
        for (name, (new, _)) in sets.filter(|(_, (new, old))| new != old) {
            transaction.fill_set(name, new.iter().flat_map(range_elements));
        }
        let is_idle = transaction.messages.is_empty();
        transaction.commit(&mut self.netlink)?;
        if !is_idle {
            (self.guarded, self.ranges) = (ports.into(), ranges.clone());
        }
        Ok(())
    }
}
