//! POLP's pipelines serving several ports at once, which its paper suggests and does not build.
//!
//! Each port has its own selector, and offers a key on every clock. A key waits in the queue of
//! its pipeline, which takes one a clock. A port whose key finds that queue full holds it.

use serde::Serialize;

use super::options::ModelOptions;
use crate::addr::{Address, Family};
use crate::error::Result;
use crate::generate::{KeyMaker, Pattern};
use crate::lookup::{Circuit, Engine, HardwareFib, bits_for, with_table};

const QUEUE_DEPTHS: [usize; 4] = [1, 4, 16, 64];
/// Fewer keys are offered again and again, up to this many.
const KEYS: usize = 50_000;

/// Field names are the JSON keys.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct SharedRun {
    pub traffic: &'static str,
    pub queue_depth: usize,
    #[serde(flatten)]
    pub stats: QueueStats,
    pub queue_bits: u64,
    /// Pipelines, selectors and queues, over the lookups a clock.
    pub on_chip_bits_per_port: u64,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Sharing {
    pub ports: usize,
    /// BPFL serves one port, so each has a copy.
    pub bpfl_on_chip_bits_per_port: u64,
    pub runs: Vec<SharedRun>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct QueueStats {
    pub lookups_per_clock: f64,
    /// The keys in a queue, as the mean over all queues and clocks, and at most.
    pub mean_queue: f64,
    pub max_queue: usize,
}

/// Each of `keys` is the pipeline that it enters.
fn simulate(keys: &[Option<usize>], ports: usize, pipelines: usize, depth: usize) -> QueueStats {
    let mut offered = keys.iter().cycle().take(keys.len().max(KEYS));
    let (mut held, mut queues) = (vec![None; ports], vec![0; pipelines]);
    let (mut clocks, mut done, mut waiting, mut max_queue) = (0, 0, 0, 0);
    // The run ends when a port finds no key, so that draining does not count.
    'run: loop {
        // The ports take turns to go first.
        for port in (0..ports).map(|n| (n + clocks) % ports) {
            let Some(key) = held[port].take().or_else(|| offered.next().copied()) else {
                break 'run;
            };
            match key {
                None => done += 1,
                Some(pipeline) if queues[pipeline] < depth => queues[pipeline] += 1,
                Some(_) => held[port] = Some(key),
            }
        }
        for queue in queues.iter_mut().filter(|queue| **queue > 0) {
            (waiting, max_queue) = (waiting + *queue, max_queue.max(*queue));
            (*queue, done) = (*queue - 1, done + 1);
        }
        clocks += 1;
    }
    let clocks = clocks.max(1) as f64;
    let mean_queue = waiting as f64 / clocks / pipelines as f64;
    QueueStats { lookups_per_clock: done as f64 / clocks, mean_queue, max_queue }
}

impl ModelOptions<'_> {
    /// `fib` is POLP, and `circuit` is that of this family.
    pub(super) fn share(
        &self,
        fib: &HardwareFib,
        family: Family,
        circuit: &Circuit,
        ports: usize,
    ) -> Result<Sharing> {
        let pipelines = self.options.polp.pipelines;
        let drawn = |pattern| -> Result<Vec<Address>> {
            Ok(KeyMaker::new(self.routes, &[family], pattern, None, 1)?.take(KEYS).collect())
        };
        let traffic = [
            ("given", self.keys.of(family)),
            ("uniform", drawn(Pattern::Routed)?),
            ("skewed", drawn(Pattern::Skewed)?),
        ];
        let selector = circuit.parts.iter().filter(|part| part.module == "selector");
        let tables = circuit.on_chip_bits()
            + (ports as u64 - 1) * selector.map(|part| part.bits()).sum::<u64>();
        // A request is a root, the rest of the address, and the port that wants the answer.
        let request_bits = circuit.parts[0].word_bits - bits_for(pipelines + 1)
            + u64::from(circuit.key_bits - self.options.polp.selector_bits)
            + bits_for(ports);

        let mut runs = Vec::new();
        for (traffic, addresses) in traffic.into_iter().filter(|(_, keys)| !keys.is_empty()) {
            let keys = addresses.into_iter().map(|address| match address {
                Address::Ipv4(address) => fib.ipv4.pipeline_of(address.into()),
                Address::Ipv6(address) => fib.ipv6.pipeline_of(address.into()),
                Address::NewIp(_) => None,
            });
            let keys: Vec<_> = keys.collect();
            runs.extend(QUEUE_DEPTHS.map(|queue_depth| {
                let mut stats = simulate(&keys, ports, pipelines, queue_depth);
                let queue_bits = (pipelines * queue_depth) as u64 * request_bits;
                let on_chip_bits_per_port =
                    ((tables + queue_bits) as f64 / stats.lookups_per_clock) as u64;
                stats.lookups_per_clock = stats.lookups_per_clock.min(ports as f64);
                SharedRun { traffic, queue_depth, stats, queue_bits, on_chip_bits_per_port }
            }));
        }
        let bpfl = HardwareFib::build(&self.routes.only(family), &Engine::Bpfl.into())?;
        let bpfl = with_table!(bpfl, family, |table| table.circuit(self.room()));
        Ok(Sharing { ports, bpfl_on_chip_bits_per_port: bpfl.on_chip_bits(), runs })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_hot_pipeline_serves_one_port_and_perfect_turns_serve_all() {
        let hot = simulate(&[Some(2)], 4, 4, 8);
        assert!((hot.lookups_per_clock - 1.0).abs() < 0.01);
        assert!((hot.mean_queue - 2.0).abs() < 0.01 && hot.max_queue == 8);
        let expected = QueueStats { lookups_per_clock: 4.0, mean_queue: 1.0, max_queue: 1 };
        assert_eq!(simulate(&[0, 1, 2, 3].map(Some), 4, 4, 8), expected);
    }

    /// Karol, Hluchyj and Morgan (1987), table I: a switch of four ports with only input queues.
    #[test]
    fn without_room_to_wait_the_rate_is_that_of_head_of_line_blocking() {
        let mut random = fastrand::Rng::with_seed(1);
        let keys: Vec<_> = (0..KEYS).map(|_| Some(random.usize(..4))).collect();
        assert!((simulate(&keys, 4, 4, 1).lookups_per_clock / 4.0 - 0.6553).abs() < 0.01);
    }
}
