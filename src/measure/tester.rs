//! One trial: sending at a pace, while taking in what comes back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pnet_base::MacAddr;

use super::ports::TestPorts;
use super::templates::Templates;
use super::tracker::{PacketTracker, ReturnCounts, WINDOW};
use crate::cpu::{Clock, Idle, kept_waiting};
use crate::error::{Error, Result};
use crate::forward::Latencies;
use crate::port::{Departure, Frames, Refusals};

const BURST: usize = 256;
/// The kernel forwards a frame inside the call that sends it, so a long burst would delay receiving.
const KERNEL_BURST: usize = 64;
/// How long the router may take to forward the learning frames, since it may have to resolve a neighbour.
const LEARNING_TIMEOUT: u64 = 250_000_000;
/// Once all packets are back, the tester listens this long for duplicates.
const DUPLICATE_WAIT: u64 = 5_000_000;
/// A port that takes nothing for this long ends the trial.
const STALL_TIMEOUT: u64 = 5_000_000_000;
/// A pace is kept if the rate is within this of it.
const PACE_TOLERANCE: f64 = 0.01;
/// Being late by less than this says nothing about a rate.
const NEGLIGIBLE_LAG: u64 = 2_000_000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Pace {
    FlatOut,
    /// Packets a second.
    Rate(f64),
    /// By the time stamps, this many times as fast.
    Speed(f64),
}

/// A trial ends when it reaches `count` or `duration`, and must have at least one of them.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Plan {
    pub pace: Pace,
    pub count: Option<u64>,
    pub duration: Option<Duration>,
    /// Once none has come for this long, the packets that are missing are lost.
    pub wait: Duration,
}

/// Why a trial did not offer its load, or did not see all that the router forwarded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Limit {
    /// The sending port had no room: the router took no more.
    Port,
    /// The tester could send no faster.
    Sending,
    /// The tester's own receive ring overflowed.
    Receiving,
}

pub(crate) struct MeasuredTrial {
    pub pace: Pace,
    pub sent: u64,
    /// The time over which they were sent.
    pub seconds: f64,
    /// The same, or the time over which they came back if that is longer.
    pub receiving_seconds: f64,
    /// The receiving ports' names, by the positions of `counts.by_port`.
    pub ports: Vec<Option<String>>,
    pub counts: ReturnCounts,
    pub tester_drops: u64,
    pub latency: Latencies,
    pub jitter: Latencies,
    /// From when a burst's first packet was due to when it was sent.
    pub lag: Latencies,
    pub limit: Option<Limit>,
    /// The nanoseconds for which another thread had the tester's core.
    pub kept_waiting: u64,
    pub interrupted: bool,
}

impl MeasuredTrial {
    pub fn receives(&self) -> bool {
        self.ports.iter().any(Option::is_some)
    }

    /// A packet that came back damaged is lost too.
    pub fn lost(&self) -> u64 {
        self.sent.saturating_sub(self.counts.received() + self.tester_drops)
    }

    pub fn offered_per_second(&self) -> f64 {
        self.sent as f64 / self.seconds
    }

    pub fn received_per_second(&self) -> f64 {
        self.counts.received() as f64 / self.receiving_seconds
    }
}

pub(crate) struct Tester {
    test_ports: TestPorts,
    router: MacAddr,
    pub stop: Arc<AtomicBool>,
    clock: Clock,
    slots: Vec<u64>,
}

/// A trial under way. Times are nanoseconds on the tester's clock.
struct Running<'a> {
    test_ports: &'a mut TestPorts,
    clock: &'a Clock,
    stop: &'a AtomicBool,
    tracker: PacketTracker<'a>,
    frames: Frames,
    departures: Vec<Departure>,
    refusals: Refusals,
    sent: u64,
    /// The time for which the sending port had no room.
    held_back: u64,
    lag: Latencies,
}

impl Tester {
    pub fn new(test_ports: TestPorts, router: MacAddr, stop: Arc<AtomicBool>) -> Self {
        // Every page is written now, so that no fault falls into a trial.
        Self { test_ports, router, stop, clock: Clock::start(), slots: vec![1; WINDOW] }
    }

