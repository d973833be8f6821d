//! Sending to an interface whose packets have no link header, as a tun device's have none.

use super::send::PacketSender;
use crate::error::Result;
use crate::port::frames::Frames;
use crate::port::queue::{Departure, Refusals, SendQueue};
use crate::wire::offload::Offload;
use crate::wire::{Captured, DropReason, ethernet};

/// The programs behind such interfaces seldom take offloads, so those are finished here.
pub(super) struct TunSender {
    sender: PacketSender,
    scratch: Vec<u8>,
}

impl TunSender {
    pub fn new(sender: PacketSender) -> Self {
        Self { sender, scratch: Vec::new() }
    }
}

impl SendQueue for TunSender {
    fn enqueue(
        &mut self,
        frames: &Frames,
        departures: &[Departure],
        refusals: &mut Refusals,
    ) -> Result<()> {
        for departure in departures {
            let position = departure.frame as usize;
            let frame = frames.joined(position, &mut self.scratch);
            let Ok((ethernet::IPV4 | ethernet::IPV6, start)) =
                ethernet::payload(Captured::whole(frame))
            else {
                refusals.push((departure.frame, DropReason::NotIp));
                continue;
            };
            let offload = frames.arrival(position).offload;
            let mut all_went = true;
            offload.finish(frame, |segment| {
                all_went &= self.sender.send_one(Offload::NONE, [&segment[start..], &[]])
            });
            refusals.extend((!all_went).then_some((departure.frame, DropReason::SendFailed)));
        }
        Ok(())
    }
}
