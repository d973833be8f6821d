//! Why fibline stands aside.

use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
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
    pub const ALL: [Self; 13] = [
        Self::Nftables,
        Self::Iptables,
        Self::Ipsec,
        Self::Rule,
        Self::Route,
        Self::Tc,
        Self::Ipvs,
        Self::Bpf,
        Self::Sysctl,
        Self::Master,
        Self::Guard,
        Self::Table,
        Self::Stall,
    ];

    /// Its label in the metrics, and the start of a reason's text.
    pub fn name(self) -> &'static str {
        match self {
            Self::Nftables => "nftables",
            Self::Iptables => "iptables",
            Self::Ipsec => "ipsec",
            Self::Rule => "rule",
            Self::Route => "route",
            Self::Tc => "tc",
            Self::Ipvs => "ipvs",
            Self::Bpf => "bpf",
            Self::Sysctl => "sysctl",
            Self::Master => "master",
            Self::Guard => "guard",
            Self::Table => "table",
            Self::Stall => "stall",
        }
    }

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
        write!(f, "{}: {}", self.cause.name(), self.detail)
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
