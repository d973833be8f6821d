//! Every engine against the reference while its routes change.

use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::files::Input;
use crate::rib::{ReadOptions, Update, read_updates};

/// Applies `updates` to each table, and checks it after each `stride` of them.
fn check_updates(
    variants: &[BuildOptions],
    mut routes: Routes,
    updates: &[Update],
    stride: usize,
) -> Vec<Arc<Fib>> {
    let keys = probes(prefixes(&routes).chain(distinct_prefixes(updates)));
    let mut fibs: Vec<_> =
        variants.iter().map(|options| Arc::new(Fib::build(&routes, options).unwrap())).collect();
    for chunk in updates.chunks(stride) {
        chunk.iter().for_each(|update| routes.apply(update));
        let expected = reference(&routes, &keys);
        for fib in &mut fibs {
            chunk.iter().for_each(|update| Arc::get_mut(fib).unwrap().apply(update).unwrap());
            assert_same(&inline(fib, &keys), &expected, &keys, &(fib.options(), chunk.last()));
            Family::ALL
                .into_iter()
                .for_each(|family| with_table!(fib, family, |table| table.check()));
        }
    }
    fibs
}

proptest::proptest! {
    #![proptest_config(Config { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    /// A failure shrinks to the few updates that cause it. Each number seeds an awkward prefix.
    #[test]
    fn any_sequence_of_updates_leaves_every_engine_equal_to_the_reference(
        steps in proptest::collection::vec((0..48u64, 0..4u32), 1..48),
    ) {
        let update = |(seed, hop)| Update { prefix: awkward_prefix(&mut Rng::with_seed(seed)), hop: HopId::from_word(hop) };
        let updates: Vec<Update> = steps.into_iter().map(update).collect();
        check_updates(&defaults(), Routes::new(), &updates, 4);
    }
}

fn updated_design(routes: &Routes, options: &BuildOptions, updates: &[Update]) -> HardwareFib {
    let mut design = HardwareFib::build(routes, options).unwrap();
    updates.iter().for_each(|update| design.apply(update).unwrap());
    design
}

fn defaults() -> Vec<BuildOptions> {
    engines().map(Into::into).collect()
}

fn distinct_prefixes(updates: &[Update]) -> std::collections::BTreeSet<Prefix> {
    updates.iter().map(|update| update.prefix.clone()).collect()
}

/// Each prefix gets a next hop of its own.
fn announcements(prefixes: &[Prefix]) -> impl Iterator<Item = Update> {
    (1..).zip(prefixes.to_vec()).map(|(n, prefix)| Update { prefix, hop: HopId::from_word(n) })
}

fn withdrawals(prefixes: impl IntoIterator<Item = Prefix>) -> impl Iterator<Item = Update> {
    prefixes.into_iter().map(|prefix| Update { prefix, hop: None })
}

#[test]
fn updates_leave_every_engine_equal_to_the_reference() {
    for (seed, (size, stride)) in (0..).zip([(20, 1), (60, 1), (60, 1), (3000, 500)]) {
        let random = &mut Rng::with_seed(seed);
        let start = awkward_table(size / 2, random);
        let mut pool: Vec<Prefix> =
            prefixes(&start).chain((0..size / 2).map(|_| awkward_prefix(random))).collect();
        let mut updates: Vec<Update> = (0..3 * size)
            .map(|_| Update {
                prefix: pool[random.usize(..pool.len())].clone(),
                hop: (random.u32(..3) > 0).then(|| awkward_hop(random)),
            })
            .collect();
        random.shuffle(&mut pool);
        updates.extend(withdrawals(pool));
        updates.extend_from_within(..size);
        check_updates(&variants(), start, &updates, stride);
    }
}

#[test]
fn every_length_on_one_address_can_be_removed_in_either_order() {
    let ipv4 = (0..=32).map(|length| u32::to_prefix(IpPrefix::new(0xc612_3456, length)));
    let ipv6 = (0..=128).map(|length| u128::to_prefix(IpPrefix::new(u128::MAX / 7, length)));
    let nested: Vec<Prefix> = ipv4.chain(ipv6).collect();
    let mut updates: Vec<_> = announcements(&nested).chain(withdrawals(nested.clone())).collect();
    updates.extend(announcements(&nested).chain(withdrawals(nested.iter().rev().cloned())));
    check_updates(&defaults(), Routes::new(), &updates, 1);
}

#[test]
fn a_table_can_be_grown_from_nothing_and_emptied_again() {
    let full = generate::table(&Family::ALL, 24_000, SeededHops::default(), 3).unwrap();
    let mut updates: Vec<_> =
        full.iter().map(|(prefix, hop)| Update { prefix, hop: Some(hop) }).collect();
    updates.extend(withdrawals(prefixes(&full)));
    Rng::with_seed(3).shuffle(&mut updates[full.len()..]);
    for fib in check_updates(&defaults(), Routes::new(), &updates, 12_000) {
        let empty = Fib::build(&Routes::new(), fib.options()).unwrap();
        // The New IP hash table of `native` keeps its size.
        let families = [1, 1, usize::from(fib.options().engine != Engine::Native)];
        assert_eq!(fib.bytes(families), empty.bytes(families), "{fib:?}");
    }
}

