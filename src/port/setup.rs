//! What a port that the kernel does not drive is opened with.

use std::sync::Arc;

use super::events::PeerEvents;
use super::twin::Twin;

pub(super) struct PortSetup<'a> {
    pub name: &'a str,
    pub workers: usize,
    /// There is none where the kernel is not followed.
    pub twin: Option<Arc<Twin>>,
    pub events: &'a Arc<PeerEvents>,
}
