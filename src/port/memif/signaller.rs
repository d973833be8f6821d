//! The thread that makes those calls for a connection which its peer could make slow or endless:
//! it raises the peer's interrupts, and in the end unmaps its memory and closes its files.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use crossbeam::channel::{Receiver, RecvTimeoutError, bounded};

use super::connection::Connection;
use super::fault::DisconnectReason::Refused;
use super::fault::Fault;

const RETRY_PERIOD: Duration = Duration::from_millis(10);

/// Dropping it waits until the thread is out of its last write. A port takes no new peer before
/// that, so blocked threads cannot pile up.
pub(super) struct Signaller {
    connection: Arc<Connection>,
    stop: Arc<AtomicBool>,
    /// Nothing is sent on it. It is disconnected after the last write.
    writing: Receiver<()>,
}

impl Signaller {
    pub fn start(connection: &Arc<Connection>) -> Result<Self, Fault> {
        let stop = Arc::new(AtomicBool::new(false));
        let (still_writing, writing) = bounded(0);
        let work = {
            let (connection, stop) = (connection.clone(), stop.clone());
            move || {
                raise_interrupts(&connection, &stop);
                drop(still_writing);
                release(connection);
            }
        };
        let spawned = thread::Builder::new().name("memif-signal".into()).spawn(work);
        let handle = spawned
            .map_err(|error| Refused.because(format_args!("cannot start a thread: {error}")))?;
        connection.signaller.get_or_init(|| handle.thread().clone());
        Ok(Self { connection: connection.clone(), stop, writing })
    }
}

impl Drop for Signaller {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        self.connection.wake_signaller();
        while self.writing.recv_timeout(RETRY_PERIOD) == Err(RecvTimeoutError::Timeout) {
            self.connection.sending.iter().for_each(|ring| ring.interrupt.unblock());
        }
    }
}

fn raise_interrupts(connection: &Connection, stop: &AtomicBool) {
    while !stop.load(Ordering::Acquire) {
        for ring in &connection.sending {
            if ring.interrupt_due.swap(false, Ordering::AcqRel) {
                ring.interrupt.raise();
            }
        }
        thread::park();
    }
}

/// Drops the connection once all others have let it go, so that no worker is ever the last.
fn release(mut connection: Arc<Connection>) {
    while let Err(shared) = Arc::try_unwrap(connection) {
        connection = shared;
        thread::sleep(RETRY_PERIOD);
    }
}
