//! The chains of legacy iptables that can touch transit traffic.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use crate::control::netlink::field;

// From <linux/netfilter_ipv4/ip_tables.h>; IPv6 has the same but for the size of an entry.
const SO_GET_INFO: libc::c_int = 64;
const SO_GET_ENTRIES: libc::c_int = 65;
const NAME_BYTES: usize = 32;
// The places in `ipt_getinfo`: the hooks in use, where each one's chain starts, where its policy is,
// and the size of all entries.
const VALID_HOOKS: usize = 32;
const HOOK_ENTRIES: usize = 36;
const UNDERFLOWS: usize = 56;
const SIZE: usize = 80;
const INFO_BYTES: usize = 84;
/// Where the entries start in `ipt_get_entries`, after a name and a size.
const ENTRIES: usize = (NAME_BYTES + 4).next_multiple_of(align_of::<u64>());
/// From the start of a standard target to its verdict.
const VERDICT: usize = 32;
const ACCEPT: i32 = -libc::NF_ACCEPT - 1;

const TRANSIT_HOOKS: [(usize, &str); 3] = [(0, "PREROUTING"), (2, "FORWARD"), (4, "POSTROUTING")];
const TABLES: [&str; 5] = ["filter", "nat", "mangle", "raw", "security"];

struct Family {
    command: &'static str,
    /// The start of the names of its modules, and of its list of tables.
    stem: &'static str,
    address_family: AddressFamily,
    level: libc::c_int,
    /// The size of an entry without matches, as a policy is.
    entry_bytes: usize,
}

const FAMILIES: [Family; 2] = [
    Family {
        command: "iptables-legacy",
        stem: "ip",
        address_family: AddressFamily::INET,
        level: libc::IPPROTO_IP,
        entry_bytes: 112,
    },
    Family {
        command: "ip6tables-legacy",
        stem: "ip6",
        address_family: AddressFamily::INET6,
        level: libc::IPPROTO_IPV6,
        entry_bytes: 168,
    },
];

impl Family {
    /// Only root may read the list. Asking for a table by name brings it into being, empty, so
    /// without the list we ask only for those whose code is already in the kernel.
    fn tables(&self) -> Vec<String> {
        match std::fs::read_to_string(format!("/proc/net/{}_tables_names", self.stem)) {
            Ok(list) => list.lines().map(String::from).collect(),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            Err(_) => {
                let is_module =
                    |name: String| Path::new("/sys/module").join(name).join("initstate").exists();
                let has_modules = is_module(format!("{}_tables", self.stem));
                let loaded = TABLES.into_iter().filter(|table| {
                    !has_modules || is_module(format!("{}table_{table}", self.stem))
                });
                loaded.map(String::from).collect()
            }
        }
    }

    /// The request starts with the table's name and, for its entries, their size.
    fn ask(
        &self,
        socket: &OwnedFd,
        option: libc::c_int,
        table: &str,
        len: usize,
    ) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        bytes
            .iter_mut()
            .zip(table.bytes().take(NAME_BYTES - 1))
            .for_each(|(place, byte)| *place = byte);
        bytes[NAME_BYTES..][..4].copy_from_slice(&((len - ENTRIES) as u32).to_ne_bytes());
        let mut size = len as libc::socklen_t;
        // SAFETY: the kernel reads and writes at most `size` bytes, which `bytes` has.
        match unsafe {
            libc::getsockopt(
                socket.as_raw_fd(),
                self.level,
                option,
                bytes.as_mut_ptr().cast(),
                &mut size,
            )
        } {
            0.. => Ok(bytes),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// The first chain of a table that has a rule, or a policy other than to accept.
    fn busy_chain(&self, table: &str) -> io::Result<Option<&'static str>> {
        let socket =
            net::socket_with(self.address_family, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
        let info = self.ask(&socket, SO_GET_INFO, table, INFO_BYTES)?;
        let word = |offset: usize, hook: usize| field::<u32>(&info, offset + 4 * hook) as usize;
        let mut hooks =
            TRANSIT_HOOKS.into_iter().filter(|&(hook, _)| word(VALID_HOOKS, 0) >> hook & 1 != 0);
        if let Some((_, name)) =
            hooks.clone().find(|&(hook, _)| word(HOOK_ENTRIES, hook) != word(UNDERFLOWS, hook))
        {
            return Ok(Some(name));
        }
        let entries = self.ask(&socket, SO_GET_ENTRIES, table, ENTRIES + word(SIZE, 0))?;
        let policy = |hook| {
            field::<i32>(&entries, ENTRIES + word(UNDERFLOWS, hook) + self.entry_bytes + VERDICT)
        };
        Ok(hooks.find(|&(hook, _)| policy(hook) != ACCEPT).map(|(_, name)| name))
    }
}

pub(super) fn survey() -> io::Result<Vec<String>> {
    let mut found = Vec::new();
    for family in &FAMILIES {
        for table in family.tables() {
            // The table may be replaced between the two requests.
            match family.busy_chain(&table).or_else(|_| family.busy_chain(&table)) {
                Ok(chain) => {
                    found.extend(chain.map(|chain| {
                        format!("chain {chain} of table {table} in {}", family.command)
                    }))
                }
                Err(error)
                    if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EAFNOSUPPORT)) => {}
                Err(error) => return Err(error),
            }
        }
    }
    Ok(found)
}
