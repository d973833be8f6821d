//! Accepting clients, each on a thread of its own, of which there are only ever so many.

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustix::net::{Shutdown, shutdown};

use crate::cpu::spawn;
use crate::error::Result;
use crate::incident::Incident;

/// One more takes the place of the oldest, so that stuck clients cannot lock the operator out.
const MAX_CLIENTS: usize = 32;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

/// `serve_client` must return soon after its stream has been shut down.
pub(super) fn serve_clients<S: AsFd + Send + Sync + 'static>(
    service: &'static str,
    accept: impl Fn() -> io::Result<S> + Send + 'static,
    serve_client: impl Fn(&S) + Clone + Send + 'static,
) -> Result<()> {
    let admit = move |clients: &mut VecDeque<Weak<S>>| {
        let stream = Arc::new(accept().map_err(crate::error::Error::of)?);
        clients.retain(|client| client.strong_count() > 0);
        if clients.len() == MAX_CLIENTS
            && let Some(oldest) = clients.pop_front().and_then(|client| client.upgrade())
        {
            // It fails only if the client has gone already.
            shutdown(&*oldest, Shutdown::Both).ok();
            Incident::ClientEvicted.report(format_args!(
                "the {service} socket has {MAX_CLIENTS} clients, so the oldest was hung up on"
            ));
        }
        clients.push_back(Arc::downgrade(&stream));
        let serve_client = serve_client.clone();
        spawn("client", move || {
            serve_client(&stream);
            Ok(())
        })
    };
    let run = move || {
        let mut clients = VecDeque::new();
        loop {
            if let Err(error) = admit(&mut clients) {
                Incident::AcceptFailed.report(format_args!("the {service} socket: {error}"));
                std::thread::sleep(PAUSE_AFTER_FAILURE);
            }
        }
    };
    spawn::<()>(service, run).map(drop)
}
