//! Choosing cores, pinning threads to them, and waiting without starving a neighbour.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::OnceLock;
use std::time::Duration;

use core_affinity::CoreId;

use crate::error::{Error, Quoted, Result, fail};

const MAX_CORE: usize = 1023;

/// The cores that this process may use. Read once, before any thread narrows its own set.
pub(crate) fn allowed_cores() -> &'static [usize] {
    static CORES: OnceLock<Vec<usize>> = OnceLock::new();
    CORES.get_or_init(|| match core_affinity::get_core_ids() {
        Some(cores) if !cores.is_empty() => cores.iter().map(|core| core.id).collect(),
        _ => vec![0],
    })
}

pub(crate) fn cpu_name() -> String {
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let name = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let name = name.map_or(std::env::consts::ARCH, |(_, name)| name.trim());
    format!("{name}, {} cores available", allowed_cores().len())
}

/// So many cores for workers, those first that have the fewest workers of other routers.
pub(crate) fn least_used_cores(count: usize) -> Vec<usize> {
    let entries = |folder: PathBuf| {
        std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    let threads = entries("/proc".into()).flat_map(|process| entries(process.join("task")));
    let core_of_worker = |thread: PathBuf| {
        let read = |file| std::fs::read_to_string(thread.join(file)).ok();
        read("comm")?.strip_prefix("worker-")?;
        let status = read("status")?;
        status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"))?.trim().parse().ok()
    };
    let used: Vec<usize> = threads.filter_map(core_of_worker).collect();
    let mut cores = allowed_cores().to_vec();
    cores.sort_by_cached_key(|core| used.iter().filter(|taken| *taken == core).count());
    cores.into_iter().cycle().take(count).collect()
}

/// The nanoseconds for which this thread has been ready to run while another had its core, or 0 if
/// the kernel does not count them.
pub(crate) fn kept_waiting() -> u64 {
    let counts = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    counts.split(' ').nth(1).and_then(|nanos| nanos.parse().ok()).unwrap_or(0)
}

pub(crate) fn pin_to(core: usize) -> Result<()> {
    allowed_cores();
    if !core_affinity::set_for_current(CoreId { id: core }) {
        fail!("the kernel refused to pin a thread to core {core}");
    }
    Ok(())
}

/// Cores as `taskset -c` takes them: `0,2,4-7`. A core may be repeated.
#[derive(Debug, Clone, Default)]
pub(crate) struct CoreList(pub Vec<usize>);

impl CoreList {
    pub fn check_allowed(&self) -> Result<()> {
        let allowed = allowed_cores();
        if let Some(core) = self.0.iter().find(|core| !allowed.contains(core)) {
            let allowed: Vec<String> = allowed.iter().map(usize::to_string).collect();
            fail!("core {core} is not available; this process may use {}", allowed.join(","));
        }
        Ok(())
    }
}

impl FromStr for CoreList {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut cores = Vec::new();
        for item in text.split(',').map(str::trim) {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            match (first.parse::<usize>(), last.parse::<usize>()) {
                (Ok(first), Ok(last)) if first <= last && last <= MAX_CORE => {
                    cores.extend(first..=last)
                }
                _ => fail!("{} is not a core or a range of cores, as in 0,2,4-7", Quoted(item)),
            }
        }
        Ok(Self(cores))
    }
}

/// Polls flat out at first, then gives the core to any thread that shares it.
#[derive(Default)]
pub(crate) struct Idle {
    polls: u32,
}

impl Idle {
    const SPINS: u32 = 128;
    const YIELDS: u32 = 2048;
    pub const LONG: Self = Self { polls: Self::SPINS + Self::YIELDS };

    pub fn wait(&mut self) {
        self.polls = self.polls.saturating_add(1);
        if self.polls < Self::SPINS {
            std::hint::spin_loop();
        } else {
            std::thread::yield_now();
        }
    }

    /// For a wait on something slow, such as a file.
    pub fn wait_or_nap(&mut self) {
        match self.is_long() {
            true => std::thread::sleep(Duration::from_micros(200)),
            false => self.wait(),
        }
    }

    /// Whether the wait has gone on so long that sleeping would cost little.
    pub fn is_long(&self) -> bool {
        self.polls >= Self::SPINS + Self::YIELDS
    }

    pub fn reset(&mut self) {
        self.polls = 0;
    }
}
