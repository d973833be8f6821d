//! Why fibline stands aside.

use std::fmt;

use strum::{IntoStaticStr, VariantArray};

/// Its name is its label in the metrics, and the start of a reason's text.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Cause {
    Nftables,
    Iptables,
    Ipsec,
    Rule,
    Route,
    Tc,
    Ipvs,
    Bpf,
    Sysctl,
    Master,
    Guard,
    Table,
    Stall,
}

impl Cause {
    /// Whether it is the kernel's policy, which can be bypassed, and no failure of our own.
    pub(in crate::control) fn is_policy(self) -> bool {
        !matches!(self, Self::Guard | Self::Table | Self::Stall)
    }

    pub(in crate::control) fn because(self, detail: impl fmt::Display) -> Reason {
        Reason { cause: self, detail: detail.to_string() }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Reason {
    pub cause: Cause,
    detail: String,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", <&str>::from(self.cause), self.detail)
    }
}

/// An interface whose traffic some policy may be limited to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::control) struct WatchedPort {
    pub index: u32,
    pub name: Vec<u8>,
    pub is_bridge: bool,
    /// Its packets have passed another interface of this machine, and may have been marked there.
    pub is_stacked: bool,
    /// It is the tap of a port whose frames the kernel never handles.
    pub is_twin: bool,
}

impl WatchedPort {
    pub fn display_name(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(&self.name)
    }
}
