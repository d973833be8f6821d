//! Destinations for lookups and traffic.

use fastrand::Rng;

use super::tables::{push_newip_segment, random_ip_in};
use crate::addr::{Address, AnyPrefix, Family, IpPrefix, Key, NewIpAddress, NewIpPrefix, Prefix};
use crate::error::{Result, fail};
use crate::hash::mix;
use crate::rib::Routes;

/// How many destinations skewed traffic ranks, unless told.
const SKEWED_DESTINATIONS: u64 = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Pattern {
    /// Any address, each as likely as another (for IPv6, within 2000::/3)
    Uniform,
    /// A random address in a random prefix of the table
    Routed,
    /// Routed addresses, a few of them very common (Zipf's law)
    Skewed,
}

pub(crate) fn random_address_in(prefix: &Prefix, random: &mut Rng) -> Address {
    match &prefix.0 {
        AnyPrefix::Ipv4(prefix) => random_ip_in(*prefix, random).to_address(),
        AnyPrefix::Ipv6(prefix) => random_ip_in(*prefix, random).to_address(),
        AnyPrefix::NewIp(prefix) => {
            let more = if prefix.body().is_empty() { 9 } else { 2 };
            Address::NewIp(extend(prefix, random.u32(1..=more), random))
        }
    }
}

/// Adds segments to a prefix, as far as the limits allow.
fn extend(prefix: &NewIpPrefix, more: u32, random: &mut Rng) -> NewIpAddress {
    let mut body = prefix.body().to_vec();
    let mut address = prefix.stem();
    let more = if prefix.is_exact() { 0 } else { more as usize };
    for position in (prefix.segments().count()..).take(more) {
        push_newip_segment(&mut body, position, random);
        address = NewIpAddress::from_body(&body).or(address);
    }
    address.unwrap_or(NewIpAddress::ZERO)
}

/// An endless stream of addresses.
pub(crate) struct KeyMaker {
    prefixes: Vec<Prefix>,
    skewed: bool,
    destinations: Option<u64>,
    seed: u64,
    random: Rng,
}

impl KeyMaker {
    /// Draws from `families`, or if none is given, from those of the table. `destinations` bounds
    /// the number of distinct addresses.
    pub fn new(
        routes: &Routes,
        families: &[Family],
        pattern: Pattern,
        destinations: Option<u64>,
        seed: u64,
    ) -> Result<Self> {
        let wanted = |family: Family| match families {
            [] => routes.is_empty() || routes.count(family) > 0,
            _ => families.contains(&family),
        };
        let whole = |family| match family {
            Family::Ipv6 => u128::to_prefix(IpPrefix::new(1 << 125, 3)),
            _ => Prefix::everything(family),
        };
        let mut prefixes: Vec<Prefix> = match pattern {
            Pattern::Uniform => Family::ALL.map(whole).into(),
            Pattern::Routed | Pattern::Skewed => routes.iter().map(|(prefix, _)| prefix).collect(),
        };
        prefixes.retain(|prefix| wanted(prefix.family()));
        if prefixes.is_empty() {
            fail!(
                "routed and skewed addresses are drawn from --routes, which has no route in the families asked for"
            );
        }
        let skewed = pattern == Pattern::Skewed;
        let destinations = destinations.or(skewed.then_some(SKEWED_DESTINATIONS));
        Ok(Self { prefixes, skewed, destinations, seed, random: Rng::with_seed(seed) })
    }
}

impl Iterator for KeyMaker {
    type Item = Address;

    fn next(&mut self) -> Option<Address> {
        let rank = match self.destinations {
            // A rank whose logarithm is uniform comes with a chance of about 1 / rank.
            Some(count) if self.skewed => {
                ((count as f64 + 1.0).powf(self.random.f64()) as u64).min(count)
            }
            Some(count) => self.random.u64(..count),
            None => self.random.u64(..),
        };
        // A rank always gives the same address, so none has to be stored.
        let mut random = Rng::with_seed(mix(mix(self.seed) ^ rank));
        let prefix = &self.prefixes[random.u64(..self.prefixes.len() as u64) as usize];
        Some(random_address_in(prefix, &mut random))
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;
    use crate::testing::routes;

    #[test]
    fn skewed_keys_repeat_and_routed_ones_do_not() {
        let table = routes("2001:db8::/32 a");
        let commonest = |pattern, destinations| {
            let keys = KeyMaker::new(&table, &[], pattern, destinations, 1).unwrap();
            let counts = keys.take(20_000).counts();
            assert!(counts.keys().all(|key| key.to_string().starts_with("2001:db8:")));
            (counts.len(), counts.into_values().max().unwrap())
        };
        assert_eq!(commonest(Pattern::Routed, None), (20_000, 1));
        assert!(matches!(commonest(Pattern::Routed, Some(100)), (100, _)));
        assert!(matches!(commonest(Pattern::Skewed, None), (_, 800..1200)));
    }
}
