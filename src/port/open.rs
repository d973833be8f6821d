//! Live ports of any kind: how they are written, opened and held.

use std::str::FromStr;
use std::sync::Arc;

use super::memif::{Listeners, MemifPort, MemifSpec, PeerEvents, Role};
use super::packet::{self, Interface};
use super::queue::Queues;
use super::unix::Listener;
use crate::cpu::spawn;
use crate::error::{Error, Place, Quoted, Result, fail};

/// A port as the command line gives it: `eth1`, `veth*`, or `NAME=memif:PATH[,id=N][,role=server|client]`.
#[derive(Debug, Clone)]
pub(crate) struct PortSpec {
    pub name: String,
    memif: Option<MemifSpec>,
    pattern: Option<glob::Pattern>,
}

impl PortSpec {
    pub fn is_memif(&self) -> bool {
        self.memif.is_some()
    }

    pub fn is_pattern(&self) -> bool {
        self.pattern.is_some()
    }

    pub fn check_standalone(&self) -> Result<()> {
        if self.is_pattern() {
            fail!(
                "a pattern needs the kernel's list of interfaces, which --standalone does not follow"
            );
        }
        Ok(())
    }

    /// Finds what would keep a memif port from listening even once its socket is free.
    fn check_socket(&self) -> Result<()> {
        match &self.memif {
            Some(MemifSpec { socket, role: Role::Server, .. }) => Listener::check_place(socket),
            _ => Ok(()),
        }
    }

    pub fn matches(&self, name: &str) -> bool {
        self.pattern.as_ref().map_or(self.name == name, |pattern| pattern.matches(name))
    }
}

impl FromStr for PortSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // No interface has a colon in its name.
        if !text.contains(':') {
            let pattern = text.contains(['*', '?', '[']).then(|| text.parse()).transpose();
            return Ok(Self { name: text.into(), memif: None, pattern: pattern.at(Quoted(text))? });
        }
        let Some((name, rest)) = text.split_once("=memif:") else {
            fail!("expected an interface, or NAME=memif:PATH[,id=N][,role=server|client]");
        };
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "_.-".contains(c);
        if !(1..libc::IFNAMSIZ).contains(&name.len())
            || !name.chars().all(is_plain)
            || name.starts_with('.')
        {
            fail!(
                "{} cannot name a port: use 1 to 15 letters, digits, `_`, `.` or `-`",
                Quoted(name)
            );
        }
        let mut parts = rest.split(',');
        let Some(socket) = parts.next().filter(|path| !["", "@"].contains(path)) else {
            fail!("the path of the socket is missing after `memif:`");
        };
        if ["id=", "role=", "socket="].iter().any(|key| socket.starts_with(key)) {
            fail!(
                "the path of the socket comes first and has no key, as in {name}=memif:f.sock,id=1"
            );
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
        Ok(Self { name: name.into(), memif: Some(spec), pattern: None })
    }
}

pub(crate) struct Port {
    pub name: String,
    /// What the kernel knows it as.
    pub interface: Option<Interface>,
    /// One for each worker, until the workers take them.
    pub queues: Vec<Queues>,
    /// A port that is not open only keeps its name, for its counters and its routes.
    pub is_open: bool,
    memif: Option<MemifPort>,
}

impl Port {
    #[cfg(test)]
    pub fn in_memory(name: &str, interface: Option<Interface>, queues: Queues) -> Self {
        Self { name: name.into(), interface, queues: vec![queues], is_open: true, memif: None }
    }

    pub fn absent(name: &str) -> Self {
        Self { name: name.into(), interface: None, queues: Vec::new(), is_open: false, memif: None }
    }

    /// For a port whose other end comes and goes: whether it is there.
    pub fn has_peer(&self) -> Option<bool> {
        self.memif.as_ref().map(MemifPort::has_peer)
    }

    /// Whether its frames come with the time at which the kernel received them.
    pub fn has_kernel_stamps(&self) -> bool {
        self.is_open && self.memif.is_none()
    }
}

pub(crate) struct PortOpener {
    workers: usize,
    pub ring_frames: usize,
    /// A port that the kernel would not know gets a tap twin.
    pub with_kernel: bool,
    listeners: Listeners,
    pub events: Arc<PeerEvents>,
}

impl PortOpener {
    pub fn new(workers: usize, with_kernel: bool) -> Result<Self> {
        Ok(Self {
            workers,
            ring_frames: packet::RING_FRAMES,
            with_kernel,
            listeners: Listeners::default(),
            events: Arc::new(PeerEvents::new()?),
        })
    }

    /// The work of opening an interface, which waits for the kernel and suits another thread.
    pub fn interface_opener(&self, name: &str) -> impl FnOnce() -> Result<Port> + Send + use<> {
        let port = Port::absent(name);
        let workers = self.workers;
        let ring_frames = self.ring_frames;
        move || {
            let interface = Interface::find(&port.name)?;
            let queues = packet::open(&interface, workers, ring_frames)?;
            Ok(Port { interface: Some(interface), queues, is_open: true, ..port })
        }
    }

    /// Opens the interfaces side by side. A memif port stays absent unless `with_memifs`.
    pub fn open_all(&mut self, specs: &[PortSpec], with_memifs: bool) -> Result<Vec<Port>> {
        let begin = |spec: &PortSpec| {
            (!spec.is_memif()).then(|| spawn("open", self.interface_opener(&spec.name))).transpose()
        };
        let threads = specs.iter().map(begin).collect::<Result<Vec<_>>>()?;
        let each = specs.iter().zip(threads).map(|(spec, thread)| match thread {
            Some(thread) => thread.join(),
            None if with_memifs => self.open(spec),
            None => spec.check_socket().map(|()| Port::absent(&spec.name)),
        });
        each.collect()
    }

    pub fn open(&mut self, PortSpec { name, memif, .. }: &PortSpec) -> Result<Port> {
        let Some(spec) = memif else { return self.interface_opener(name)() };
        let Self { workers, with_kernel, listeners, events, .. } = self;
        let (memif, queues) =
            MemifPort::open(name, spec, *workers, *with_kernel, listeners, events)?;
        let interface = self.with_kernel.then(|| Interface::find(name)).transpose()?;
        Ok(Port { name: name.clone(), interface, queues, is_open: true, memif: Some(memif) })
    }
}
