//! Failures outside the data plane. A router counts them, warns of them, and keeps running.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use strum::{IntoStaticStr, VariantArray};

/// Each kind is warned of at most once in this time, and counted always.
const QUIET_TIME: Duration = Duration::from_secs(10);
const KINDS: usize = Incident::VARIANTS.len();

#[derive(Debug, Clone, Copy, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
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

struct IncidentLog {
    counts: [u64; KINDS],
    warned: [Option<Instant>; KINDS],
    unread: [Option<String>; KINDS],
}

/// It is global, since files, sockets and workers all report incidents.
fn incident_log() -> MutexGuard<'static, IncidentLog> {
    static LOG: Mutex<IncidentLog> =
        Mutex::new(IncidentLog { counts: [0; _], warned: [None; _], unread: [const { None }; _] });
    LOG.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Incident {
    pub fn report(self, warning: impl std::fmt::Display) {
        let mut log = incident_log();
        let kind = self as usize;
        log.counts[kind] += 1;
        if log.warned[kind].is_none_or(|last| last.elapsed() >= QUIET_TIME) {
            log.warned[kind] = Some(Instant::now());
            log.unread[kind] = Some(warning.to_string());
        }
    }

    /// For a failure that the caller warns of itself.
    pub fn record(self) {
        incident_log().counts[self as usize] += 1;
    }

    pub fn count(self) -> u64 {
        incident_log().counts[self as usize]
    }

    pub fn take_warnings() -> Vec<String> {
        incident_log().unread.iter_mut().filter_map(Option::take).collect()
    }
}
