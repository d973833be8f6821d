//! Maps a million addresses to the AS number and country of their network. It needs no feature.
//!
//! `cargo run --release --no-default-features --example origins [PREFIXES]`, where the file has an
//! IPv4 prefix at the start of each line. Without one, a million are made up. The origins always are.

use std::error::Error;
use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use fibline::{Prefix, PrefixMap};

const ADDRESSES: usize = 1_000_000;
const BATCH: usize = 256;

#[derive(Debug)]
struct Origin {
    as_number: u32,
    country: &'static str,
}

fn prefixes(random: &mut fastrand::Rng) -> Result<Vec<Prefix>, Box<dyn Error>> {
    let Some(path) = std::env::args().nth(1) else {
        let made_up = |_| Prefix::new(Ipv4Addr::from(random.u32(..)).into(), random.u8(20..=24));
        return Ok((0..1_000_000).map(made_up).collect::<Result<_, _>>()?);
    };
    let text = std::fs::read_to_string(path)?;
    let words = text.lines().filter_map(|line| line.split_whitespace().next());
    Ok(words.filter(|word| !word.starts_with('#')).map(str::parse).collect::<Result<_, _>>()?)
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut random = fastrand::Rng::with_seed(1);
    let prefixes = prefixes(&mut random)?;
    let with_origin = |prefix: &Prefix| {
        let country = ["BR", "DE", "IN", "JP", "KE", "US"][random.usize(..6)];
        (prefix.clone(), Origin { as_number: random.u32(1..80_000), country })
    };
    let origins: PrefixMap<Origin> = prefixes.iter().map(with_origin).collect();

    let mut addresses = Vec::new();
    while addresses.len() < ADDRESSES {
        let prefix = random.choice(&prefixes).ok_or("there are no prefixes")?;
        let Some(IpAddr::V4(first)) = prefix.address() else { Err("a prefix is not IPv4")? };
        let host = random.u32(..).unbounded_shr(prefix.length());
        addresses.push(Ipv4Addr::from(first.to_bits() | host));
    }
    if let Some((prefix, Origin { as_number, country })) = origins.longest_match(addresses[0]) {
        println!("{} is in {prefix}: AS{as_number}, {country}", addresses[0]);
    }

    // A lookup gives a reference. Reading the origin behind it is the program's own cache miss.
    let mut matches = [None; BATCH];
    let mut fastest = Duration::MAX;
    let begun = Instant::now();
    while begun.elapsed() < Duration::from_secs(1) {
        let pass = Instant::now();
        for batch in addresses.chunks(BATCH) {
            origins.lookup_ipv4(batch, &mut matches);
            black_box(&matches);
        }
        fastest = fastest.min(pass.elapsed());
    }
    let rate = ADDRESSES as f64 / fastest.as_secs_f64();
    println!("{} prefixes; lookups a second in the fastest pass: {rate:.0}", origins.len());
    Ok(())
}
