//! Tracks the packets of one trial: when each was due, and what became of it.

use std::ops::Range;

use super::tag;
use super::templates::Templates;
use crate::error::Result;
use crate::forward::Latencies;
use crate::port::Frames;
use crate::wire::ParsedFrame;

/// A packet that comes back after so many later ones were sent is lost.
pub(super) const WINDOW: usize = 1 << 22;

// A slot holds the time at which its packet was due, above these flags.
const CAME_BACK: u64 = 1;
/// The packet was in flight while the tester's receive ring was full.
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
pub(crate) struct ReturnCounts {
    pub by_port: Vec<PortCount>,
    pub reordered: u64,
    pub duplicated: u64,
    pub damaged: u64,
    /// The damaged packets whose last fragment was seen.
    pub fragmented: u64,
    /// The missing packets that were in flight while a receive ring was full.
    pub at_risk: u64,
}

impl ReturnCounts {
    pub fn received(&self) -> u64 {
        self.by_port.iter().map(|port| port.packets).sum()
    }
}

/// Packets are known by their index, which counts from 0 in each trial.
pub(super) struct PacketTracker<'a> {
    templates: &'a mut Templates,
    slots: &'a mut [u64; WINDOW],
    /// The number in the tag of packet 0. It is random, so that packets of other trials are ignored.
    first_number: u64,
    /// The index of the next packet to be sent.
    pub next: u64,
    /// The index after that of the packet that came last.
    expected: u64,
    /// For each flow, the highest index that has come back.
    highest: Vec<u64>,
    /// The packets before this index have been considered for `AT_RISK`.
    marked: u64,
    pub counts: ReturnCounts,
    delays: Delays,
    /// From the first arrival to the last.
    pub arrivals: Option<Range<u64>>,
}

impl<'a> PacketTracker<'a> {
    pub fn new(
        templates: &'a mut Templates,
        slots: &'a mut [u64; WINDOW],
        ports: usize,
    ) -> Result<Self> {
        let (latency, jitter) = (Latencies::new()?, Latencies::new()?);
        let by_port = vec![PortCount::default(); ports];
        Ok(Self {
            highest: vec![0; templates.flows()],
            templates,
            slots,
            first_number: fastrand::u64(1 << 40..1 << (tag::NUMBER_BITS - 1)),
            next: 0,
            expected: 0,
            marked: 0,
            counts: ReturnCounts { by_port, ..ReturnCounts::default() },
            delays: Delays { latency, jitter, latest: 0, streak: 0 },
            arrivals: None,
        })
    }

    /// Tags up to `most` templates as the next packets, and returns them by their positions.
    /// `due` gives the time for an index.
    #[inline(always)]
    pub fn issue(&mut self, most: usize, due: impl Fn(u64) -> u64) -> (&Frames, Range<usize>) {
        let first = self.template_of(self.next);
        let frames = &mut self.templates.frames;
        let issued = first..frames.len().min(first + most);
        let buffer = &mut frames.buffer[..];
        let slots = &mut *self.slots;
        let first_number = self.first_number;
        for (frame, index) in frames.frames[issued.clone()].iter().zip(self.next..) {
            tag::write(frame.bytes_mut(buffer), first_number + index);
            slots[index as usize % WINDOW] = due(index) << FLAG_BITS;
        }
        self.next += issued.len() as u64;
        (frames, issued)
    }

    fn template_of(&self, index: u64) -> usize {
        (index % self.templates.len() as u64) as usize
    }

    /// Marks the packets in flight, which the tester's full receive ring may have dropped.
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

    /// The index that the packet's tag gives, if the packet belongs to this trial.
    fn identify(&self, packet: &[u8]) -> Option<u64> {
        let index = tag::read(packet)?.wrapping_sub(self.first_number);
        (index < self.next && self.next - index <= WINDOW as u64).then_some(index)
    }

    /// The index of a frame that the router may have changed, and whether it is intact.
    fn examine(&self, frame: &[u8]) -> Option<(u64, bool)> {
        match ParsedFrame::of(frame).filter(|parsed| parsed.payload.len() >= tag::BYTES) {
            Some(parsed) => {
                let index = self.identify(&frame[..parsed.payload.end])?;
                let is_intact = self.templates.is_intact(self.template_of(index), &parsed, frame);
                (is_intact || !parsed.quotes_a_packet(frame)).then_some((index, is_intact))
            }
            None => Some((self.identify(frame)?, false)),
        }
    }

