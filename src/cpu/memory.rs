//! Refusing work for which there is too little memory, since an allocation that fails aborts.

use std::fs::read_to_string;
use std::path::Path;

use crate::error::{Error, Result};

/// What is kept free for all that is not a table.
const RESERVE: u64 = 32 << 20;

/// The number after `key` on some line of a file.
fn field(file: impl AsRef<Path>, key: &str) -> Option<u64> {
    let text = read_to_string(file).ok()?;
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}

/// The least that the machine, the control groups and `ulimit -v` leave.
fn available() -> Option<u64> {
    let machine = field("/proc/meminfo", "MemAvailable:").map(|kilobytes| kilobytes << 10);
    let mapped = || field("/proc/self/status", "VmSize:").unwrap_or(0) << 10;
    let address_space =
        field("/proc/self/limits", "Max address space").map(|most| most.saturating_sub(mapped()));
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let membership = groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let groups = Path::new(membership).ancestors().filter_map(|group| {
        let folder = Path::new("/sys/fs/cgroup").join(group);
        let most = field(folder.join("memory.max"), "")?;
        Some(most.saturating_sub(field(folder.join("memory.stat"), "anon ")?))
    });
    groups.chain(machine).chain(address_space).min()
}

/// Fails unless so many more bytes can be had.
pub(crate) fn check_memory(bytes: usize) -> Result<()> {
    let needed = bytes as u64 + RESERVE;
    match available().filter(|&left| left < needed) {
        Some(left) => Err(Error::table_full(format_args!(
            "the table may need {} MB more memory, and {} MB are left",
            needed / 1_000_000,
            left / 1_000_000
        ))),
        None => Ok(()),
    }
}
