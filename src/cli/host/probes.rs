//! Pinging and tracing a route, as a person reads them.

use std::time::{Duration, Instant};

use serde::Serialize;

use crate::addr::NewIpAddress;
use crate::host::{Host, PingOutcome, PingResult};
use crate::report::units;
use crate::wire::icmp::Problem;
use crate::wire::newip::DATAGRAM_TTL;

/// A router may need three seconds to give up on a neighbour, and then has to say so.
const REPLY_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_HOPS: usize = 30;
/// A trace ends after so many hops in a row have said nothing.
const MAX_SILENT_HOPS: usize = 3;

/// A probe's data, which starts with its number.
fn payload(number: usize, size: usize) -> Vec<u8> {
    (number as u32).to_be_bytes().into_iter().cycle().take(size).collect()
}

fn number_of(answer: &PingResult) -> usize {
    answer.data.first_chunk().map_or(0, |&bytes| u32::from_be_bytes(bytes) as usize)
}

/// Why a probe was not echoed, and which node reported that.
fn cause(PingResult { from, outcome, .. }: &PingResult) -> Option<String> {
    let problem = match outcome {
        PingOutcome::Echo { .. } => return None,
        PingOutcome::Unsent => return Some(format!("the neighbour {from} is not on the link")),
        PingOutcome::Dropped(Problem::TimeExceeded) => "TTL expired".into(),
        PingOutcome::Dropped(Problem::TooBig { mtu }) => format!("too big for an MTU of {mtu}"),
        PingOutcome::Dropped(Problem::Prohibited) => "prohibited".into(),
        PingOutcome::Dropped(Problem::NoNeighbour) => "the next hop is silent".into(),
        PingOutcome::Dropped(Problem::NoPort) => "no echo service".into(),
        PingOutcome::Dropped(_) => "no route".into(),
    };
    Some(format!("{problem}, says {from}"))
}

/// Field names are JSON keys.
#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct PingCounts {
    pub sent: usize,
    pub received: usize,
    pub duplicates: usize,
    /// The pings that a router refused, or that found no neighbour.
    pub errors: usize,
}

pub(super) struct Pinger {
    destination: NewIpAddress,
    count: usize,
    interval: Duration,
    size: usize,
    /// When each ping left, and whether its fate is known.
    pings: Vec<(Instant, bool)>,
    pub counts: PingCounts,
    last_cause: Option<String>,
}

impl Pinger {
    pub fn new(destination: NewIpAddress, count: usize, interval: Duration, size: usize) -> Self {
        let counts = PingCounts::default();
        Self { destination, count, interval, size, pings: Vec::new(), counts, last_cause: None }
    }

    /// Sends a ping if one is due. Returns how long to wait for answers, or `None` at the end.
    pub fn advance(&mut self, host: &mut Host) -> Option<Duration> {
        let PingCounts { sent, received, errors, .. } = self.counts;
        let pause = if sent < self.count { self.interval } else { REPLY_TIMEOUT };
        let left =
            self.pings.last().map_or(Duration::ZERO, |(at, _)| pause.saturating_sub(at.elapsed()));
        if received + errors == self.count || (left.is_zero() && sent == self.count) {
            return None;
        }
        if left.is_zero() {
            self.pings.push((Instant::now(), false));
            self.counts.sent += 1;
            host.ping(&self.destination, DATAGRAM_TTL, &payload(sent + 1, self.size));
        }
        Some(left)
    }

    /// Returns the line to print.
    pub fn take(&mut self, answer: &PingResult) -> Option<String> {
        let number = number_of(answer);
        let (sent_at, is_settled) = self.pings.get_mut(number.checked_sub(1)?)?;
        let PingOutcome::Echo { ttl } = answer.outcome else {
            self.counts.errors += usize::from(!std::mem::replace(is_settled, true));
            self.last_cause = cause(answer);
            return Some(format!("seq={number}: {}", self.last_cause.as_ref()?));
        };
        (answer.data == payload(number, self.size)).then_some(())?;
        match std::mem::replace(is_settled, true) {
            true => self.counts.duplicates += 1,
            false => self.counts.received += 1,
        }
        let time = units::seconds(sent_at.elapsed().as_secs_f64());
        let from = answer.from;
        Some(format!("{} bytes from {from}: seq={number} ttl={ttl} time={time}", self.size))
    }

    pub fn failure(self) -> Option<String> {
        let cause = self.last_cause.map_or(String::new(), |cause| format!(": {cause}"));
        (self.counts.received == 0).then(|| format!("{} did not answer{cause}", self.destination))
    }
}

/// One line of a trace. Field names are JSON keys.
#[derive(Serialize)]
pub(super) struct TraceHop {
    address: Option<String>,
    seconds: Option<f64>,
    /// Why the trace ends here, short of its destination.
    problem: Option<String>,
}

pub(super) struct Tracer {
    destination: NewIpAddress,
    pub hops: Vec<TraceHop>,
    /// When the probe for the next hop left.
    asked: Option<Instant>,
    has_arrived: bool,
}

impl Tracer {
    pub fn new(destination: NewIpAddress) -> Self {
        Self { destination, hops: Vec::new(), asked: None, has_arrived: false }
    }

    /// As [`Pinger::advance`]. A hop that stays silent gets a line.
    pub fn advance(&mut self, host: &mut Host, lines: &mut Vec<String>) -> Option<Duration> {
        if self.asked.take_if(|asked| asked.elapsed() >= REPLY_TIMEOUT).is_some() {
            self.hops.push(TraceHop { address: None, seconds: None, problem: None });
            lines.push(format!("{:2}  *", self.hops.len()));
        }
        let silent = self.hops.iter().rev().take_while(|hop| hop.address.is_none()).count();
        let is_refused = self.hops.last().is_some_and(|hop| hop.problem.is_some());
        let is_over_limit = silent == MAX_SILENT_HOPS || self.hops.len() == MAX_HOPS;
        if self.has_arrived || is_refused || is_over_limit {
            return None;
        }
        if self.asked.is_none() {
            let ttl = self.hops.len() + 1;
            self.asked = Some(Instant::now());
            host.ping(&self.destination, ttl as u8, &payload(ttl, 32));
        }
        Some(REPLY_TIMEOUT)
    }

    /// Returns the line to print.
    pub fn take(&mut self, answer: &PingResult) -> Option<String> {
        let ttl = self.hops.len() + 1;
        let seconds = self.asked.take_if(|_| number_of(answer) == ttl)?.elapsed().as_secs_f64();
        let problem = cause(answer)
            .filter(|_| !matches!(answer.outcome, PingOutcome::Dropped(Problem::TimeExceeded)));
        let remark = problem.as_ref().map_or(String::new(), |problem| format!("  {problem}"));
        self.has_arrived = matches!(answer.outcome, PingOutcome::Echo { .. });
        let address = Some(answer.from.to_string());
        self.hops.push(TraceHop { address, seconds: Some(seconds), problem });
        Some(format!("{ttl:2}  {}  {}{remark}", answer.from, units::seconds(seconds)))
    }

    pub fn failure(&self) -> Option<String> {
        let problem = self.hops.last().and_then(|hop| hop.problem.as_ref());
        let cause = problem.map_or(String::new(), |problem| format!(": {problem}"));
        (!self.has_arrived).then(|| format!("{} was not reached{cause}", self.destination))
    }
}
