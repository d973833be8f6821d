//! Distributes a routed burst to a worker's send queues.

use std::ops::Range;

use super::burst::{Burst, PortShare, Punt};
use super::tables::Machine;
use super::verdict::Verdict;
use super::vlans::Tagger;
use crate::error::Result;
use crate::port::{Departure, Frame, Frames, PortId, Refusals, SendQueue};
use crate::wire::DropReason;

#[derive(Default)]
pub(super) struct Egress {
    /// By port. The last also serves all later ports, so a replay needs only one.
    queues: Vec<Option<Box<dyn SendQueue>>>,
    departures: Vec<Vec<Departure>>,
    refusals: Refusals,
    tagger: Tagger,
}

/// The queue of a live port that is not open.
pub(super) struct Absent;

impl SendQueue for Absent {
    fn enqueue(
        &mut self,
        _: &Frames,
        leaving: &[Departure],
        refusals: &mut Refusals,
    ) -> Result<()> {
        refusals.extend(leaving.iter().map(|departure| (departure.frame, DropReason::LinkDown)));
        Ok(())
    }
}

impl Egress {
    pub fn set(&mut self, port: PortId, queue: Option<Box<dyn SendQueue>>) {
        self.grow_to(port as usize + 1);
        self.queues[port as usize] = queue;
    }

    /// For a live router, whose every port has a queue of its own.
    pub fn follow(&mut self, machine: &Machine) {
        self.grow_to(machine.ports.len());
        self.tagger.follow(machine);
    }

    /// Gives each of the first `ports` ports a queue.
    fn grow_to(&mut self, ports: usize) {
        self.queues.resize_with(self.queues.len().max(ports), || Some(Box::new(Absent)));
        self.departures.resize(self.queues.len(), Vec::new());
    }

    #[inline]
    pub fn relay(&mut self) {
        self.queues.iter_mut().flatten().for_each(|queue| queue.relay());
    }

    /// A packet that its port refuses becomes a drop. Returns how many frames of our own were sent.
    #[inline]
    pub fn send(&mut self, burst: &mut Burst) -> Result<u64> {
        burst.shares.clear();
        if self.queues.iter().all(Option::is_none) {
            return Ok(0);
        }
        self.list_departures(burst);
        let Burst { frames, verdicts, generated, punts, shares, unforwarded, .. } = burst;
        let listed: usize = self.departures.iter().map(Vec::len).sum();
        let is_shared_out = listed + unforwarded.len() == verdicts.len()
            && generated.is_empty()
            && self.queues.len() > 1;
        for departures in self.departures.iter().take_while(|_| is_shared_out) {
            let Some(&Departure { port, .. }) = departures.first() else { continue };
            let lens =
                departures.iter().map(|departure| frames.frames[departure.frame as usize].wire_len);
            let bytes = lens.map(u64::from).sum();
            shares.push(PortShare { port, packets: departures.len() as u64, bytes });
        }
        self.tagger.tag_all(&mut self.departures, frames);
        for (queue, departures) in self.queues.iter_mut().zip(&self.departures) {
            if let Some(queue) = queue.as_mut().filter(|_| !departures.is_empty()) {
                queue.enqueue(frames, departures, &mut self.refusals)?;
            }
        }
        for (queue, departures) in self.queues.iter_mut().zip(&mut self.departures) {
            queue.iter_mut().filter(|_| !departures.is_empty()).for_each(|queue| queue.flush());
            departures.clear();
        }
        if !self.refusals.is_empty() {
            shares.clear();
        }
        for Punt { position, is_transit } in punts.drain(..) {
            let port = self.tagger.tag(frames.frames[position].port, frames, position);
            if let Some(queue) = &mut self.queues[port as usize]
                && !queue.punt(frames.bytes(position), is_transit, frames.taken)
                && verdicts[position] == Verdict::Local
            {
                verdicts[position] = DropReason::KernelBusy.into();
            }
        }
        self.tagger.restore(frames);
        let mut sent = generated.iter().filter(|extra| !extra.replaces_cause).count();
        for (position, reason) in self.refusals.drain(..) {
            match (position as usize).checked_sub(verdicts.len()).map(|n| &generated[n]) {
                None => verdicts[position as usize] = reason.into(),
                Some(extra) if extra.replaces_cause => verdicts[extra.cause] = reason.into(),
                Some(_) => sent -= 1,
            }
        }
        burst.recycle_generated();
        Ok(sent as u64)
    }

    /// Lists the frames for each queue in the order of the burst. Generated frames join its own.
    #[inline]
    fn list_departures(&mut self, Burst { frames, verdicts, generated, .. }: &mut Burst) {
        let mut next = 0;
        for extra in generated.iter() {
            self.list_forwarded(verdicts, next..extra.cause);
            next = next.max(extra.cause + usize::from(extra.replaces_cause));
            list(&mut self.departures, frames.len(), extra.port);
            frames.push(Frame::default(), &extra.bytes);
        }
        self.list_forwarded(verdicts, next..verdicts.len());
    }

    #[inline(never)]
    fn list_forwarded(&mut self, verdicts: &[Verdict], positions: Range<usize>) {
        let lists = &mut self.departures[..];
        for (position, verdict) in
            positions.clone().zip(verdicts.get(positions).unwrap_or_default())
        {
            if let Verdict::Forward(port) = *verdict {
                list(lists, position, port);
            }
        }
    }
}

#[inline(always)]
fn list(lists: &mut [Vec<Departure>], position: usize, port: PortId) {
    let queue = (port as usize).min(lists.len() - 1);
    lists[queue].push(Departure { frame: position as u32, port });
}
