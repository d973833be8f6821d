//! A bounded lock-free ring between two threads, whose ends can wait for each other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam::sync::{Parker, Unparker};
use crossbeam::utils::CachePadded;
use rtrb::{Consumer, Producer, PushError, RingBuffer};

use crate::cpu::Idle;

/// Written only when the receiver goes to sleep or the sender leaves, so both keep it cached.
#[derive(Default)]
struct Flags {
    receiver_asleep: AtomicBool,
    sender_gone: AtomicBool,
}

pub(crate) struct Sender<T> {
    ring: Producer<T>,
    flags: Arc<CachePadded<Flags>>,
    unparker: Unparker,
}

pub(crate) struct Receiver<T> {
    ring: Consumer<T>,
    flags: Arc<CachePadded<Flags>>,
    parker: Parker,
}

/// The other end was dropped.
#[derive(Debug)]
pub(crate) struct Closed;

pub(crate) fn ring<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    let (producer, consumer) = RingBuffer::new(capacity);
    let flags = Arc::<CachePadded<Flags>>::default();
    let parker = Parker::new();
    let sender =
        Sender { ring: producer, flags: flags.clone(), unparker: parker.unparker().clone() };
    (sender, Receiver { ring: consumer, flags, parker })
}

impl<T> Sender<T> {
    pub fn is_closed(&self) -> bool {
        self.ring.is_abandoned()
    }

    /// Waits while the ring is full.
    pub fn send(&mut self, item: T) -> Result<(), Closed> {
        self.send_after(Idle::default(), item)
    }

    /// For a ring that takes long to drain: polling it would only take a core from its reader.
    pub fn send_or_nap(&mut self, item: T) -> Result<(), Closed> {
        self.send_after(Idle::LONG, item)
    }

    #[inline]
    fn send_after(&mut self, mut idle: Idle, mut item: T) -> Result<(), Closed> {
        while let Err(PushError::Full(refused)) = self.ring.push(item) {
            if self.ring.is_abandoned() {
                return Err(Closed);
            }
            item = refused;
            idle.wait_or_nap();
        }
        // Pairs with the fence in `receive`: either it sees the item, or we see it asleep.
        fence(Ordering::SeqCst);
        if self.flags.receiver_asleep.load(Ordering::Relaxed) {
            self.unparker.unpark();
        }
        Ok(())
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        // Pairs with the acquire in `try_receive`, which then sees every item sent.
        self.flags.sender_gone.store(true, Ordering::Release);
        self.unparker.unpark();
    }
}

impl<T> Receiver<T> {
    /// Reports `Closed` only after the last item.
    pub fn try_receive(&mut self) -> Result<Option<T>, Closed> {
        let sender_gone = self.flags.sender_gone.load(Ordering::Acquire);
        match self.ring.pop() {
            Ok(item) => Ok(Some(item)),
            Err(_) if sender_gone => Err(Closed),
            Err(_) => Ok(None),
        }
    }

    /// Polls, then yields, then sleeps until an item comes.
    pub fn receive(&mut self) -> Result<T, Closed> {
        let mut idle = Idle::default();
        loop {
            if let Some(item) = self.try_receive()? {
                return Ok(item);
            }
            if idle.is_long() {
                self.flags.receiver_asleep.store(true, Ordering::Relaxed);
                fence(Ordering::SeqCst);
                if self.ring.is_empty() {
                    self.parker.park();
                }
                self.flags.receiver_asleep.store(false, Ordering::Relaxed);
            } else {
                idle.wait();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn items_cross_in_order_through_a_full_ring_and_a_sleep() {
        let (mut sender, mut receiver) = ring(2);
        let thread = std::thread::spawn(move || {
            for n in 0..1000 {
                if n == 500 {
                    std::thread::sleep(Duration::from_millis(50));
                }
                sender.send(n).unwrap();
            }
        });
        let received: Vec<i32> = std::iter::from_fn(|| receiver.receive().ok()).collect();
        assert_eq!(received, (0..1000).collect::<Vec<_>>());
        thread.join().unwrap();
    }

    #[test]
    fn a_sender_does_not_wait_for_a_receiver_that_is_gone() {
        let (mut sender, receiver) = ring(1);
        sender.send(1).unwrap();
        drop(receiver);
        assert!(sender.send(2).is_err());
    }
}
