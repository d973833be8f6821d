//! What all control messages share, and the types that both echoes and errors need to know.

pub(super) const CONTROL_TTL: u8 = 64;
/// Our extension, which stands for ICMP's echo: an identifier, a sequence number and data.
pub(crate) const ECHO_REQUEST: u8 = 6;
pub(crate) const ECHO_REPLY: u8 = 7;
