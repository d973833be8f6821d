//! The account of one trial: when each packet was due, and what became of it.

use std::ops::Range;

use super::tag;
use super::templates::Templates;
use crate::error::Result;
use crate::forward::Latencies;
use crate::port::Frames;
use crate::wire::Anatomy;

/// A packet that comes back after so many later ones were sent is lost.
pub(super) const WINDOW: usize = 1 << 22;

// A slot holds the time at which its packet was due, above these flags.
const CAME_BACK: u64 = 1;
/// It was under way while the tester's receive ring was full.
const AT_RISK: u64 = 2;
const FLAG_BITS: u32 = 2;

/// The packets' latencies, and how much each differs from the one before (RFC 3393).
struct Delays {
    latency: Latencies,
    jitter: Latencies,
    /// The latest latency, and how many packets in a row have had it. They are recorded together.
    latest: u64,
    streak: u64,
}

impl Delays {
    fn new() -> Result<Self> {
        Ok(Self { latency: Latencies::new()?, jitter: Latencies::new()?, latest: 0, streak: 0 })
    }

    #[inline(always)]
    fn record(&mut self, latency: u64) {
        if latency != self.latest {
            self.change_to(latency);
        }
        self.streak += 1;
    }

    #[inline(never)]
    fn change_to(&mut self, latency: u64) {
        let change = (latency.wrapping_sub(self.latest) as i64).unsigned_abs();
        self.jitter.record(change, self.streak.min(1));
        self.end_streak();
        self.latest = latency;
    }

    fn end_streak(&mut self) {
        self.jitter.record(0, self.streak.saturating_sub(1));
        self.latency.record(self.latest, std::mem::take(&mut self.streak));
    }
}

/// What came back by one port, whole and for the first time.
#[derive(Debug, Clone, Copy, Default, serde::Serialize)]
pub(crate) struct PortCount {
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Counts {
    pub by_port: Vec<PortCount>,
    pub reordered: u64,
    pub duplicated: u64,
    pub damaged: u64,
    /// Of the damaged, those of which the last fragment was seen.
    pub fragmented: u64,
    /// Those that have not come back and were under way while a receive ring was full.
    pub at_risk: u64,
}

impl Counts {
    pub fn received(&self) -> u64 {
        self.by_port.iter().map(|port| port.packets).sum()
    }
}

/// Packets are known by their index, which counts from 0 in each trial.
pub(super) struct Ledger<'a> {
    templates: &'a mut Templates,
    slots: &'a mut [u64; WINDOW],
    /// The number in the tag of packet 0. It is random, so that no other trial's packet is taken
    /// for ours.
    first_number: u64,
    /// The index of the next packet to be sent.
    pub next: u64,
    /// The index after that of the packet that came last.
    expected: u64,
    /// For each flow, the highest index that has come back.
    highest: Vec<u64>,
    /// Packets before this have been marked as at risk, if they were.
    marked: u64,
    pub counts: Counts,
    delays: Delays,
    /// When the first packet came and when the last did.
    pub arrivals: Option<(u64, u64)>,
}

impl<'a> Ledger<'a> {
    pub fn new(
        templates: &'a mut Templates,
        slots: &'a mut [u64; WINDOW],
        ports: usize,
    ) -> Result<Self> {
        Ok(Self {
            highest: vec![0; templates.flows()],
            templates,
            slots,
            first_number: fastrand::u64(1 << 40..1 << (tag::NUMBER_BITS - 1)),
            next: 0,
            expected: 0,
            marked: 0,
            counts: Counts { by_port: vec![PortCount::default(); ports], ..Counts::default() },
            delays: Delays::new()?,
            arrivals: None,
        })
    }

