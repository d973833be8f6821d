//! The memory and the rings that we share with a connected peer.

use std::ops::Deref;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use super::fault::DisconnectReason::BadRegion;
use super::fault::Fault;
use super::interrupt::InterruptWatch;
use super::message::Channel;
use super::region::Region;
use super::ring::Ring;
use crate::port::shared::{Lender, SharedBytes, Slots};

pub(super) struct Connection {
    pub channel: Arc<Channel>,
    /// What the peer calls itself.
    pub peer: String,
    pub regions: Vec<Region>,
    /// There is at least one ring each way.
    pub receiving: Vec<Ring>,
    pub sending: Vec<Ring>,
    /// One for each receiving ring.
    pub watches: Vec<InterruptWatch>,
    /// It is there before any worker has the connection.
    pub signaller: OnceLock<Thread>,
    pub fault: OnceLock<Fault>,
}

impl Connection {
    /// Has the signaller raise the interrupt of a sending ring. It never waits.
    #[inline(never)]
    pub fn interrupt_peer(&self, ring: &Ring) {
        if !ring.interrupt_due.swap(true, Ordering::AcqRel) {
            self.wake_signaller();
        }
    }

    pub fn wake_signaller(&self) {
        self.signaller.get().into_iter().for_each(Thread::unpark);
    }

    /// Has the thread that holds the connection end it. The first fault is the one that counts.
    #[cold]
    pub fn fail(&self, fault: Fault) {
        self.fault.get_or_init(|| fault);
        // It fails only if the connection has ended already.
        rustix::net::shutdown(&*self.channel, rustix::net::Shutdown::Read).ok();
    }

    /// Returns when the peer leaves or speaks, or somebody finds a fault.
    pub fn wait_for_end(&self) -> Fault {
        let received = self.channel.receive(None);
        let end = received.map_or_else(|fault| fault, |(message, _)| message.out_of_turn());
        if self.regions.iter().any(Region::is_lost) {
            return BadRegion.because("the peer has taken a part of its memory away");
        }
        self.fault.get_or_init(|| end).clone()
    }
}

/// One queue's hold on a connection. Bursts count their references here, and so not on a cache line
/// that all workers share.
pub(super) struct HeldConnection(pub Arc<Connection>);

impl Deref for HeldConnection {
    type Target = Connection;

    #[inline(always)]
    fn deref(&self) -> &Connection {
        &self.0
    }
}

impl Lender for HeldConnection {
    fn region(&self, number: usize) -> SharedBytes<'_> {
        self.regions.get(number).map(|region| *region.bytes()).unwrap_or_default()
    }

    /// A ring has one loan at a time, so that is all that has been received from it.
    fn take_back(&self, slots: Slots) {
        if let Some(Ok(view)) = self.receiving.get(slots.ring).map(|ring| ring.view(&self.regions))
        {
            view.return_slots();
        }
    }
}
