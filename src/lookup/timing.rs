//! Times lookups on one core.

use std::hint::black_box;
use std::time::{Duration, Instant};

use super::{MISS, Resolver};
use crate::addr::Keys;
use crate::error::Result;

/// A short list of keys is cycled until a sample is long enough to time.
const SHORTEST_SAMPLE: Duration = Duration::from_millis(2);

pub(crate) struct LookupTiming {
    /// In one pass over the keys.
    pub misses: usize,
    /// Lookups a second in the median sample, and in the fastest.
    pub median: f64,
    pub best: f64,
}

/// One pass to warm up, then whole passes for `duration`. `tick` gets the time spent so far.
pub(crate) fn time_lookups(
    resolver: &mut Resolver,
    keys: &Keys,
    duration: Duration,
    mut tick: impl FnMut(Duration),
) -> Result<LookupTiming> {
    let mut misses = 0;
    resolver.resolve(keys, |hops| misses += hops.iter().filter(|&&hop| hop == MISS).count())?;
    let (begun, mut rates) = (Instant::now(), Vec::new());
    while rates.is_empty() || begun.elapsed() < duration {
        let (sample, mut passes) = (Instant::now(), 0);
        while passes == 0 || sample.elapsed() < SHORTEST_SAMPLE {
            resolver.resolve(keys, |hops| _ = black_box(hops))?;
            passes += 1;
        }
        rates.push((passes * keys.len()) as f64 / sample.elapsed().as_secs_f64());
        tick(begun.elapsed());
    }
    rates.sort_by(f64::total_cmp);
    Ok(LookupTiming { misses, median: rates[rates.len() / 2], best: rates[rates.len() - 1] })
}
