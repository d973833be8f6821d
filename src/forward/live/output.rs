//! A worker's send rings. A packet counts as forwarded only once the kernel has taken it.

use std::time::SystemTime;

use pnet_base::MacAddr;

use super::Tables;
use crate::error::Result;
use crate::forward::{Counters, Verdict};
use crate::port::packet::Transmitter;
use crate::wire::offload::Offload;
use crate::wire::{DropReason, ethernet};

/// What a frame in a send ring stands for.
#[derive(Debug, Clone, Copy)]
pub(super) enum Ticket {
    /// A packet, or its last fragment, with the kernel's receive stamp.
    Forwarded(u64),
    EarlierFragment,
    Generated,
}

pub(super) struct Output {
    transmitters: Vec<Transmitter<Ticket>>,
    pub counters: Counters,
}

/// Counts the frames of one flush. The clock is read once, after the system call.
fn tally(counters: &mut Counters, port: u32) -> impl FnMut(Ticket, bool) {
    let mut now = None;
    move |ticket, sent| match ticket {
        Ticket::Forwarded(received) if sent => {
            let since_1970 =
                || SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as u64);
            counters.count(&[Verdict::sent_by(port)]);
            counters.time(received, *now.get_or_insert_with(since_1970), 1);
        }
        Ticket::Forwarded(_) => _ = counters.count(&[Verdict::dropped(DropReason::SendFailed)]),
        Ticket::Generated => counters.generated += u64::from(sent),
        Ticket::EarlierFragment => {}
    }
}

impl Output {
    pub fn new(transmitters: Vec<Transmitter<Ticket>>) -> Result<Self> {
        Ok(Self { counters: Counters::new(transmitters.len())?, transmitters })
    }

    pub fn queue(&mut self, port: u32, offload: Offload, parts: &[&[u8]], ticket: Ticket) {
        self.transmitters[port as usize].queue(
            offload,
            parts,
            ticket,
            tally(&mut self.counters, port),
        );
    }

    /// Queues a packet of our own. `kind` is any VLAN tags, then the Ethernet type.
    pub fn generate(
        &mut self,
        tables: &Tables,
        port: u32,
        to: MacAddr,
        kind: &[u8],
        packet: &[u8],
    ) {
        let macs = ethernet::mac_pair(to, tables.port(port).mac);
        let padding = ethernet::padding(macs.len() + kind.len() + packet.len());
        self.queue(port, Offload::NONE, &[&macs, kind, packet, padding], Ticket::Generated);
    }

    /// One system call for each port that has anything to send.
    pub fn flush(&mut self) {
        for (port, transmitter) in (0..).zip(&mut self.transmitters) {
            transmitter.flush(tally(&mut self.counters, port));
        }
    }

    /// The verdict on a packet that is not sent.
    pub fn count(&mut self, verdict: Verdict) {
        self.counters.count(&[verdict]);
    }
}
