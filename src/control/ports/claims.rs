//! What only one fibline in a network namespace may have: a port, or a number for its routes.
//!
//! A claim is an abstract socket, which dies with its process however that ends.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use foldhash::HashMap;

use crate::control::rib::EXPORT_PROTOCOLS;
use crate::error::{Result, fail};
use crate::port::Port;

struct Claim {
    /// There is none while the router that we replace still has it.
    socket: Option<UnixDatagram>,
    /// The port that it is for, if any.
    port: Option<String>,
}

#[derive(Default)]
pub(crate) struct Claims {
    /// By the socket's name.
    held: HashMap<String, Claim>,
    /// The ports of the router that we replace, until it has stopped.
    pub inherited: Option<Vec<String>>,
}

fn bind(name: &str) -> io::Result<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

fn protocol_claim(protocol: u8) -> String {
    format!("fibline/protocol/{protocol}")
}

impl Claims {
    /// Fails if another fibline has the port, unless that is the one whose place we take. An
    /// interface may have several names, so its index is claimed too.
    pub fn claim_port(&mut self, Port { name, interface, .. }: &Port) -> Result<()> {
        let is_inherited = self.inherited.as_ref().is_some_and(|names| names.contains(name));
        self.claim(format!("fibline/port/{name}"), name, is_inherited)?;
        let Some(interface) = interface else { return Ok(()) };
        // The router that we replace may know the interface by another name.
        let may_be_held = self.inherited.is_some();
        self.claim(format!("fibline/interface/{}", interface.index), name, may_be_held)
            .inspect_err(|_| self.release_port(name))
    }

    fn claim(&mut self, claim: String, port: &str, may_be_held: bool) -> Result<()> {
        if let Some(Claim { port: Some(holder), .. }) = self.held.get(&claim) {
            fail!("{port} is a port already, under the name {holder}");
        }
        let socket = match bind(&claim) {
            Ok(socket) => Some(socket),
            Err(_) if may_be_held => None,
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                fail!("another fibline is forwarding on {port}")
            }
            Err(error) => fail!("cannot claim {port}: {error}"),
        };
        self.held.insert(claim, Claim { socket, port: Some(port.into()) });
        Ok(())
    }

    pub fn release_port(&mut self, port: &str) {
        self.held.retain(|_, claim| claim.port.as_deref() != Some(port));
    }

    /// Takes over the number that marks the routes of the router that we replace.
    pub fn inherit_protocol(&mut self, protocol: u8) {
        self.held.insert(protocol_claim(protocol), Claim { socket: None, port: None });
    }

    /// Claims the first of `candidates` that is free as the number for our routes, in the place of
    /// any earlier one.
    pub fn claim_protocol(&mut self, candidates: impl Iterator<Item = u8>) -> Result<u8> {
        self.held.retain(|_, claim| claim.port.is_some());
        for protocol in candidates {
            if let Ok(socket) = bind(&protocol_claim(protocol)) {
                let claim = Claim { socket: Some(socket), port: None };
                self.held.insert(protocol_claim(protocol), claim);
                return Ok(protocol);
            }
        }
        fail!("this network namespace has {} routers already", EXPORT_PROTOCOLS.len());
    }

    pub fn is_protocol_free(protocol: u8) -> bool {
        bind(&protocol_claim(protocol)).is_ok()
    }

    /// Binds the inherited claims that the predecessor has released. The others are tried again later.
    pub fn bind_inherited(&mut self) {
        for (name, claim) in self.held.iter_mut().filter(|(_, claim)| claim.socket.is_none()) {
            claim.socket = bind(name).ok();
        }
    }
}
