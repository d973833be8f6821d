//! A bounded receive ring for a paced replay: packets that fall due while it is full are lost.

use std::collections::VecDeque;
use std::ops::Range;

/// Packets are known by their sequence numbers.
pub(super) struct Backlog {
    capacity: u64,
    /// Those before this have come, whether or not they found room.
    arrived: u64,
    /// Those that found none and that the worker has not reached, and their number.
    lost: VecDeque<Range<u64>>,
    lost_ahead: u64,
}

pub(super) enum Next {
    /// Up to this packet.
    Take(u64),
    Skip(u64),
}

impl Backlog {
    pub fn new(capacity: u64) -> Self {
        Self { capacity, arrived: 0, lost: VecDeque::new(), lost_ahead: 0 }
    }

    /// The worker is at packet `next`, and those before `due` have come by now.
    pub fn admit(&mut self, next: u64, due: u64) -> Next {
        let waiting = self.arrived.saturating_sub(next).saturating_sub(self.lost_ahead);
        let first_lost = self.arrived + self.capacity.saturating_sub(waiting);
        if first_lost < due {
            self.lost_ahead += due - first_lost;
            self.lost.push_back(first_lost..due);
        }
        self.arrived = self.arrived.max(due);
        match self.lost.front().cloned() {
            Some(lost) if lost.start <= next => {
                self.lost.pop_front();
                self.lost_ahead -= lost.end - lost.start;
                Next::Skip(lost.end)
            }
            lost => Next::Take(lost.map_or(due, |lost| lost.start)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_packets_are_lost_when_the_ring_is_full() {
        let mut ring = Backlog::new(10);
        let steps =
            [(0, 10), (4, 30), (14, 31), (30, 31)].map(|(next, due)| match ring.admit(next, due) {
                Next::Take(end) => ("take", end),
                Next::Skip(end) => ("skip", end),
            });
        assert_eq!(steps, [("take", 10), ("take", 14), ("skip", 30), ("take", 31)]);
    }
}
