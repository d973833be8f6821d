//! What only one fibline in a network namespace may have: a port, or a number for its routes.
//!
//! A claim is an abstract socket, which dies with its process however that ends.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use foldhash::HashMap;

use super::routes::EXPORT_PROTOCOLS;
use crate::error::{Result, fail};

#[derive(Default)]
pub(super) struct Claims {
    /// By the socket's name. There is no socket while the router that we replace still has it.
    sockets: HashMap<String, Option<UnixDatagram>>,
    /// The ports of the router that we replace.
    inherited: Vec<String>,
}

fn bind(name: &str) -> io::Result<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

fn port_claim(port: &str) -> String {
    format!("fibline/port/{port}")
}

fn protocol_claim(protocol: u8) -> String {
    format!("fibline/protocol/{protocol}")
}

impl Claims {
    pub fn new(inherited: Vec<String>) -> Self {
        Self { inherited, ..Self::default() }
    }

    /// Fails if another fibline has the port, unless that is the one whose place we take.
    pub fn claim_port(&mut self, port: &str) -> Result<()> {
        let is_inherited = self.inherited.extract_if(.., |name| name == port).count() > 0;
        let socket = match bind(&port_claim(port)) {
            Ok(socket) => Some(socket),
            Err(_) if is_inherited => None,
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                fail!("another fibline is forwarding on {port}")
            }
            Err(error) => fail!("cannot claim {port}: {error}"),
        };
        self.sockets.insert(port_claim(port), socket);
        Ok(())
    }

    pub fn release_port(&mut self, port: &str) {
        self.sockets.remove(&port_claim(port));
    }

    /// The protocol number for our routes: the `inherited` one, or else the highest that is free.
    pub fn claim_protocol(&mut self, inherited: Option<u8>) -> Result<u8> {
        let inherited = inherited.filter(|protocol| EXPORT_PROTOCOLS.contains(protocol));
        let mut free = EXPORT_PROTOCOLS
            .rev()
            .filter_map(|protocol| Some((protocol, Some(bind(&protocol_claim(protocol)).ok()?))));
        let Some((protocol, socket)) =
            inherited.map(|protocol| (protocol, None)).or_else(|| free.next())
        else {
            fail!("this network namespace has {} routers already", EXPORT_PROTOCOLS.len());
        };
        self.sockets.insert(protocol_claim(protocol), socket);
        Ok(protocol)
    }

    /// Takes up what the last router has let go of.
    pub fn take_up_inherited(&mut self) {
        for (name, socket) in self.sockets.iter_mut().filter(|(_, socket)| socket.is_none()) {
            *socket = bind(name).ok();
        }
    }
}