    /// Tags up to `most` templates as the next packets, and returns them by their positions.
    /// `due` gives the time for an index.
    #[inline(always)]
    pub fn issue(&mut self, most: usize, due: impl Fn(u64) -> u64) -> (&Frames, Range<usize>) {
        let first = self.template_of(self.next);
        let all = &mut self.templates.frames;
        let issued = first..all.len().min(first + most);
        let buffer = &mut all.buffer[..];
        let slots = &mut *self.slots;
        let first_number = self.first_number;
        for (frame, index) in all.frames[issued.clone()].iter().zip(self.next..) {
            tag::write(frame.bytes_mut(buffer), first_number + index);
            slots[index as usize % WINDOW] = due(index) << FLAG_BITS;
        }
        self.next += issued.len() as u64;
        (all, issued)
    }

    fn template_of(&self, index: u64) -> usize {
        (index % self.templates.len() as u64) as usize
    }

    /// The packets that are under way may have been dropped for want of room in our receive ring.
    pub fn note_full_ring(&mut self) {
        let oldest = self.expected.max(self.marked).max(self.next.saturating_sub(WINDOW as u64));
        for index in oldest..self.next {
            let slot = &mut self.slots[index as usize % WINDOW];
            if *slot & CAME_BACK == 0 {
                *slot |= AT_RISK;
                self.counts.at_risk += 1;
            }
        }
        self.marked = self.next;
    }

    /// The index of the packet that ends so, if it is one of this trial.
    fn identify(&self, packet: &[u8]) -> Option<u64> {
        let index = tag::read(packet)?.wrapping_sub(self.first_number);
        (index < self.next && self.next - index <= WINDOW as u64).then_some(index)
    }

    /// As `identify`, for a frame that may have been changed, with whether it is intact.
    fn examine(&self, frame: &[u8]) -> Option<(u64, bool)> {
        match Anatomy::of(frame).filter(|own| own.payload.len() >= tag::BYTES) {
            Some(anatomy) => {
                let index = self.identify(&frame[..anatomy.payload.end])?;
                let is_intact = self.templates.is_intact(self.template_of(index), &anatomy, frame);
                (is_intact || !anatomy.quotes_a_packet(frame)).then_some((index, is_intact))
            }
            None => Some((self.identify(frame)?, false)),
        }
    }

    /// Accounts for frames that came by a port. Those that are not ours go to `other`.
    pub fn take(&mut self, port: usize, frames: &Frames, mut other: impl FnMut(&[u8])) {
        let mut position = 0;
        while position < frames.len() {
            let bytes = frames.bytes(position);
            // Most packets come in the order in which they went, and are checked as one stretch.
            let stretch = self.identify(bytes).map(|index| {
                let came = &frames.frames[position..];
                let came =
                    (&came[..came.len().min((self.next - index) as usize)], &frames.buffer[..]);
                let number = self.first_number + index;
                (
                    index,
                    self.templates.count_merely_forwarded(came, self.template_of(index), number),
                )
            });
            if let Some((index, count @ 1..)) = stretch {
                self.enter(port, index, frames, position..position + count);
                position += count;
                continue;
            }
            match self.examine(bytes) {
                None => other(bytes),
                Some((_, false)) => {
                    self.counts.damaged += 1;
                    self.counts.fragmented +=
                        u64::from(Anatomy::of(bytes).is_some_and(|own| own.is_fragment()));
                }
                Some((index, true)) => self.enter(port, index, frames, position..position + 1),
            }
            position += 1;
        }
    }

