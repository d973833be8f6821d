//! Counts bursts by port and by latency, and only later puts them into the ports' histograms.
//!
//! With hundreds of ports, recording each burst in each port's histogram would cost more than
//! forwarding it. Bursts whose latencies share a bucket of those histograms share a row here.

/// A port's histogram tells this many leading bits of a latency apart.
const SIGNIFICANT_BITS: u32 = 8;
/// The buckets from one power of two to the next.
const OCTAVE: usize = 1 << (SIGNIFICANT_BITS - 1);
/// Latencies share a row only if one is sixteen times the other or more, which is rare.
const ROWS: usize = 4 * OCTAVE;
/// So many bursts of any size fit a row's counts.
const MOST_BURSTS: u32 = 1 << 15;

#[derive(Debug, Clone, Copy, Default)]
struct TallyRow {
    nanos: u64,
    bursts: u32,
}

#[derive(Debug, Clone, Default)]
pub(super) struct PortTally {
    rows: Vec<TallyRow>,
    /// By row, and then by port.
    packets: Vec<u32>,
    /// By port.
    bytes: Vec<u64>,
}

/// Takes a port, its packets and bytes, and their latency.
type Flush<'a> = &'a mut dyn FnMut(usize, (u64, u64), u64);

impl PortTally {
    /// The packets and the bytes of each port, to which a burst of this latency is to be added.
    #[inline]
    pub fn row(&mut self, ports: usize, nanos: u64, flush: Flush) -> (&mut [u32], &mut [u64]) {
        if self.bytes.len() != ports {
            self.flush(flush);
            *self = Self {
                rows: vec![TallyRow::default(); ROWS],
                packets: vec![0; ROWS * ports],
                bytes: vec![0; ports],
            };
        }
        let dropped_bits = (u64::BITS - nanos.leading_zeros()).saturating_sub(SIGNIFICANT_BITS);
        let row = (dropped_bits as usize * OCTAVE + (nanos >> dropped_bits) as usize) % ROWS;
        let nanos = nanos >> dropped_bits << dropped_bits;
        if self.rows[row].nanos != nanos || self.rows[row].bursts == MOST_BURSTS {
            self.flush_row(row, flush);
            self.rows[row].nanos = nanos;
        }
        self.rows[row].bursts += 1;
        (&mut self.packets[row * ports..][..ports], &mut self.bytes)
    }

    fn flush_row(&mut self, row: usize, flush: Flush) {
        if std::mem::take(&mut self.rows[row].bursts) == 0 {
            return;
        }
        let packets = &mut self.packets[row * self.bytes.len()..];
        for (port, (packets, bytes)) in packets.iter_mut().zip(&mut self.bytes).enumerate() {
            if *packets > 0 {
                let counts = (std::mem::take(packets).into(), std::mem::take(bytes));
                flush(port, counts, self.rows[row].nanos);
            }
        }
    }

    /// Hands on all that has been counted.
    pub fn flush(&mut self, flush: Flush) {
        (0..self.rows.len()).for_each(|row| self.flush_row(row, flush));
    }
}

#[cfg(test)]
mod tests {
    use super::super::latencies::Latencies;
    use super::*;

    #[test]
    fn the_histograms_come_out_as_if_each_packet_had_been_recorded() {
        let mut random = fastrand::Rng::with_seed(1);
        let fresh = || vec![(Latencies::with_digits(2).unwrap(), 0); 5];
        let mut tally = PortTally::default();
        let mut direct = fresh();
        let mut flushed = fresh();
        let mut flush = |port: usize, (packets, bytes), nanos| {
            flushed[port].0.record(nanos, packets);
            flushed[port].1 += bytes;
        };
        for burst in 0..5000 {
            let ports = 3 + burst / 2000;
            let nanos = random.u64(..1 << 20) >> random.u32(..16);
            let port = random.usize(..ports);
            let len = random.u64(60..1500);
            let (packets, bytes) = tally.row(ports, nanos, &mut flush);
            packets[port] += 1;
            bytes[port] += len;
            direct[port].0.record(nanos, 1);
            direct[port].1 += len;
        }
        tally.flush(&mut flush);
        for (direct, flushed) in direct.iter().zip(&flushed) {
            assert!(direct.0.histogram == flushed.0.histogram && direct.1 == flushed.1);
        }
    }
}
