//! What the threads of one memif port share: its connection, if it has one, and its tap twin.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use strum::EnumCount;

use super::connection::{Connection, HeldConnection};
use super::fault::{DisconnectReason, Fault};
use super::signaller::Signaller;
use crate::error::{Quoted, Result};
use crate::port::twin::Twin;
use crate::port::wait::Waker;

/// More lines than this between two looks are left out, so that no peer can flood the log.
const MAX_UNREAD_LINES: usize = 16;

/// None of these locks guards anything that a failed thread could leave half done.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The coming and going of peers on all ports, for the control thread.
pub(crate) struct PeerEvents {
    pub waker: Waker,
    unread: Mutex<Vec<String>>,
    last_refusal: Mutex<String>,
    /// By reason.
    disconnects: [AtomicU64; DisconnectReason::COUNT],
}

impl PeerEvents {
    pub fn new() -> Result<Self> {
        Ok(Self {
            waker: Waker::new()?,
            unread: Default::default(),
            last_refusal: Default::default(),
            disconnects: Default::default(),
        })
    }

    /// Lines for the log. If there are any, some port may have gained or lost its peer.
    pub fn take(&self) -> Vec<String> {
        self.waker.clear();
        std::mem::take(&mut lock(&self.unread))
    }

    pub fn disconnects(&self) -> [u64; DisconnectReason::COUNT] {
        self.disconnects.each_ref().map(|count| count.load(Ordering::Relaxed))
    }

    pub(super) fn log(&self, line: String) {
        let mut unread = lock(&self.unread);
        if unread.len() < MAX_UNREAD_LINES {
            unread.push(line);
        }
        self.waker.wake();
    }

    pub(super) fn log_fault(&self, place: &str, fault: &Fault) {
        self.disconnects[fault.reason as usize].fetch_add(1, Ordering::Relaxed);
        if fault.reason != DisconnectReason::Refused {
            return self.log(format!("{place}: the peer is gone ({fault})"));
        }
        // A client that is refused tries again and again.
        let line = format!("{place}: no connection ({fault})");
        if std::mem::replace(&mut *lock(&self.last_refusal), line.clone()) != line {
            self.log(line);
        }
    }
}

pub(super) struct PortShared {
    pub name: String,
    connection: Mutex<Option<Arc<Connection>>>,
    /// It counts the changes of `connection`, so that a worker need not take the lock to look.
    generation: AtomicU64,
    /// The thread that deals with this port's peer holds it.
    pub claim: Mutex<()>,
    /// One for each worker.
    pub wakers: Vec<Arc<Waker>>,
    pub twin: Option<Twin>,
    pub events: Arc<PeerEvents>,
    pub closed: AtomicBool,
}

impl PortShared {
    pub fn new(
        name: &str,
        wakers: Vec<Arc<Waker>>,
        twin: Option<Twin>,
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
        self.wakers.iter().for_each(|waker| waker.wake());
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
