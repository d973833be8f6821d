//! What the threads of one memif port share: its connection, if it has one, and its tap twin.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use super::connection::{Connection, HeldConnection};
use super::fault::{DisconnectReason, Fault};
use super::signaller::Signaller;
use crate::error::{Quoted, Result};
use crate::port::events::{PeerEvents, lock};
use crate::port::twin::Twin;
use crate::port::wait::Waker;

pub(super) struct PortShared {
    pub name: String,
    connection: Mutex<Option<Arc<Connection>>>,
    /// It counts the changes of `connection`, so that a worker need not take the lock to look.
    generation: AtomicU64,
    /// The thread that deals with this port's peer holds it.
    pub claim: Mutex<()>,
    /// One for each worker.
    pub wakers: Vec<Waker>,
    pub twin: Option<Arc<Twin>>,
    pub events: Arc<PeerEvents>,
    pub closed: AtomicBool,
}

impl PortShared {
    pub fn new(
        name: &str,
        wakers: Vec<Waker>,
        twin: Option<Arc<Twin>>,
        events: Arc<PeerEvents>,
    ) -> Self {
        Self {
            name: name.into(),
            connection: Default::default(),
            generation: Default::default(),
            claim: Default::default(),
            wakers,
            twin,
            events,
            closed: Default::default(),
        }
    }

    pub fn connection(&self) -> Option<Arc<Connection>> {
        lock(&self.connection).clone()
    }

    fn set(&self, connection: Option<Arc<Connection>>) {
        self.twin.iter().for_each(|twin| twin.set_carrier(connection.is_some()));
        *lock(&self.connection) = connection;
        self.generation.fetch_add(1, Ordering::Release);
        self.wakers.iter().for_each(Waker::wake);
    }

    /// Gives the workers a connection, calls `confirm`, and returns when the connection has ended.
    pub fn hold(
        &self,
        connection: Connection,
        confirm: impl FnOnce() -> Result<(), Fault>,
    ) -> Fault {
        let connection = Arc::new(connection);
        let signaller = match Signaller::start(&connection) {
            Ok(signaller) => signaller,
            Err(fault) => return fault,
        };
        for view in
            connection.receiving.iter().filter_map(|ring| ring.view(&connection.regions).ok())
        {
            view.set_polling(true);
            view.return_slots();
        }
        self.set(Some(connection.clone()));
        // A port that was closed during the handshake found no peer to say goodbye to.
        let confirmed = match self.closed.load(Ordering::Relaxed) {
            true => Err(DisconnectReason::PeerLeft.because("the port was closed")),
            false => confirm(),
        };
        let fault = confirmed.err().unwrap_or_else(|| {
            let queues = connection.receiving.len();
            let peer = if connection.peer.is_empty() {
                "a peer".into()
            } else {
                Quoted(&connection.peer).to_string()
            };
            let plural = if queues == 1 { "" } else { "s" };
            self.events
                .log(format!("{} is connected to {peer}, with {queues} queue{plural}", self.name));
            connection.wait_for_end()
        });
        self.set(None);
        drop(signaller);
        fault
    }
}

/// One queue's hold on its port's current connection.
pub(super) struct Attachment {
    pub link: Arc<PortShared>,
    pub connection: Option<Arc<HeldConnection>>,
    generation: u64,
}

impl Attachment {
    pub fn new(link: Arc<PortShared>) -> Self {
        Self { link, connection: None, generation: 0 }
    }

    /// Takes up any change of the connection, and returns whether there was one.
    #[inline(always)]
    pub fn refresh(&mut self) -> bool {
        let generation = self.link.generation.load(Ordering::Acquire);
        let changed = std::mem::replace(&mut self.generation, generation) != generation;
        if changed {
            self.connection = self.link.connection().map(HeldConnection).map(Arc::new);
        }
        changed
    }

    /// Lets go of a peer that broke the protocol, and has it disconnected.
    #[cold]
    pub fn fail(&mut self, fault: Fault) {
        self.connection.take().inspect(|connection| connection.fail(fault));
    }
}
