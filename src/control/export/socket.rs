//! The socket by which routes are exported.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::control::netlink::Netlink;

/// The mirror must know of it before it reads anything, since it leaves our own routes out.
pub(in crate::control) struct ExportSocket {
    pub(super) netlink: Netlink,
    pub id: u32,
    /// The number that marks this router's routes.
    pub protocol: u8,
    /// It is incremented before and after each batch, since the mirror gets no events for those.
    pub batches: Arc<AtomicU64>,
}

impl ExportSocket {
    pub fn open(protocol: u8) -> io::Result<Self> {
        let netlink = Netlink::open(&[])?;
        Ok(Self { id: netlink.id()?, netlink, protocol, batches: Arc::default() })
    }

    pub(super) fn count_batch(&self) {
        self.batches.fetch_add(1, Ordering::SeqCst);
    }
}