#[test]
fn dense_tables_with_few_next_hops_stay_right_under_every_variant() {
    let random = &mut Rng::with_seed(9);
    let mut route = || {
        let length = random.u32(17..=24).max(random.u32(17..=24));
        let bits = 0xc612_0000 | random.u32(..1 << 16);
        let hop = HopId::from_word(random.u32(..4));
        let prefix = match random.bool() {
            true => u32::to_prefix(IpPrefix::new(bits, length)),
            false => u128::to_prefix(IpPrefix::new(u128::from(bits) << 70, length + 26)),
        };
        Update { prefix, hop }
    };
    let mut start = Routes::new();
    (0..600).for_each(|_| start.apply(&route()));
    check_updates(&variants(), start, &(0..1500).map(|_| route()).collect::<Vec<_>>(), 25);
}

#[test]
fn labels_grow_and_shrink_and_no_hash_collision_misroutes() {
    let largest = ruint::aliases::U256::MAX;
    let long = |head: usize| format!("{head}.{}.{}.*", head % 3, ["7"; 61].join("."));
    let texts =
        (0..40).flat_map(|n| [format!("{n}.{largest}.{n}.*"), long(n), format!("{}.*", n + 100)]);
    let all: Vec<Prefix> = texts.map(|text| text.parse().unwrap()).collect();
    let updates: Vec<_> = announcements(&all).chain(withdrawals(all[6..].to_vec())).collect();
    let cams: Vec<_> =
        variants().into_iter().filter(|options| options.engine == Engine::Cam).collect();
    for (count, widths) in [(all.len(), [7, 3, 6]), (updates.len(), [3, 2, 2])] {
        for fib in check_updates(&cams, Routes::new(), &updates[..count], 1) {
            let design = updated_design(&Routes::new(), fib.options(), &updates[..count]).newip;
            let cost = design.cost(&design.circuit(Room::default()), &[]).unwrap();
            let DesignCost::Cam(cost) = cost else { panic!("not a CAM") };
            assert_eq!(cost.newip.unwrap().label_widths[..3], widths);
            // Each head is in some route, but not with this tail; or it is in none.
            for head in 0..300 {
                let address = format!("{head}.{largest}.{}.1", head + 1).parse().unwrap();
                let routed = 100..100 + if count == all.len() { 40 } else { 2 };
                assert_eq!(fib.lookup(&address).is_some(), routed.contains(&head));
            }
        }
    }
}

#[test]
#[ignore = "needs FIBLINE_TEST_DATA"]
fn every_engine_equals_the_reference_after_a_real_day_of_updates() {
    for (family, count, left) in [("v4", 1_393_421, 1_043_392), ("v6", 1_238_235, 246_309)] {
        let file =
            |suffix| real_data(&format!("tables/ris-as3333-20260511-{family}{suffix}.txt.gz"));
        let mut routes = Routes::load(file("")).unwrap();
        let input = Input::open(&file("-updates")).unwrap();
        let options = ReadOptions { hops: Some(256), ..ReadOptions::default() };
        let updates = read_updates(input, &mut routes, &options, &mut Vec::new()).unwrap();
        let fibs = check_updates(&defaults(), routes.clone(), &updates, count);
        updates.iter().for_each(|update| routes.apply(update));
        for fib in fibs {
            let fresh = Fib::build(&routes, fib.options()).unwrap().bytes(routes.counts());
            assert!(fib.bytes(routes.counts()) < fresh + fresh / 2, "{fib:?}");
        }
        assert_eq!((updates.len(), routes.len()), (count, left));
    }
}

#[test]
#[ignore = "takes a minute"]
fn cam_equals_the_reference_on_a_million_new_ip_prefixes() {
    let routes =
        generate::table(&[Family::NewIp], 1_000_000, SeededHops { count: 60_000 }, 1).unwrap();
    // One of the eight first segments goes and comes back, which crosses a label width both ways.
    let under_7 = routes.iter().filter(|(prefix, _)| prefix.to_string().starts_with("7."));
    let under_7: Vec<_> = under_7.map(|(prefix, hop)| Update { prefix, hop: Some(hop) }).collect();
    let mut updates: Vec<_> = withdrawals(under_7.iter().map(|back| back.prefix.clone())).collect();
    updates.extend_from_slice(&under_7);
    let design = updated_design(&routes, &Engine::Cam.into(), &updates);
    check_updates(&[Engine::Cam.into()], routes, &updates, under_7.len());
    assert!(design.newip.writes() > 1_800_000, "every row was written again, twice");
}

#[test]
fn data_centre_hosts_and_a_flapping_default_route_are_followed() {
    let random = &mut Rng::with_seed(1);
    let host = |n: u64| {
        Prefix::of_ip(std::net::Ipv6Addr::from(1 << 125 | u128::from(n) << 20).into(), 128)
    };
    // Hosts in order fill one balanced tree after another, and random ones fill all alike.
    let hosts: Vec<Prefix> =
        (0..6000).chain((0..6000).map(|_| random.u64(..1 << 24))).map(host).collect();
    let mut updates = Vec::new();
    for (n, prefix) in hosts.iter().enumerate() {
        updates.push(Update { prefix: prefix.clone(), hop: Some(awkward_hop(random)) });
        if n % 1700 == 0 {
            let hop = (n % 3400 == 0).then(|| awkward_hop(random));
            updates.push(Update { prefix: "::/0".parse().unwrap(), hop });
        }
    }
    updates.extend(withdrawals(hosts.into_iter().step_by(2)));
    let mut few_trees = BuildOptions::from(Engine::Bpfl);
    few_trees.bpfl.trees = Some(8);
    let variants = [Engine::Native.into(), Engine::Polp.into(), Engine::Bpfl.into(), few_trees];
    check_updates(&variants, Routes::new(), &updates, 3000);
}
