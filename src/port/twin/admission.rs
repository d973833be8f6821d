//! Which frames the kernel gets, and which of them first.
//!
//! Frames for the machine fall into classes. Each class has a rate of its own, and within it each
//! sender has one, so a flood costs only frames of its own class, and from one sender only its own.

use std::sync::atomic::{AtomicU64, Ordering};

use strum::EnumCount;

use crate::hash::{hash_bytes, scale};
use crate::token_bucket::TokenBucket;
use crate::wire::{ICMPV6, TCP, Transport, UDP, ethernet, ipv6};

const SENDER_BUCKETS: usize = 64;
/// A sender may use a tenth of a second's allowance at once.
const BURST_DIVISOR: u64 = 10;
/// What offers this many times its rate gets this many times less.
const FLOOD_FACTOR: u64 = 10;
const SESSION_SLOTS: usize = 4096;

const BGP: u16 = 179;
const OSPF: u8 = 89;
const VRRP: u8 = 112;
const LACP: u16 = 0x8809;
/// Below this the field holds a length, as in the frames of IS-IS.
const FIRST_ETHER_TYPE: u16 = 0x0600;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

/// The twin's thread empties them in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, EnumCount)]
pub(super) enum Priority {
    Control,
    Local,
    Transit,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, EnumCount)]
enum Class {
    /// Of a BGP connection on which the kernel is sending.
    Session,
    Routing,
    NeighbourAnswer,
    NeighbourQuestion,
    Other,
}

/// The kernel's BGP connections, learnt from what it sends. A flood would have to guess one.
pub(super) struct Sessions(Box<[AtomicU64]>);

