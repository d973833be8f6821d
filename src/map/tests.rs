//! The map beside a search of all its entries.

use std::net::IpAddr;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

/// Few addresses of each family, so that prefixes nest and repeat.
fn prefix() -> impl Strategy<Value = Prefix> {
    let ipv4 = (any::<u32>(), 0..=32u8).prop_map(|(bits, length)| {
        Prefix::of_ip(Ipv4Addr::from(bits & 0x8010_2181).into(), length)
    });
    let ipv6 = (any::<u128>(), prop_oneof![20..=52u8, 0..=128u8]).prop_map(|(bits, length)| {
        Prefix::of_ip(Ipv6Addr::from(bits & (0x0100_0101_8181_0001 << 64 | 1)).into(), length)
    });
    let newip = "([12]\\.){0,3}[12*]".prop_map(|text| format!("newip:{text}").parse().unwrap());
    prop_oneof![ipv4, ipv6, newip]
}

fn inside(prefix: &Prefix) -> Vec<Address> {
    match prefix.ip_range() {
        Some((first, last)) => vec![first.into(), last.into()],
        None => vec![prefix.to_string().replace('*', "300").parse().unwrap()],
    }
}

fn in_a_batch(map: &PrefixMap<u8>, address: Address) -> Option<&u8> {
    let mut answers = [None; 35];
    match address {
        Address::Ipv4(address) => map.lookup_ipv4(&[address; 35], &mut answers),
        Address::Ipv6(address) => map.lookup_ipv6(&[address; 35], &mut answers),
        Address::NewIp(address) => map.lookup_newip(&[address; 35], &mut answers),
    }
    assert!(answers.iter().all(|answer| *answer == answers[0]));
    answers[0]
}

proptest! {
    #![proptest_config(Config { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_sequence_of_changes_answers_as_a_search_does(
        first in prop::collection::vec((prefix(), any::<u8>()), 0..20),
        changes in prop::collection::vec((prefix(), any::<Option<u8>>()), 0..60),
    ) {
        let mut map: PrefixMap<u8> = first.iter().cloned().collect();
        let mut model: BTreeMap<Prefix, u8> = first.into_iter().collect();
        let keys: Vec<Address> = model.keys().chain(changes.iter().map(|(prefix, _)| prefix)).flat_map(inside).collect();
        for (prefix, value) in changes {
            match value {
                Some(value) => prop_assert_eq!(map.insert(prefix.clone(), value), model.insert(prefix, value)),
                None => prop_assert_eq!(map.remove(&prefix), model.remove(&prefix)),
            }
        }
        prop_assert!(map.iter().eq(&model));
        for key in keys {
            let expected = key.covering().find_map(|prefix| model.get_key_value(&prefix));
            prop_assert_eq!(map.longest_match(key), expected);
            prop_assert_eq!(in_a_batch(&map, key), expected.map(|(_, value)| value));
        }
    }
}

fn numbered(count: u32) -> PrefixMap<u32> {
    (0..count).map(|n| (Prefix::of_ip(Ipv4Addr::from(n << 12).into(), 20), n)).collect()
}

#[test]
fn lookups_allocate_nothing_even_past_65536_values() {
    let map = numbered(70_000);
    let addresses: Vec<Ipv4Addr> = (0..70_000).map(|n| Ipv4Addr::from(n << 12 | 7)).collect();
    let mut answers = vec![None; addresses.len()];
    let newip = "1.2".parse::<NewIpAddress>().unwrap();
    let allocations = allocation_counter::measure(|| {
        map.lookup_ipv4(&addresses, &mut answers);
        map.lookup_ipv6(&[Ipv6Addr::LOCALHOST; 300], &mut [None; 300]);
        map.lookup_newip(&[newip; 20], &mut [None; 20]);
        assert!(map.lookup(newip).or(map.lookup(Ipv6Addr::LOCALHOST)).is_none());
        assert_eq!(map.lookup(addresses[69_999]), Some(&69_999));
    });
    assert_eq!(allocations.count_total, 0);
    assert!(answers.into_iter().flatten().copied().eq(0..70_000));
}

#[test]
fn a_reader_sees_each_publication_whole() {
    let mut writer = MapWriter::new(PrefixMap::<u32>::new());
    let reader = writer.reader();
    let prefixes = numbered(8).prefixes;
    let watcher = std::thread::spawn(move || {
        let mut latest = None;
        while latest != Some(199) {
            let map = reader.read();
            let seen =
                (0..8).map(|n| map.lookup(Ipv4Addr::from(n << 12)).copied()).collect::<Vec<_>>();
            assert!(seen.iter().all(|value| *value == seen[0]) && seen[0] >= latest, "{seen:?}");
            latest = seen[0];
        }
    });
    for round in 0..200 {
        for prefix in &prefixes {
            writer.remove(prefix);
            writer.insert(prefix.clone(), round);
        }
        writer.publish();
    }
    watcher.join().unwrap();
}

#[test]
fn prefixes_are_made_from_numbers_and_ipnets() {
    let address: IpAddr = [198, 18, 7, 9].into();
    let prefix = Prefix::new(address, 16).unwrap();
    assert_eq!((prefix.address(), prefix.length()), (Some([198, 18, 0, 0].into()), 16));
    assert!(Prefix::new(address, 33).is_err());
    let network: ipnet::IpNet = "198.18.0.0/16".parse().unwrap();
    assert_eq!((Prefix::from(network), ipnet::IpNet::try_from(&prefix)), (prefix, Ok(network)));
    assert!(ipnet::IpNet::try_from(&"1.*".parse::<Prefix>().unwrap()).is_err());
}
