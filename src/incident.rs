//! Failures beside the data plane, which a router counts, warns of, and outlives.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Each kind is warned of at most once in this time, and counted always.
const QUIET_TIME: Duration = Duration::from_secs(10);
const KINDS: usize = Incident::ALL.len();

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Incident {
    WriteFailed,
    LogFull,
    ClientEvicted,
    AcceptFailed,
    NeighbourFlood,
    RouteRefused,
    PortFailed,
    ExportFailed,
    WorkerStalled,
}

struct Ledger {
    counts: [u64; KINDS],
    warned: [Option<Instant>; KINDS],
    unread: [Option<String>; KINDS],
}

/// It is the process's, since files, sockets and workers all have something to put in it.
fn ledger() -> MutexGuard<'static, Ledger> {
    static LEDGER: Mutex<Ledger> =
        Mutex::new(Ledger { counts: [0; _], warned: [None; _], unread: [const { None }; _] });
    LEDGER.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Incident {
    pub const ALL: [Self; 9] = [
        Self::WriteFailed,
        Self::LogFull,
        Self::ClientEvicted,
        Self::AcceptFailed,
        Self::NeighbourFlood,
        Self::RouteRefused,
        Self::PortFailed,
        Self::ExportFailed,
        Self::WorkerStalled,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::WriteFailed => "write_failed",
            Self::LogFull => "log_full",
            Self::ClientEvicted => "client_evicted",
            Self::AcceptFailed => "accept_failed",
            Self::NeighbourFlood => "neighbour_flood",
            Self::RouteRefused => "route_refused",
            Self::PortFailed => "port_failed",
            Self::ExportFailed => "export_failed",
            Self::WorkerStalled => "worker_stalled",
        }
    }

    pub fn report(self, warning: impl std::fmt::Display) {
        let mut ledger = ledger();
        let kind = self as usize;
        ledger.counts[kind] += 1;
        if ledger.warned[kind].is_none_or(|last| last.elapsed() >= QUIET_TIME) {
            ledger.warned[kind] = Some(Instant::now());
            ledger.unread[kind] = Some(warning.to_string());
        }
    }

    /// For a failure that the caller warns of itself.
    pub fn record(self) {
        ledger().counts[self as usize] += 1;
    }

    pub fn count(self) -> u64 {
        ledger().counts[self as usize]
    }

    pub fn take_warnings() -> Vec<String> {
        ledger().unread.iter_mut().filter_map(Option::take).collect()
    }
}