impl Default for Sessions {
    fn default() -> Self {
        Self((0..SESSION_SLOTS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl Sessions {
    /// A key that is the same in both directions, and its slot.
    fn slot(&self, segment: &Transport) -> Option<(u64, &AtomicU64)> {
        let ports =
            segment.ports.filter(|ports| segment.protocol == TCP && ports.contains(&BGP))?;
        let end = |n: usize| hash_bytes(ports[n].into(), segment.addresses[n]);
        let key = end(0).wrapping_add(end(1));
        Some((key, &self.0[scale(key, SESSION_SLOTS as u64) as usize]))
    }

    /// The kernel answers any stranger with a reset or a SYN-ACK, so those show nothing.
    pub fn note_sent(&self, frame: &[u8]) {
        const FLAGS: usize = 13;
        const RESET: u8 = 0x04;
        const SYN_ACK: u8 = 0x12;
        if let Some(segment) = Transport::of(frame)
            && let Some((key, slot)) = self.slot(&segment)
            && segment
                .message
                .get(FLAGS)
                .is_some_and(|flags| flags & RESET == 0 && flags & SYN_ACK != SYN_ACK)
        {
            slot.store(key, Ordering::Relaxed);
        }
    }

    fn include(&self, segment: &Transport) -> bool {
        self.slot(segment).is_some_and(|(key, slot)| slot.load(Ordering::Relaxed) == key)
    }
}

/// A frame's class, and the address of its sender.
fn classify<'a>(frame: &'a [u8], sessions: &Sessions) -> (Class, &'a [u8]) {
    let mac = frame.get(6..12).unwrap_or_default();
    let Some(packet) = Transport::of(frame) else {
        let class = match ethernet::untagged(frame) {
            Some((ethernet::ARP, [_, _, _, _, _, _, 0, 2, ..])) => Class::NeighbourAnswer,
            Some((ethernet::ARP, _)) => Class::NeighbourQuestion,
            Some((LACP | ..FIRST_ETHER_TYPE, _)) => Class::Routing,
            _ => Class::Other,
        };
        return (class, mac);
    };
    let class = match (packet.protocol, packet.ports, packet.message) {
        (ICMPV6, _, [NEIGHBOUR_ADVERTISEMENT, ..]) => return (Class::NeighbourAnswer, mac),
        (ICMPV6, _, [kind, ..]) if ipv6::NEIGHBOUR_DISCOVERY.contains(kind) => {
            return (Class::NeighbourQuestion, mac);
        }
        _ if sessions.include(&packet) => Class::Session,
        (OSPF | VRRP, ..) | (TCP, Some([BGP, _] | [_, BGP]), _) => Class::Routing,
        // RIP, RIPng, BFD in its three kinds, and Babel.
        (UDP, Some([_, 520 | 521 | 3784 | 3785 | 4784 | 6696]), _) => Class::Routing,
        _ => Class::Other,
    };
    (class, packet.addresses[0])
}

/// TCP slows down when it is refused. What does not is a flood, and is not worth the kernel's time.
#[derive(Clone, Copy, Default)]
struct Policer {
    bucket: TokenBucket,
    /// Since it last allowed a frame.
    refused: u64,
}

impl Policer {
    #[inline]
    fn allows(&mut self, now: u64, burst: u64, cost: u64) -> bool {
        let is_allowed = self.bucket.take(now, burst, cost);
        if is_allowed && self.refused >= FLOOD_FACTOR {
            self.bucket.charge((FLOOD_FACTOR - 1) * cost);
        }
        self.refused = if is_allowed { 0 } else { self.refused + 1 };
        is_allowed
    }
}

struct ClassBuckets {
    all: Policer,
    by_sender: [Policer; SENDER_BUCKETS],
}

/// One worker's limits on one port.
pub(super) struct Admission {
    /// In nanoseconds, for one frame from one sender. All senders together get twice the rate.
    cost: u64,
    burst: u64,
    classes: [ClassBuckets; Class::COUNT],
}

impl Admission {
    /// `rate` is in frames a second.
    pub fn new(rate: u64) -> Self {
        let full = Policer::default();
        Self {
            cost: 1_000_000_000 / rate.max(1),
            burst: (rate / BURST_DIVISOR).max(1),
            classes: std::array::from_fn(|_| ClassBuckets { all: full, by_sender: [full; _] }),
        }
    }

    /// `None` if the frame is over the limit. What the kernel is to forward has none.
    pub fn admit(
        &mut self,
        frame: &[u8],
        is_transit: bool,
        sessions: &Sessions,
        now: u64,
    ) -> Option<Priority> {
        let (class, sender) = classify(frame, sessions);
        let unlimited = is_transit.then_some(Priority::Transit);
        if class == Class::Other && is_transit {
            return unlimited;
        }
        let ClassBuckets { all, by_sender } = &mut self.classes[class as usize];
        let bucket = scale(hash_bytes(0, sender), SENDER_BUCKETS as u64) as usize;
        let is_allowed = by_sender[bucket].allows(now, self.burst, self.cost)
            && all.allows(now, 2 * self.burst, self.cost / 2);
        let priority = if class == Class::Other { Priority::Local } else { Priority::Control };
        is_allowed.then_some(priority).or(unlimited)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::unhex;

    /// Between 198.18.`far`.2 and the router at 198.18.0.1.
    fn tcp(far: u8, ports: [u16; 2], flags: u8, is_inbound: bool) -> Vec<u8> {
        let mut ends = [(format!("c612{far:02x}02"), ports[0]), ("c6120001".into(), ports[1])];
        ends.rotate_left(usize::from(!is_inbound));
        let [(from, source), (to, destination)] = ends;
        unhex(&format!(
            "020000000001 020000000002 0800 45000028 00000000 40060000 {from} {to} \
             {source:04x} {destination:04x} 00000000 00000000 50{flags:02x} 0000 0000 0000"
        ))
    }

    fn arp(operation: u8) -> Vec<u8> {
        unhex(&format!("ffffffffffff 020000000002 8100000a 0806 0001 0800 0604 000{operation}"))
    }

    #[test]
    fn a_flood_gets_a_tenth_of_the_rate_and_costs_no_other_class_or_known_session() {
        let sessions = Sessions::default();
        sessions.note_sent(&tcp(1, [40_000, BGP], 0x10, false));
        sessions.note_sent(&tcp(2, [40_000, BGP], 0x12, false));
        type Flood = fn(u64) -> Vec<u8>;
        let floods: [(Flood, u64); 4] = [
            (|_| arp(1), 200),
            (|_| tcp(9, [1, 80], 2, true), 200),
            (|n| tcp(n as u8, [1, 80], 2, true), 400),
            (|n| tcp(n as u8, [40_000 + u16::from(n as u8 == 1), BGP], 0x10, true), 400),
        ];
        for (flood, allowed) in floods {
            let mut admission = Admission::new(1000);
            let mut admitted = 0;
            for n in 0..100_000 {
                let mut admit =
                    |frame: &[u8], transit| admission.admit(frame, transit, &sessions, n * 10_000);
                admitted += u64::from(admit(&flood(n), false).is_some());
                if n % 1000 == 0 {
                    assert_eq!(
                        admit(&tcp(1, [40_000, BGP], 0x18, true), false),
                        Some(Priority::Control)
                    );
                    assert_eq!(admit(&arp(2), false), Some(Priority::Control));
                }
                assert_eq!(admit(&tcp(9, [1, 80], 2, true), true), Some(Priority::Transit));
            }
            assert!(admitted.abs_diff(allowed) < allowed / 10, "{admitted}");
        }
    }

    #[test]
    fn a_sender_that_is_a_little_too_fast_gets_the_whole_rate() {
        let (sessions, mut admission) = (Sessions::default(), Admission::new(1000));
        let frame = tcp(9, [1, 80], 0x10, true);
        let admitted =
            (0..2000).filter_map(|n| admission.admit(&frame, false, &sessions, n * 500_000));
        assert_eq!(admitted.count(), 1099);
    }

    #[test]
    fn any_bytes_have_a_class() {
        let (sessions, mut admission) = (Sessions::default(), Admission::new(1_000_000_000));
        let mut seen = [false; Priority::COUNT];
        crate::testing::fuzz(&[tcp(1, [1, BGP], 0x10, true), arp(1)], 50_000, |frame| {
            sessions.note_sent(frame);
            admission.admit(frame, false, &sessions, 0).inspect(|&lane| seen[lane as usize] = true);
        });
        assert_eq!(seen, [true, true, false]);
    }
}
