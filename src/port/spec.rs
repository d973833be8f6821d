//! How a port is written.

use std::str::FromStr;

use super::dpdk::DpdkSpec;
use super::memif::{MemifSpec, Role};
use crate::error::{Error, Place, Quoted, Result, fail};

#[derive(Debug, Clone)]
pub(super) enum PortKind {
    Interface,
    Pattern(glob::Pattern),
    Memif(MemifSpec),
    Dpdk(DpdkSpec),
}

/// A port as the command line gives it: `eth1`, `veth*`, `NAME=memif:PATH[,id=N][,role=server|client]`
/// or `NAME=dpdk:DEVICE`.
#[derive(Debug, Clone)]
pub(crate) struct PortSpec {
    pub name: String,
    pub(super) kind: PortKind,
}

impl PortSpec {
    pub fn is_memif(&self) -> bool {
        matches!(self.kind, PortKind::Memif(_))
    }

    pub fn is_dpdk(&self) -> bool {
        matches!(self.kind, PortKind::Dpdk(_))
    }

    /// Whether fibline alone drives it, so that the kernel knows only its twin.
    pub fn is_userspace(&self) -> bool {
        self.is_memif() || self.is_dpdk()
    }

    pub fn is_pattern(&self) -> bool {
        matches!(self.kind, PortKind::Pattern(_))
    }

    pub fn check_standalone(&self) -> Result<()> {
        if self.is_pattern() {
            fail!(
                "a pattern needs the kernel's list of interfaces, which --standalone does not follow"
            );
        }
        Ok(())
    }

    pub fn matches(&self, name: &str) -> bool {
        match &self.kind {
            PortKind::Pattern(pattern) => pattern.matches(name),
            _ => self.name == name,
        }
    }
}

fn check_name(name: &str) -> Result<()> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_.-".contains(c);
    if !(1..libc::IFNAMSIZ).contains(&name.len())
        || !name.chars().all(is_plain)
        || name.starts_with('.')
    {
        fail!("{} cannot name a port: use 1 to 15 letters, digits, `_`, `.` or `-`", Quoted(name));
    }
    Ok(())
}

fn memif_spec(name: &str, text: &str) -> Result<MemifSpec> {
    let mut parts = text.split(',');
    let Some(socket) = parts.next().filter(|path| !["", "@"].contains(path)) else {
        fail!("the path of the socket is missing after `memif:`");
    };
    if ["id=", "role=", "socket="].iter().any(|key| socket.starts_with(key)) {
        fail!("the path of the socket comes first and has no key, as in {name}=memif:f.sock,id=1");
    }
    let mut spec = MemifSpec { socket: socket.into(), id: 0, role: Role::Server };
    for part in parts {
        match part.split_once('=') {
            Some(("role", "server")) => spec.role = Role::Server,
            Some(("role", "client")) => spec.role = Role::Client,
            Some(("id", id)) if id.parse::<u32>().is_ok() => {
                spec.id = id.parse().map_err(Error::of)?
            }
            _ => fail!("{} is not id=NUMBER, role=server or role=client", Quoted(part)),
        }
    }
    Ok(spec)
}

impl FromStr for PortSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // No interface has a colon in its name.
        let (name, kind) = match text.split_once(':') {
            None if text.contains(['*', '?', '[']) => {
                (text, PortKind::Pattern(text.parse().at(Quoted(text))?))
            }
            None => (text, PortKind::Interface),
            Some((start, rest)) => match start.rsplit_once('=') {
                Some((name, "memif")) => {
                    (name, PortKind::Memif(check_name(name).and_then(|()| memif_spec(name, rest))?))
                }
                Some((name, "dpdk")) => {
                    (name, PortKind::Dpdk(check_name(name).and_then(|()| rest.parse())?))
                }
                _ => fail!(
                    "expected an interface, or NAME=memif:PATH[,id=N][,role=server|client], or NAME=dpdk:DEVICE"
                ),
            },
        };
        Ok(Self { name: name.into(), kind })
    }
}
