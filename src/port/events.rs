//! What happens at the other end of the ports that fibline drives itself.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use strum::{Display, EnumCount, IntoStaticStr, VariantArray};

use super::wait::Waker;
use crate::error::Result;

/// More lines than this between two looks are left out, so that no peer can flood the log.
const MAX_UNREAD_LINES: usize = 16;

/// None of these locks guards anything that a failed thread could leave half done.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Why a memif peer is disconnected. It prints as its key in JSON reports.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Display, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum DisconnectReason {
    /// The peer said goodbye, or died.
    PeerLeft,
    /// It may not use the socket, or its id is unknown or taken.
    Refused,
    BadMessage,
    BadRegion,
    BadRing,
    BadRingIndex,
    BadDescriptor,
}

/// The coming and going of peers on all ports, for the control thread.
pub(crate) struct PeerEvents {
    pub waker: Waker,
    unread: Mutex<Vec<String>>,
    last_refusal: Mutex<String>,
    /// By reason.
    disconnects: [AtomicU64; DisconnectReason::COUNT],
}

impl PeerEvents {
    pub fn new() -> Result<Self> {
        Ok(Self {
            waker: Waker::new()?,
            unread: Default::default(),
            last_refusal: Default::default(),
            disconnects: Default::default(),
        })
    }

    /// Lines for the log. If there are any, some port may have gained or lost its peer.
    pub fn take(&self) -> Vec<String> {
        self.waker.clear();
        std::mem::take(&mut lock(&self.unread))
    }

    pub fn disconnects(&self) -> [u64; DisconnectReason::COUNT] {
        self.disconnects.each_ref().map(|count| count.load(Ordering::Relaxed))
    }

    pub(super) fn log(&self, line: String) {
        let mut unread = lock(&self.unread);
        if unread.len() < MAX_UNREAD_LINES {
            unread.push(line);
        }
        self.waker.wake();
    }

    pub(super) fn log_disconnect(
        &self,
        place: &str,
        reason: DisconnectReason,
        fault: impl fmt::Display,
    ) {
        self.disconnects[reason as usize].fetch_add(1, Ordering::Relaxed);
        if reason != DisconnectReason::Refused {
            return self.log(format!("{place}: the peer is gone ({fault})"));
        }
        // A client that is refused tries again and again.
        let line = format!("{place}: no connection ({fault})");
        if std::mem::replace(&mut *lock(&self.last_refusal), line.clone()) != line {
            self.log(line);
        }
    }
}