    pub fn run(&mut self, templates: &mut Templates, plan: &Plan) -> Result<MeasuredTrial> {
        self.test_ports.check_links()?;
        templates.set_macs(self.router, self.test_ports.ports[0].mac);
        let slots =
            self.slots.first_chunk_mut().ok_or(Error::new("there are too few packet slots"))?;
        let learning_frames = templates.learning_frames;
        let frames = templates.len() as u32;
        let stamps = matches!(plan.pace, Pace::Speed(_)).then(|| templates.stamps());
        let mut running = Running {
            tracker: PacketTracker::new(templates, slots, self.test_ports.ports.len())?,
            test_ports: &mut self.test_ports,
            clock: &self.clock,
            stop: &self.stop,
            frames: Frames::default(),
            departures: (0..frames).map(|frame| Departure { frame, port: 0 }).collect(),
            refusals: Refusals::new(),
            sent: 0,
            held_back: 0,
            lag: Latencies::new()?,
        };
        running.receive();
        running.ring_drops();
        let learning_time =
            running.send_learning_frames(learning_frames.min(plan.count.unwrap_or(u64::MAX)))?;

        let waited = kept_waiting();
        let first = running.tracker.next;
        let Timing { taken, planned } = match (plan.pace, stamps) {
            (Pace::Rate(rate), _) => {
                let gap = 1e9 / rate;
                running.send_paced(plan, first, |index| index as i64 as f64 * gap)?
            }
            (Pace::Speed(speed), Some(stamps)) => {
                running.send_paced(plan, first, |index| stamps.of(index) / speed)?
            }
            _ => running.send_flat_out(plan, learning_time)?,
        };
        let kept_waiting = kept_waiting().saturating_sub(waited);
        running.await_the_rest(plan.wait.as_nanos() as u64, DUPLICATE_WAIT);
        running.test_ports.check_links()?;

        let ring_drops = running.ring_drops();
        let Running { tracker, sent, held_back, lag, .. } = running;
        let span = tracker.arrivals.as_ref().map_or(0, |span| span.end.saturating_sub(span.start));
        let (counts, latency, jitter) = tracker.close();
        let missing = sent.saturating_sub(counts.received());
        let tester_drops = (ring_drops + counts.at_risk).min(missing);
        let shortfall = taken.saturating_sub(planned);
        let is_short = shortfall > NEGLIGIBLE_LAG.max((planned as f64 * PACE_TOLERANCE) as u64);
        let is_flat_out = plan.pace == Pace::FlatOut;
        let was_held_back = held_back > (if is_flat_out { taken } else { shortfall }) / 10;
        let limit = match is_flat_out {
            _ if tester_drops > 0 => Some(Limit::Receiving),
            _ if was_held_back && (is_flat_out || is_short) => Some(Limit::Port),
            true => (missing == 0 || !self.test_ports.receives()).then_some(Limit::Sending),
            false => is_short.then_some(Limit::Sending),
        };
        let names =
            self.test_ports.ports.iter().map(|port| port.receives.then(|| port.port.name.clone()));
        Ok(MeasuredTrial {
            pace: plan.pace,
            sent,
            seconds: taken.max(1) as f64 / 1e9,
            receiving_seconds: taken.max(span).max(1) as f64 / 1e9,
            ports: names.collect(),
            counts,
            tester_drops,
            latency,
            jitter,
            lag,
            limit,
            kept_waiting,
            interrupted: self.stop.load(Ordering::Relaxed),
        })
    }
}

/// The nanoseconds that the sending took, and those that the pace allows for the packets sent.
struct Timing {
    taken: u64,
    planned: u64,
}

