//! Finds the kernel's policy for transit traffic that fibline does not implement. While there is
//! any, it stands aside.

mod reason;

#[allow(unsafe_code)]
mod bpf;
mod ipsec;
#[allow(unsafe_code)]
mod iptables;
mod ipvs;
mod nftables;
mod rules;
mod tc;

mod announcements;
mod scan;

pub(super) use announcements::{Announcements, Changes};
pub(super) use reason::WatchedPort;
pub(crate) use reason::{Cause, Reason};
pub(super) use scan::PolicyScanner;
