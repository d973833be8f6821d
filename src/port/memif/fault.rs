//! What a peer has done that ends its connection.

use std::fmt;

pub(super) use crate::port::events::DisconnectReason;
use crate::port::events::PeerEvents;

impl DisconnectReason {
    #[cold]
    pub(super) fn because(self, detail: impl fmt::Display) -> Fault {
        Fault { reason: self, detail: detail.to_string() }
    }
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("{reason}: {detail}")]
pub(super) struct Fault {
    pub reason: DisconnectReason,
    pub detail: String,
}

impl PeerEvents {
    pub(super) fn log_fault(&self, place: &str, fault: &Fault) {
        self.log_disconnect(place, fault.reason, fault);
    }
}
