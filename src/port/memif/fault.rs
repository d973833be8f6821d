//! Why a peer is disconnected. A reason prints as its key in JSON reports.

use std::fmt;

use strum::{Display, EnumCount, IntoStaticStr, VariantArray};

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
