//! Packets that wait for a neighbour's MAC address, and asking for it.

use foldhash::{HashMap, HashSet};

use super::router::{Departure, Packet, Router};
use super::{NeighbourKey, Request, Tables};
use crate::forward::{Fate, Verdict, tap};
use crate::port::packet::Arrival;
use crate::wire::DropReason;
use crate::wire::icmp::Problem;

const SECOND: u64 = 1_000_000_000;
/// Linux gives up after three requests, a second apart.
const PATIENCE: u64 = 3 * SECOND;
const MAX_PACKETS_PER_NEIGHBOUR: usize = 128;
const MAX_WAITING_BYTES: usize = 4 << 20;
const MAX_AWAITED_NEIGHBOURS: usize = 512;
const MAX_ASKED_PER_SECOND: usize = 2048;

struct Held {
    bytes: Vec<u8>,
    port: u32,
    time: u64,
    arrival: Arrival,
    departure: Departure,
}

struct Queue {
    since: u64,
    packets: Vec<Held>,
}

#[derive(Default)]
pub(super) struct Waiting {
    queues: HashMap<NeighbourKey, Queue>,
    bytes: usize,
    /// The neighbours asked for in the current second.
    asked: HashSet<NeighbourKey>,
    second: u64,
}

impl Waiting {
    pub fn packets(&self) -> usize {
        self.queues.values().map(|queue| queue.packets.len()).sum()
    }

    fn hold(
        &mut self,
        key: NeighbourKey,
        packet: &Packet,
        departure: Departure,
        now: u64,
    ) -> Result<(), Verdict> {
        let has_room = match self.queues.get(&key) {
            Some(queue) => queue.packets.len() < MAX_PACKETS_PER_NEIGHBOUR,
            None => self.queues.len() < MAX_AWAITED_NEIGHBOURS,
        };
        if !has_room || self.bytes + packet.bytes.len() > MAX_WAITING_BYTES {
            return Err(DropReason::NoNeighbour.into());
        }
        self.bytes += packet.bytes.len();
        let Packet { port, time, arrival, .. } = *packet;
        let queue = self.queues.entry(key).or_insert(Queue { since: now, packets: Vec::new() });
        queue.packets.push(Held { bytes: packet.bytes.to_vec(), port, time, arrival, departure });
        Ok(())
    }
}

impl Router<'_> {
    pub fn has_waiting(&self) -> bool {
        !self.waiting.queues.is_empty()
    }

    pub fn send_to_neighbour(
        &mut self,
        tables: &Tables,
        packet: Packet,
        departure: Departure,
        key: NeighbourKey,
    ) -> Result<Fate, Verdict> {
        let known = tables.neighbours.get(&key);
        // The kernel never sees our packets, so it would not check a stale neighbour by itself.
        if known.is_none_or(|neighbour| neighbour.stale) {
            self.ask_for(tables, key);
        }
        let Some(neighbour) = known else {
            return self
                .waiting
                .hold(key, &packet, departure, self.now)
                .map(|()| Fate::Waiting(key.0));
        };
        self.depart(tables, packet, departure, neighbour.mac);
        Ok(Fate::Sent(key.0))
    }

    /// At most once a second for each neighbour.
    fn ask_for(&mut self, tables: &Tables, key: NeighbourKey) {
        let waiting = &mut self.waiting;
        if std::mem::replace(&mut waiting.second, self.now / SECOND) != waiting.second {
            waiting.asked.clear();
        }
        if waiting.asked.len() < MAX_ASKED_PER_SECOND && waiting.asked.insert(key) {
            self.request(Request::Resolve(key));
            self.solicit_newip(tables, key);
        }
    }

    /// Sends the packets whose neighbour is now known, gives up on those that have waited too
    /// long, and asks again for the rest.
    pub fn attend_to_waiting(&mut self, tables: &Tables) {
        for (key, queue) in std::mem::take(&mut self.waiting.queues) {
            let known = tables.neighbours.get(&key);
            if known.is_none() && self.now < queue.since + PATIENCE {
                self.ask_for(tables, key);
                self.waiting.queues.insert(key, queue);
                continue;
            }
            for Held { mut bytes, port, time, arrival, departure } in queue.packets {
                self.waiting.bytes -= bytes.len();
                let packet = Packet { bytes: &mut bytes, port, time, arrival };
                if let Some(neighbour) = known {
                    self.depart(tables, packet, departure, neighbour.mac);
                } else {
                    self.send_error(tables, &packet, Problem::NoNeighbour);
                    self.output.count(DropReason::NoNeighbour.into());
                    tap::show(
                        &mut self.taps,
                        &packet.frame(),
                        packet.bytes,
                        Fate::Dropped(DropReason::NoNeighbour),
                    );
                }
            }
        }
        self.flush();
    }
}