    /// Accounts for the frames that a port received. Any without a tag of this trial go to `other`.
    pub fn take(&mut self, port: usize, frames: &Frames, mut other: impl FnMut(&[u8])) {
        let mut position = 0;
        while position < frames.len() {
            let bytes = frames.bytes(position);
            // Most packets come back in order, so a run of them is checked in one pass.
            let in_order = self.identify(bytes).map(|index| {
                let end = frames.len().min(position + (self.next - index) as usize);
                let received = &frames.frames[position..end];
                let first = self.template_of(index);
                let number = self.first_number + index;
                (index, self.templates.count_unchanged(received, &frames.buffer, first, number))
            });
            if let Some((index, count @ 1..)) = in_order {
                self.record_arrivals(port, index, frames, position..position + count);
                position += count;
                continue;
            }
            match self.examine(bytes) {
                None => other(bytes),
                Some((_, false)) => {
                    self.counts.damaged += 1;
                    let is_fragment = ParsedFrame::of(bytes).is_some_and(|ip| ip.is_fragment());
                    self.counts.fragmented += u64::from(is_fragment);
                }
                Some((index, true)) => {
                    self.record_arrivals(port, index, frames, position..position + 1)
                }
            }
            position += 1;
        }
    }

    /// Records the frames at `positions` as the packets from `first` on. Their templates must not wrap around.
    #[inline(never)]
    fn record_arrivals(
        &mut self,
        port: usize,
        first: u64,
        frames: &Frames,
        positions: Range<usize>,
    ) {
        let flows = self.templates.flows_from(self.template_of(first));
        let slots = &mut *self.slots;
        let highest = &mut self.highest[..];
        let mut count = PortCount::default();
        let mut reordered = 0;
        let mut last = None;
        let received = frames.frames[positions.clone()].iter().zip(positions.clone());
        for (((frame, position), flow), index) in received.zip(flows).zip(first..) {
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

            let arrival =
                frames.arrivals.get(position).map_or(frames.taken, |arrival| arrival.since);
            self.delays.record(arrival.wrapping_sub(slot >> FLAG_BITS));
            last = Some(arrival);
        }
        self.expected = first + positions.len() as u64;
        self.counts.by_port[port].packets += count.packets;
        self.counts.by_port[port].bytes += count.bytes;
        self.counts.reordered += reordered;
        if let Some(last) = last {
            self.arrivals = Some(self.arrivals.as_ref().map_or(last, |span| span.start)..last);
        }
    }

    /// The counts, the latencies and the jitter.
    pub fn close(mut self) -> (ReturnCounts, Latencies, Latencies) {
        self.delays.end_streak();
        (self.counts, self.delays.latency, self.delays.jitter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::measure::{FlowDestinations, FrameSize, Generator};
    use crate::port::Frame;
    use crate::wire::{ParsedFrame, icmp};

    #[test]
    fn each_fate_of_a_packet_is_told_from_the_others() {
        for (host, size) in [("198.18.2.2", 60), ("2001:db8:2::2", 61), ("82.7", 301)] {
            let destinations = FlowDestinations::Hosts(vec![host.parse().unwrap()]);
            let generator = Generator { sources: Vec::new(), destinations, flows: 2 };
            let mut templates = generator.templates(FrameSize::Fixed(size), 1514).unwrap();
            let mut slots = vec![0; WINDOW];
            let mut tracker =
                PacketTracker::new(&mut templates, slots.first_chunk_mut().unwrap(), 1).unwrap();
            let (mut sent, mut back) = (Frames::default(), Frames::default());
            let (templates, issued) = tracker.issue(8, |index| 100 * index);
            sent.copy_from(templates, issued);
            let parsed = ParsedFrame::of(sent.bytes(0)).unwrap();
            assert!(sent.iter().all(|(_, frame)| parsed.is_sound(frame)), "{host}");

            // Packet 1 overtakes 0 of the other flow, and 4 overtakes 2 of its own.
            [1, 0, 4, 2, 4].iter().for_each(|&n| back.push(Frame::default(), sent.bytes(n)));
            let mut tagged = sent.bytes(3).to_vec();
            tagged.splice(12..12, [0x81, 0, 0, 7]);
            let mut damaged = sent.bytes(5).to_vec();
            damaged[parsed.payload.start - 5] ^= 1;
            [tagged, damaged].iter().for_each(|frame| back.push(Frame::default(), frame));
            if let Ok(router) = host.parse() {
                let error = icmp::error(icmp::Problem::NoRoute, router, &sent.bytes(6)[14..]);
                back.push(Frame::default(), &[&sent.bytes(6)[..14], &error].concat());
            }
            back.taken = 1000;
            tracker.take(0, &back, |_| {});
            tracker.note_full_ring();

            let (counts, latency, jitter) = tracker.close();
            let ReturnCounts { reordered, duplicated, damaged, at_risk, .. } = counts;
            assert_eq!(counts.received(), 5);
            assert_eq!([reordered, duplicated, damaged, at_risk], [1, 1, 1, 3]);
            assert_eq!((latency.histogram.min(), latency.histogram.max()), (600, 1000));
            assert_eq!((jitter.histogram.len(), jitter.histogram.max()), (4, 400));
        }
    }
}
