//! Times lookups and updates on one core.

use std::hint::black_box;
use std::time::{Duration, Instant};

use super::{Fib, MISS, Resolver};
use crate::addr::Keys;
use crate::error::Result;
use crate::rib::Update;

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

/// The result, and the seconds that it took.
pub(crate) fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let begun = Instant::now();
    (work(), begun.elapsed().as_secs_f64())
}

/// Applies updates in order until they or the time run out. Returns how many, and how many a
/// second. `tick` gets the number so far.
pub(crate) fn time_updates(
    fib: &mut Fib,
    updates: &[Update],
    limit: Option<Duration>,
    mut tick: impl FnMut(u64),
) -> Result<(usize, f64)> {
    let (begun, mut done) = (Instant::now(), 0);
    for some in
        updates.chunks(1024).take_while(|_| limit.is_none_or(|limit| begun.elapsed() < limit))
    {
        some.iter().try_for_each(|update| fib.apply(update))?;
        done += some.len();
        tick(done as u64);
    }
    Ok((done, done as f64 / begun.elapsed().as_secs_f64().max(1e-9)))
}