impl Running<'_> {
    fn ring_drops(&mut self) -> u64 {
        let receiving = self.test_ports.ports.iter_mut().filter(|port| port.receives);
        receiving.map(|port| port.queues.receive.take_drops()).sum()
    }

    /// Empties every port's ring. Returns whether anything was there.
    fn receive(&mut self) -> bool {
        /// A flood from elsewhere must not keep a trial from ending.
        const MOST_AT_ONCE: usize = 1 << 16;
        let mut any = false;
        for (n, port) in self.test_ports.ports.iter_mut().enumerate() {
            let mut taken = 0;
            while taken < MOST_AT_ONCE {
                port.receive(&mut self.frames, BURST, self.clock);
                if self.frames.is_empty() {
                    break;
                }
                self.frames.taken = self.clock.nanos();
                taken += self.frames.len();
                let mut answers = Vec::new();
                let mut other = |frame: &[u8]| answers.extend(port.answer(frame));
                match port.receives {
                    true => self.tracker.take(n, &self.frames, other),
                    false => self.frames.iter().for_each(|(_, frame)| other(frame)),
                }
                answers.iter().for_each(|answer| port.queues.send_one(answer));
            }
            let was_full = || port.queues.receive.capacity().is_some_and(|slots| taken >= slots);
            if taken > 0 && port.receives && was_full() {
                self.tracker.note_full_ring();
            }
            any |= taken > 0;
        }
        any
    }

    fn burst_size(&self) -> u64 {
        (if self.test_ports.sending_interface().is_some() { KERNEL_BURST } else { BURST }) as u64
    }

    /// Sends up to `wanted` packets. Returns how many, and whether the port had no room for more.
    #[inline(always)]
    fn send(&mut self, wanted: usize, due: impl Fn(u64) -> u64) -> Result<(u64, bool)> {
        let Some(queue) = &mut self.test_ports.ports[0].queues.send else { return Ok((0, true)) };
        let room = queue.room(wanted);
        if room == 0 {
            return Ok((0, true));
        }
        let (frames, issued) = self.tracker.issue(room, due);
        self.refusals.clear();
        queue.send(frames, &self.departures[issued.clone()], &mut self.refusals)?;
        // Those refused at the end are offered again. Any others leave a gap in the numbers.
        let from_the_end = self.refusals.iter().rev().zip(issued.clone().rev());
        self.tracker.next -=
            from_the_end.take_while(|&(&(frame, _), last)| frame as usize == last).count() as u64;
        let sent = (issued.len() - self.refusals.len()) as u64;
        self.sent += sent;
        Ok((sent, room < wanted || !self.refusals.is_empty()))
    }

    /// Returns the time that the sending took, without the wait for them to come back.
    fn send_learning_frames(&mut self, count: u64) -> Result<u64> {
        if count == 0 || !self.test_ports.receives() {
            return Ok(0);
        }
        let start = self.clock.nanos();
        self.send(count.min(self.burst_size()) as usize, |_| start)?;
        let taken = self.clock.nanos() - start;
        self.await_the_rest(LEARNING_TIMEOUT, 0);
        self.tracker.arrivals = None;
        Ok(taken)
    }

    /// Receives until no test packet has come for `timeout`, or for `afterwards` once all are back.
    fn await_the_rest(&mut self, timeout: u64, afterwards: u64) {
        let seen = |counts: &ReturnCounts| counts.received() + counts.damaged;
        let mut latest = self.clock.nanos();
        let mut idle = Idle::default();
        while self.test_ports.receives() {
            let before = seen(&self.tracker.counts);
            if !self.receive() {
                idle.wait();
            }
            let now = self.clock.nanos();
            let after = seen(&self.tracker.counts);
            latest = if after > before && before < self.sent { now } else { latest };
            if now.saturating_sub(latest) >= if after < self.sent { timeout } else { afterwards } {
                break;
            }
        }
    }

    /// Sends and receives until time `end`, until `count` packets are sent, or until `ready` returns
    /// `None`. `ready(now, next, most)` says how many packets from index `next` on are due.
    /// Returns when the last packet was offered to the port.
    #[inline(always)]
    fn send_until(
        &mut self,
        end: u64,
        count: Option<u64>,
        ready: impl Fn(u64, u64, u64) -> Option<u64>,
        due: impl Fn(u64, u64) -> u64,
    ) -> Result<u64> {
        let burst = self.burst_size();
        let mut idle = Idle::default();
        let mut now = self.clock.nanos();
        let (mut last_offered, mut unblocked) = (now, now);
        while now < end && now - unblocked < STALL_TIMEOUT && !self.stop.load(Ordering::Relaxed) {
            let most = burst.min(count.unwrap_or(u64::MAX) - self.sent);
            let next = self.tracker.next;
            let Some(wanted) = ready(now, next, most).filter(|_| most > 0) else { break };
            let (sent, is_full) = match wanted {
                0 => (0, false),
                _ => self.send(wanted as usize, |index| due(now, index))?,
            };
            if sent > 0 {
                self.lag.record(now.saturating_sub(due(now, next)), sent);
            }
            match self.receive() || sent > 0 {
                true => idle.reset(),
                false => idle.wait(),
            }
            let before = now;
            now = self.clock.nanos().max(before);
            self.held_back += if is_full { now - before } else { 0 };
            last_offered = if wanted > 0 { now } else { last_offered };
            unblocked = if sent > 0 || wanted == 0 { now } else { unblocked };
        }
        Ok(last_offered)
    }

    fn send_flat_out(&mut self, plan: &Plan, learning_time: u64) -> Result<Timing> {
        let start = self.clock.nanos();
        let end = plan.duration.map_or(u64::MAX, |duration| start + duration.as_nanos() as u64);
        let last_offered =
            self.send_until(end, plan.count, |_, _, most| Some(most), |now, _| now)?;
        let taken = last_offered - start + learning_time;
        Ok(Timing { taken, planned: taken })
    }

    /// `offset` gives the nanoseconds from packet 0 to any packet. Packet `first` is due at once.
    #[inline(always)]
    fn send_paced(
        &mut self,
        plan: &Plan,
        first: u64,
        offset: impl Fn(u64) -> f64,
    ) -> Result<Timing> {
        let start = self.clock.nanos();
        let head_start = offset(first);
        let due = |index: u64| start.saturating_add((offset(index) - head_start) as i64 as u64);
        let duration = plan.duration.map_or(f64::MAX, |duration| duration.as_nanos() as f64);
        // A tester that is a little late still sends all that fell due within the duration.
        let end = (start as f64 + duration * (1.0 + PACE_TOLERANCE) + NEGLIGIBLE_LAG as f64) as u64;
        let ready = |now: u64, next: u64, most: u64| {
            let is_ready = |index: u64| offset(index) < duration && due(index) <= now;
            (offset(next) < duration).then(|| match most > 0 && is_ready(next + most - 1) {
                true => most,
                false => (next..next + most).take_while(|&index| is_ready(index)).count() as u64,
            })
        };
        let last_offered = self.send_until(end, plan.count, ready, |_, index| due(index))?;
        let planned = offset(self.tracker.next).min(duration) as u64;
        // The learning frames count among the packets, so their share of the time counts too.
        let taken = planned.max(last_offered - start + head_start.min(duration) as u64);
        Ok(Timing { taken, planned })
    }
}
