//! Finding an interface by name, and explaining a lack of permission.

use std::io;

use pnet_base::MacAddr;

use crate::error::{Error, Place, Quoted, Result, fail};
use crate::port::device;

#[derive(Debug, Clone)]
pub(crate) struct Interface {
    pub name: String,
    pub index: u32,
    pub mac: MacAddr,
    pub mtu: u32,
    /// Its packets have no link header. The data plane sees them behind one that is made up.
    pub is_tun: bool,
}

impl Interface {
    /// Whether an interface of this `ARPHRD_` type can be a port. GRE and InfiniBand have link
    /// addresses too, but no Ethernet header.
    pub fn is_usable(hardware_type: u16) -> bool {
        matches!(hardware_type, libc::ARPHRD_ETHER | libc::ARPHRD_NONE)
    }

    pub fn find(name: &str) -> Result<Self> {
        let hardware =
            |name| device::hardware(name).ok().filter(|&(kind, _)| Self::is_usable(kind));
        if let Some((kind, mac)) = hardware(name) {
            return Ok(Self {
                name: name.into(),
                index: device::index(name).at(name)?,
                mac: mac.into(),
                mtu: device::mtu(name).at(name)?,
                is_tun: kind == libc::ARPHRD_NONE,
            });
        }
        let all = pnet_datalink::interfaces();
        let exists = all.iter().any(|interface| interface.name == name);
        let ethernet: Vec<_> = all.iter().filter(|link| hardware(&link.name).is_some()).collect();
        let names: Vec<&str> = ethernet.iter().map(|interface| interface.name.as_str()).collect();
        let problem =
            if exists { "is not an Ethernet interface or a tun" } else { "does not exist" };
        match names[..] {
            [] => fail!(
                "interface {} {problem}, and this network namespace has no Ethernet interface",
                Quoted(name)
            ),
            _ => fail!(
                "interface {} {problem}; this network namespace has {}",
                Quoted(name),
                names.join(", ")
            ),
        }
    }
}

/// The error for a failure to do `action`, with the remedies if `capability` is what is missing.
pub(crate) fn missing_capability(action: &str, capability: &str, error: &io::Error) -> Error {
    if error.kind() != io::ErrorKind::PermissionDenied {
        return Error::new(format_args!("cannot {action}: {error}"));
    }
    let program = std::env::current_exe().unwrap_or_else(|_| "fibline".into());
    Error::new(format_args!(
        "no permission to {action}, which needs {capability}. Use sudo, or grant it once with \
         `sudo setcap cap_net_raw,cap_net_admin+ep {}`, or work in a namespace of your own (`unshare -rn`)",
        program.display()
    ))
}
