//! A memif port's threads: a server's, which wait for peers, and a client's, which seeks one.

use std::io::ErrorKind::{ConnectionRefused, NotFound, WouldBlock};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use rustix::net::{self, SocketFlags, SocketType};

use super::fault::DisconnectReason::{PeerLeft, Refused};
use super::fault::Fault;
use super::handshake::Handshake;
use super::link::PortShared;
use super::message::{Channel, ControlMessage, text};
use super::queues::queues;
use super::ring::Role;
use crate::cpu::spawn;
use crate::error::{Place, Result, fail};
use crate::port::events::{PeerEvents, lock};
use crate::port::queue::Queues;
use crate::port::setup::PortSetup;
use crate::port::unix::{self, Listener};
use crate::port::wait::Waker;

const RETRY_PERIOD: Duration = Duration::from_millis(100);
/// How long a new peer waits for the end of the one before it to be noticed.
const HANDOVER_TIME: Duration = Duration::from_millis(500);
/// Each peer has a thread, so there may be only this many that have not yet named a port.
const MAX_HANDSHAKES: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct MemifSpec {
    /// After `@`, it is an abstract name.
    pub socket: PathBuf,
    pub id: u32,
    pub role: Role,
}

/// The ports of one socket, by id.
type Links = Mutex<HashMap<u32, Weak<PortShared>>>;

/// A socket that one or more ports serve. It closes with the last of them.
struct Server {
    listener: Listener,
    links: Arc<Links>,
}

/// The sockets that are being served, by path.
#[derive(Default)]
pub(crate) struct Listeners(Mutex<HashMap<PathBuf, Weak<Server>>>);

impl Listeners {
    fn get_or_start(&self, path: &Path, events: &Arc<PeerEvents>) -> Result<Arc<Server>> {
        let whole = if unix::is_abstract(path) {
            path.into()
        } else {
            std::path::absolute(path).at(path.display())?
        };
        let mut servers = lock(&self.0);
        if let Some(server) = servers.get(&whole).and_then(Weak::upgrade) {
            return Ok(server);
        }
        let server = Arc::new(Server {
            listener: Listener::bind(path, SocketType::SEQPACKET)?,
            links: Arc::default(),
        });
        let socket = server.listener.socket.try_clone().at(path.display())?;
        let socket_path = path.to_owned();
        let links = server.links.clone();
        let events = events.clone();
        spawn("memif", move || accept_all(&socket, &socket_path, &links, &events))?;
        servers.insert(whole, Arc::downgrade(&server));
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // This ends the accepting thread, and cannot fail on a socket that listens.
        net::shutdown(&self.listener.socket, net::Shutdown::Both).ok();
    }
}

/// Anyone can reach an abstract socket, while a file has its permissions.
fn check_trust(path: &Path, channel: &Channel) -> Result<(), Fault> {
    match unix::is_abstract(path) && !unix::is_trusted(channel) {
        true => Err(Refused.because("an abstract socket is for its own user and root alone")),
        false => Ok(()),
    }
}

fn accept_all(
    socket: &OwnedFd,
    path: &Path,
    links: &Arc<Links>,
    events: &Arc<PeerEvents>,
) -> Result<()> {
    let handshakes = Arc::new(());
    loop {
        let channel = match net::accept_with(socket, SocketFlags::CLOEXEC) {
            Ok(accepted) => Arc::new(Channel(accepted)),
            Err(rustix::io::Errno::INVAL) => return Ok(()),
            // Descriptors have run out, and some may be freed soon.
            Err(_) => {
                std::thread::sleep(RETRY_PERIOD);
                continue;
            }
        };
        let mut place = path.display().to_string();
        let overload = (Arc::strong_count(&handshakes) > MAX_HANDSHAKES)
            .then(|| Refused.because("too many handshakes at once"));
        if let Some(fault) = check_trust(path, &channel).err().or(overload) {
            channel.disconnect(&fault);
            events.log_fault(&place, &fault);
            continue;
        }
        let (links, events, handshake_count) = (links.clone(), events.clone(), handshakes.clone());
        // Without a thread the socket closes, which tells the peer to try again.
        spawn("memif-peer", move || {
            let Err(fault) = serve(&channel, &links, handshake_count, &mut place);
            events.log_fault(&place, &fault);
            channel.disconnect(&fault);
            Ok(())
        })
        .ok();
    }
}