    /// The frames at `positions` are the packets from `first` on, all in one pass over the templates.
    #[inline(never)]
    fn enter(&mut self, port: usize, first: u64, frames: &Frames, positions: Range<usize>) {
        let flows = self.templates.flows_from(self.template_of(first));
        let slots = &mut *self.slots;
        let highest = &mut self.highest[..];
        let mut count = PortCount::default();
        let mut reordered = 0;
        let mut last = None;
        let came = frames.frames[positions.clone()].iter().zip(positions.clone());
        for (((frame, position), flow), index) in came.zip(flows).zip(first..) {
            let slot = slots[index as usize % WINDOW];
            if slot & (CAME_BACK | AT_RISK) != 0 {
                if slot & CAME_BACK != 0 {
                    self.counts.duplicated += 1;
                    continue;
                }
                self.counts.at_risk -= 1;
            }
            slots[index as usize % WINDOW] = slot | CAME_BACK;
            count.packets += 1;
            count.bytes += u64::from(frame.len);

            // RFC 4737 section 3.3, within a flow: routers may reorder one flow against another.
            reordered += u64::from(index < highest[flow]);
            highest[flow] = index.max(highest[flow]);

            let arrival = frames.arrivals.get(position).map_or(frames.taken, |own| own.since);
            self.delays.record(arrival.wrapping_sub(slot >> FLAG_BITS));
            last = Some(arrival);
        }
        self.expected = first + positions.len() as u64;
        self.counts.by_port[port].packets += count.packets;
        self.counts.by_port[port].bytes += count.bytes;
        self.counts.reordered += reordered;
        if let Some(last) = last {
            self.arrivals = Some((self.arrivals.map_or(last, |own| own.0), last));
        }
    }

    /// The counts, the latencies and the jitter.
    pub fn close(mut self) -> (Counts, Latencies, Latencies) {
        self.delays.end_streak();
        (self.counts, self.delays.latency, self.delays.jitter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::measure::{Destinations, FrameSize, Generator};
    use crate::port::Frame;
    use crate::wire::{Anatomy, icmp};

    #[test]
    fn each_fate_of_a_packet_is_told_from_the_others() {
        for (host, size) in [("198.18.2.2", 60), ("2001:db8:2::2", 61), ("82.7", 301)] {
            let destinations = Destinations::Hosts(vec![host.parse().unwrap()]);
            let generator = Generator { sources: Vec::new(), destinations, flows: 2 };
            let mut templates = generator.templates(FrameSize::Fixed(size), 1514).unwrap();
            let mut slots = vec![0; WINDOW];
            let mut ledger =
                Ledger::new(&mut templates, slots.first_chunk_mut().unwrap(), 1).unwrap();
            let (mut sent, mut back) = (Frames::default(), Frames::default());
            let (all, issued) = ledger.issue(8, |index| 100 * index);
            sent.copy_from(all, issued);
            let anatomy = Anatomy::of(sent.bytes(0)).unwrap();
            assert!(sent.iter().all(|(_, frame)| anatomy.is_sound(frame)), "{host}");

            // Packet 1 overtakes 0 of the other flow, and 4 overtakes 2 of its own.
            [1, 0, 4, 2, 4].iter().for_each(|&n| back.push(Frame::default(), sent.bytes(n)));
            let mut tagged = sent.bytes(3).to_vec();
            tagged.splice(12..12, [0x81, 0, 0, 7]);
            let mut damaged = sent.bytes(5).to_vec();
            damaged[anatomy.payload.start - 5] ^= 1;
            [tagged, damaged].iter().for_each(|frame| back.push(Frame::default(), frame));
            if let Ok(router) = host.parse() {
                let error = icmp::error(icmp::Problem::NoRoute, router, &sent.bytes(6)[14..]);
                back.push(Frame::default(), &[&sent.bytes(6)[..14], &error].concat());
            }
            back.taken = 1000;
            ledger.take(0, &back, |_| {});
            ledger.note_full_ring();

            let (counts, latency, jitter) = ledger.close();
            let Counts { reordered, duplicated, damaged, at_risk, .. } = counts;
            assert_eq!(
                [counts.received(), reordered, duplicated, damaged, at_risk],
                [5, 1, 1, 1, 3]
            );
            assert_eq!((latency.histogram.min(), latency.histogram.max()), (600, 1000));
            assert_eq!((jitter.histogram.len(), jitter.histogram.max()), (4, 400));
        }
    }
}
