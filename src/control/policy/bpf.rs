//! BPF programs that are attached to a port, or to netfilter, without a tc filter.
//!
//! XDP is none of our concern, since it comes before packet sockets.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use bytemuck::{Pod, Zeroable};

use super::reason::WatchedPort;
use crate::control::netlink::{Netlink, body};

// From <linux/bpf.h>.
const BPF_OBJ_GET_INFO_BY_FD: libc::c_int = 15;
const BPF_PROG_QUERY: libc::c_int = 16;
const BPF_LINK_GET_FD_BY_ID: libc::c_int = 30;
const BPF_LINK_GET_NEXT_ID: libc::c_int = 31;
const TCX_HOOKS: [(u32, &str); 2] = [(46, "ingress"), (47, "egress")];
const BPF_LINK_TYPE_NETFILTER: u32 = 10;
// From <linux/netfilter/nfnetlink_hook.h>.
const NFNL_MSG_HOOK_GET: u16 = 12 << 8;
const NFNLA_HOOK_HOOKNUM: u16 = 1;
const NFNLA_HOOK_CHAIN_INFO: u16 = 6;
const NFNLA_HOOK_INFO_TYPE: u16 = 2;
const NFNL_HOOK_TYPE_BPF: u32 = 2;

const TRANSIT_HOOKS: [libc::c_int; 3] =
    [libc::NF_INET_PRE_ROUTING, libc::NF_INET_FORWARD, libc::NF_INET_POST_ROUTING];

/// The arguments of `BPF_PROG_QUERY`. The kernel writes as far as the last of these.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Query {
    interface: u32,
    attach_type: u32,
    flags: [u32; 2],
    program_ids: u64,
    count: u32,
    padding: u32,
    more_lists: [u64; 3],
    revision: u64,
}

/// The arguments of the commands that take a link's id.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct LinkId {
    id: u32,
    next_id: u32,
    open_flags: u32,
}

/// The start of a `bpf_link_info`, with the fields that a netfilter link has.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct LinkInfo {
    kind: u32,
    id: u32,
    program_id: u32,
    padding: u32,
    family: u32,
    hook: u32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct InfoRequest {
    descriptor: u32,
    len: u32,
    address: u64,
}

/// # Safety
/// `arguments` must have all the fields that `command` writes, and any address in them must be
/// valid for what the command writes there.
unsafe fn bpf<T: Pod>(command: libc::c_int, arguments: &mut T) -> io::Result<libc::c_int> {
    let arguments = std::ptr::from_mut(arguments);
    // SAFETY: the kernel reads `size_of::<T>()` bytes, and the caller vouches for what it writes.
    match unsafe { libc::syscall(libc::SYS_bpf, command, arguments, size_of::<T>()) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as libc::c_int),
    }
}

/// It fails before Linux 6.6, which has no such programs, and in a user namespace.
fn has_tcx_program(interface: u32, attach_type: u32) -> io::Result<bool> {
    let mut query = Query { interface, attach_type, ..Query::default() };
    // SAFETY: every address in the query is null, so only its own fields are written.
    unsafe { bpf(BPF_PROG_QUERY, &mut query) }?;
    Ok(query.count > 0)
}

/// The next link after this id, in any network namespace. Only root may ask.
fn next_link(id: u32) -> Option<(u32, LinkInfo)> {
    let mut next = LinkId { id, ..LinkId::default() };
    // SAFETY: the command writes `next_id`, and has no addresses.
    unsafe { bpf(BPF_LINK_GET_NEXT_ID, &mut next) }.ok()?;
    let mut info = LinkInfo::default();
    let mut wanted = LinkId { id: next.next_id, ..LinkId::default() };
    // SAFETY: the command writes nothing.
    if let Ok(link) = unsafe { bpf(BPF_LINK_GET_FD_BY_ID, &mut wanted) } {
        // SAFETY: the command has just made this descriptor for us.
        let link = unsafe { OwnedFd::from_raw_fd(link) };
        let mut request = InfoRequest {
            descriptor: link.as_raw_fd() as u32,
            len: size_of::<LinkInfo>() as u32,
            address: std::ptr::from_mut(&mut info).expose_provenance() as u64,
        };
        // SAFETY: the kernel writes at most `len` bytes of `info`, whose own addresses are null.
        // After a failure `info` is still zero, which is no netfilter link.
        unsafe { bpf(BPF_OBJ_GET_INFO_BY_FD, &mut request) }.ok();
    }
    Some((next.next_id, info))
}

/// It fails on a kernel without `CONFIG_NETFILTER_NETLINK_HOOK`.
fn hooks_have_program(netfilter: &mut Netlink) -> io::Result<bool> {
    for family in [libc::NFPROTO_IPV4, libc::NFPROTO_IPV6] {
        for hook in TRANSIT_HOOKS {
            let query =
                body(&[family as u8, 0, 0, 0], &[(NFNLA_HOOK_HOOKNUM, &hook.to_be_bytes())]);
            let programs = netfilter.dump(NFNL_MSG_HOOK_GET, &query, |message| {
                let info = message.netfilter_attributes().nested(NFNLA_HOOK_CHAIN_INFO);
                (info.network_number(NFNLA_HOOK_INFO_TYPE)? == NFNL_HOOK_TYPE_BPF).then_some(())
            })?;
            if !programs.is_empty() {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

#[derive(Default)]
pub(super) struct ProgramScanner {
    /// Asking a kernel that cannot list its hooks makes it look for a module each time.
    cannot_list_hooks: bool,
}

impl ProgramScanner {
    pub fn scan(&mut self, netfilter: &mut Netlink, ports: &[WatchedPort]) -> Vec<String> {
        let mut reasons = Vec::new();
        for port in ports {
            let has_program =
                |&(kind, _): &(u32, _)| has_tcx_program(port.index, kind).unwrap_or(false);
            if let Some((_, hook)) = TCX_HOOKS.into_iter().find(has_program) {
                reasons.push(format!("{} has a tcx program at {hook}", port.display_name()));
            }
        }
        let listed =
            (!self.cannot_list_hooks).then(|| hooks_have_program(netfilter).ok()).flatten();
        self.cannot_list_hooks = listed.is_none();
        let is_on_transit_hook = |(_, link): (u32, LinkInfo)| {
            link.kind == BPF_LINK_TYPE_NETFILTER
                && TRANSIT_HOOKS.contains(&(link.hook as libc::c_int))
        };
        let mut links =
            std::iter::successors(Some((0, LinkInfo::default())), |&(id, _)| next_link(id));
        if listed.unwrap_or_else(|| links.any(is_on_transit_hook)) {
            reasons.push("a program is attached to netfilter (`bpftool link`)".into());
        }
        reasons
    }
}