/// Serves one peer until it goes. `place` becomes the name of the port that it asks for.
fn serve(
    channel: &Arc<Channel>,
    links: &Links,
    handshake_count: Arc<()>,
    place: &mut String,
) -> Result<std::convert::Infallible, Fault> {
    let handshake = Handshake::new(channel.clone());
    let init = handshake.greet()?;
    let id = init.id;
    let link = lock(links).get(&id).and_then(Weak::upgrade);
    let link = link.ok_or_else(|| Refused.because(format_args!("no port has id {id}")))?;
    place.clone_from(&link.name);
    let deadline = Instant::now() + HANDOVER_TIME;
    let _claim = loop {
        match link.claim.try_lock() {
            Ok(claim) => break claim,
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(1)),
            Err(_) => return Err(Refused.because(format_args!("id {id} has a peer already"))),
        }
    };
    drop(handshake_count);
    // The workers have the rings before the peer hears of it, so its first frames find them.
    Err(link.hold(handshake.accept(&init)?, || {
        channel.send(ControlMessage::Connected(text(&link.name)), None)
    }))
}

/// Connects whenever there is a server, until the port is closed.
fn keep_connected(link: &PortShared, spec: &MemifSpec) {
    let mut queues = link.wakers.len();
    let mut last_refusal = String::new();
    let mut is_waiting = false;
    while !link.closed.load(Ordering::Relaxed) {
        let attempt = unix::connect(&spec.socket, SocketType::SEQPACKET)
            .map(|socket| Arc::new(Channel(socket)));
        let refusal = match attempt {
            Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => {
                if !std::mem::replace(&mut is_waiting, true) {
                    let place = spec.socket.display();
                    link.events.log(format!("{} waits for a server at {place}", link.name));
                }
                None
            }
            Err(error) if error.kind() == WouldBlock => Some(Refused.because(format_args!(
                "the server at {} accepts no connection",
                spec.socket.display()
            ))),
            Err(error) => Some(Refused.because(format_args!("{}: {error}", spec.socket.display()))),
            Ok(channel) => {
                let mut handshake = Handshake::new(channel.clone());
                let connected = check_trust(&spec.socket, &channel).and_then(|()| {
                    handshake.connect(spec.id, &link.name, link.wakers.len(), queues)
                });
                // DPDK's server offers 256 rings, but refuses those beyond its own queues.
                if let Some(accepted @ 1..) = handshake.accepted_rings {
                    queues = accepted;
                    continue;
                }
                let refusal = connected.map(|connection| {
                    let fault = link.hold(connection, || Ok(()));
                    link.events.log_fault(&link.name, &fault);
                    channel.disconnect(&fault);
                    last_refusal.clear();
                });
                refusal.err().inspect(|fault| channel.disconnect(fault))
            }
        };
        // The same refusal ten times a second is no news.
        if let Some(mut fault) = refusal.filter(|fault| fault.detail != last_refusal) {
            last_refusal.clone_from(&fault.detail);
            fault.reason = if fault.reason == PeerLeft { Refused } else { fault.reason };
            link.events.log_fault(&link.name, &fault);
        }
        queues = link.wakers.len();
        std::thread::sleep(RETRY_PERIOD);
    }
}

/// Dropping it says goodbye to the peer, and ends the port's threads.
pub(crate) struct MemifPort {
    link: Arc<PortShared>,
    server: Option<(Arc<Server>, u32)>,
}

impl MemifPort {
    /// A server listens once this returns.
    pub(in crate::port) fn open(
        setup: &PortSetup,
        spec: &MemifSpec,
        listeners: &Listeners,
    ) -> Result<(Self, Vec<Queues>)> {
        let PortSetup { name, workers, events, .. } = *setup;
        let wakers = (0..workers).map(|_| Waker::new()).collect::<Result<_>>()?;
        let link = Arc::new(PortShared::new(name, wakers, setup.twin.clone(), events.clone()));
        let server = match spec.role {
            Role::Server => {
                let server = listeners.get_or_start(&spec.socket, events)?;
                let mut links = lock(&server.links);
                if let Some(other) = links.get(&spec.id).and_then(Weak::upgrade) {
                    let socket = spec.socket.display();
                    fail!("{name} and {} both serve id {} on {socket}", other.name, spec.id);
                }
                links.insert(spec.id, Arc::downgrade(&link));
                Some((server.clone(), spec.id))
            }
            Role::Client => {
                unix::address(&spec.socket).at(spec.socket.display())?;
                let (link, spec) = (link.clone(), spec.clone());
                spawn("memif-client", move || {
                    keep_connected(&link, &spec);
                    Ok(())
                })?;
                None
            }
        };
        let queues = (0..workers).map(|worker| queues(&link, worker)).collect();
        Ok((Self { link, server }, queues))
    }

    pub fn has_peer(&self) -> bool {
        self.link.connection().is_some()
    }
}

impl Drop for MemifPort {
    fn drop(&mut self) {
        self.link.closed.store(true, Ordering::Relaxed);
        self.server.iter().for_each(|(server, id)| _ = lock(&server.links).remove(id));
        if let Some(connection) = self.link.connection() {
            connection.channel.disconnect(&PeerLeft.because("the port was closed"));
        }
        self.link.twin.iter().for_each(|twin| twin.close());
    }
}
