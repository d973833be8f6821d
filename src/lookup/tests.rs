//! Every engine, driver and vector path against the reference, and the reference against a scan.

use std::sync::Arc;

use fastrand::Rng;

use super::{
    BpflOptions, BuildOptions, Engine, Fib, Lookups, MISS, Method, PolpOptions, Probe, Resolver,
    Split, edge_keys,
};
use crate::addr::{Address, Family, IpPrefix, Key, Keys, Prefix};
use crate::cpu::{LANES, Simd, allowed_cores};
use crate::files::Input;
use crate::pipeline::{Layout, Mode, Stages};
use crate::rib::{HopId, ReadOptions, Routes, SeededHops, Update, read_updates};
use crate::synth::{self, random_address_in};
use crate::testing::{real_data, routes};

/// The edges of each prefix, and a random address inside.
fn probes(prefixes: impl IntoIterator<Item = Prefix>) -> Keys {
    let (prefixes, mut random): (Vec<_>, _) = (prefixes.into_iter().collect(), Rng::with_seed(0));
    let mut keys = edge_keys(prefixes.clone());
    let all = prefixes.into_iter().chain(Family::ALL.map(Prefix::everything));
    all.for_each(|prefix| keys.push(&random_address_in(&prefix, &mut random)));
    keys
}

fn prefixes(routes: &Routes) -> impl Iterator<Item = Prefix> {
    routes.iter().map(|route| route.0)
}

fn answers(fib: &Arc<Fib>, keys: &Keys, layout: &Layout, burst: usize) -> Vec<u32> {
    let mut all = Vec::new();
    let mut resolver = Resolver::start(fib.clone(), layout, burst, allowed_cores()[0]).unwrap();
    resolver.resolve(keys, |hops| all.extend(hops)).unwrap();
    all
}

fn inline(fib: &Arc<Fib>, keys: &Keys) -> Vec<u32> {
    answers(fib, keys, &Layout::default(), 300)
}

fn reference(routes: &Routes, keys: &Keys) -> Vec<u32> {
    inline(&Arc::new(Fib::new(routes, Engine::Reference).unwrap()), keys)
}

fn address_at(keys: &Keys, n: usize) -> Address {
    let ipv4 = keys.ipv4.iter().map(|key| key.to_address());
    let ipv6 = keys.ipv6.iter().map(|key| key.to_address());
    ipv4.chain(ipv6).chain(keys.newip.iter().map(|key| key.to_address())).nth(n).unwrap()
}

fn assert_same(found: &[u32], expected: &[u32], keys: &Keys, what: &dyn std::fmt::Debug) {
    assert_eq!(found.len(), keys.len());
    if let Some(n) = found.iter().zip(expected).position(|(a, b)| a != b) {
        panic!("{what:?}: {} gave {}, not {}", address_at(keys, n), found[n], expected[n]);
    }
}

fn engines() -> impl Iterator<Item = Engine> {
    Engine::all().iter().copied().filter(|&engine| engine != Engine::Reference)
}

fn check_everything(routes: &Routes) {
    let keys = probes(prefixes(routes));
    let expected = reference(routes, &keys);
    let lockstep =
        |stage_cores: &[usize]| Layout { mode: Mode::Lockstep, stage_cores: stage_cores.to_vec() };
    let two_threads = lockstep(&[allowed_cores()[0], *allowed_cores().last().unwrap()]);
    let smallest_burst = if keys.len() < 20_000 { 1 } else { 61 };
    for engine in engines() {
        // The CAMs have no vector code of their own.
        for simd in Simd::available().into_iter().take(if engine == Engine::Cam { 1 } else { 3 }) {
            let options = BuildOptions { simd, ..engine.into() };
            let fib = Arc::new(Fib::build(routes, &options).unwrap());
            for (layout, burst) in
                [(&Layout::default(), 300), (&lockstep(&[]), smallest_burst), (&two_threads, 1024)]
            {
                assert_same(
                    &answers(&fib, &keys, layout, burst),
                    &expected,
                    &keys,
                    &(&options, layout),
                );
            }
        }
    }
}

/// Prefixes of every length that nest and touch, many at the very ends of the address space.
fn awkward_prefix(random: &mut Rng) -> Prefix {
    let mut bits =
        [0, u128::MAX, 0x2001_0db8_a5a5_5a5a << 64 | 0x0123_4567_89ab_cdef][random.usize(..3)];
    let family = Family::ALL[random.usize(..3)];
    let width = if family == Family::Ipv4 { 32 } else { 128 };
    for _ in 0..random.u32(..4) {
        bits ^= 1 << (127 - random.u32(..width));
    }
    let length = random.u32(..=width);
    match family {
        Family::Ipv4 => u32::to_prefix(IpPrefix::new((bits >> 96) as u32, length)),
        Family::Ipv6 => u128::to_prefix(IpPrefix::new(bits, length)),
        Family::NewIp => {
            const SEGMENTS: [&str; 6] = ["0", "0", "1", "221", "65536", "72057594037927936"];
            let mut segments: Vec<&str> =
                (0..random.usize(..7)).map(|_| SEGMENTS[random.usize(..6)]).collect();
            match random.u32(..40) {
                0 => segments = vec!["0xfe00000000000005"],
                1 => segments = vec!["7"; 64],
                2..12 if !segments.is_empty() => {}
                _ => segments.push("*"),
            }
            format!("newip:{}", segments.join(".")).parse().unwrap()
        }
    }
}

/// Mostly a few next hops, so that neighbours merge, and some on each side of 16 bits.
fn awkward_hop(random: &mut Rng) -> HopId {
    HopId::from_word([1, 2, 3, 1, 2, 65_534, 65_535, 65_536, 1_000_000][random.usize(..9)]).unwrap()
}

fn awkward_table(size: usize, random: &mut Rng) -> Routes {
    let mut routes = Routes::new();
    for _ in 0..size {
        routes.set(awkward_prefix(random), awkward_hop(random));
    }
    routes
}

#[test]
fn the_reference_equals_a_scan_of_the_routes_as_text() {
    // Segments for New IP, bits for IP: a route covers an address whose units start with its own.
    fn units(address: &str) -> Vec<String> {
        match address.parse().unwrap() {
            Address::Ipv4(a) => format!("{:032b}", a.to_bits()).chars().map(String::from).collect(),
            Address::Ipv6(a) => {
                format!("{:0128b}", a.to_bits()).chars().map(String::from).collect()
            }
            Address::NewIp(a) => a.to_string().split('.').map(String::from).collect(),
        }
    }
    let routes = awkward_table(400, &mut Rng::with_seed(1));
    let listed = routes.iter().map(|(prefix, hop)| {
        let text = prefix.to_string();
        let (stem, star) = match (text.split_once('/'), text.strip_suffix(".*")) {
            (Some((address, length)), _) => {
                (units(address)[..length.parse().unwrap()].to_vec(), None)
            }
            _ if text == "*" => (Vec::new(), Some(true)),
            (_, Some(stem)) => (units(&format!("newip:{stem}")), Some(true)),
            (_, None) => (units(&text), Some(false)),
        };
        (prefix.family(), stem, star, hop.word())
    });
    let listed: Vec<_> = listed.collect();
    let keys = probes(prefixes(&routes));
    let scanned = (0..keys.len()).map(|n| {
        let address = address_at(&keys, n);
        let own = units(&address.to_string());
        let covering = listed.iter().filter(|(family, stem, star, _)| {
            let size_fits = star.is_none_or(|star| star == (own.len() > stem.len()));
            *family == address.family() && own.starts_with(stem) && size_fits
        });
        covering.max_by_key(|route| route.1.len()).map_or(MISS, |route| route.3)
    });
    assert_same(&reference(&routes, &keys), &scanned.collect::<Vec<_>>(), &keys, &"reference");
}

#[test]
fn a_new_ip_star_stands_for_at_least_one_segment() {
    let routes = routes("157.643.* a\n157.643.72.* b\n157.643.9 c\n* d\n0xfe00000000000005 e\n5 f");
    for engine in Engine::all() {
        let fib = Fib::new(&routes, *engine).unwrap();
        let found = [
            "157.643.72",
            "157.643.72.0",
            "157.643",
            "157.643.9",
            "157.643.9.0",
            "0xfe00000000000005",
            "5",
            "0xff01",
        ]
        .map(|text| {
            routes.next_hop(fib.lookup(&text.parse().unwrap()).unwrap()).unwrap().to_string()
        });
        assert_eq!(found.concat(), "abdcaefd", "{engine}");
    }
}

#[test]
fn every_engine_equals_the_reference_on_awkward_tables() {
    let names: Vec<&str> = Simd::available().into_iter().map(Simd::name).collect();
    for missing in ["avx2", "avx512"].into_iter().filter(|name| !names.contains(name)) {
        // Past the test harness's capture, so that it shows in a passing run.
        std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("not run on this CPU: {missing}\n").as_bytes(),
        )
        .unwrap();
    }
    check_everything(&Routes::new());
    check_everything(&routes("0.0.0.0/0 a\n::/0 b\n* c"));
    check_everything(&routes(
        "0.0.0.0/32 a\n255.255.255.255/32 b\n::/128 c\nffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff/128 d",
    ));
    for (seed, size) in (0..).zip([3, 10, 30, 100, 1000, 6000]) {
        check_everything(&awkward_table(size, &mut Rng::with_seed(seed)));
    }
}

#[test]
fn every_engine_equals_the_reference_at_each_burst_size_up_to_two_vectors_and_one() {
    let routes = awkward_table(300, &mut Rng::with_seed(6));
    let keys = probes(prefixes(&routes));
    let expected = reference(&routes, &keys);
    for engine in engines() {
        for simd in Simd::available() {
            let options = BuildOptions { simd, ..engine.into() };
            let fib = Arc::new(Fib::build(&routes, &options).unwrap());
            for burst in 2..=2 * LANES + 1 {
                let found = answers(&fib, &keys, &Layout::default(), burst);
                assert_same(&found, &expected, &keys, &(&options, burst));
            }
        }
    }
}

#[test]
fn the_states_of_a_key_show_nothing_of_the_key_before() {
    let routes = routes("10.0.0.0/8 a\n20.1.2.128/25 b");
    for engine in engines() {
        let fib = Fib::new(&routes, engine).unwrap();
        let states_of_last = |keys: &[u32]| {
            let mut slot = Lookups { probe: Probe::States, ..Lookups::default() };
            for &key in keys {
                slot.ipv4.keys = vec![key];
                fib.run_all(&mut slot);
            }
            let states = &slot.readings()[0].states;
            assert_eq!(states.len(), fib.ipv4.depth());
            format!("{states:?}")
        };
        let (before, key) = (0x1401_0281, 0x0a00_0001);
        assert_eq!(states_of_last(&[before, key]), states_of_last(&[key]), "{engine}");
    }
}

#[test]
fn every_engine_equals_the_reference_with_100_000_next_hops() {
    let routes = synth::table(&Family::ALL, 105_000, SeededHops { count: 16_000_000 }, 7).unwrap();
    assert!(routes.hops_in_use().count() >= 100_000);
    check_everything(&routes);
}

fn check_structure(fib: &Fib) {
    fib.ipv4.check();
    fib.ipv6.check();
    fib.newip.check();
}

/// Every engine, and the hardware designs with their parameters at the extremes.
fn variants() -> Vec<BuildOptions> {
    let bpfl = [(1, Some(3), None, 0), (5, None, Some(2), 3), (12, Some(1), None, 9000)].map(
        |(depth, trees, tree_depth, threshold)| {
            let bpfl = BpflOptions {
                subtree_depth: Some(depth),
                trees,
                tree_depth,
                threshold: Some(threshold),
            };
            BuildOptions { bpfl, ..Engine::Bpfl.into() }
        },
    );
    let polp = [(2, 1, Some(127)), (7, 3, None), (13, 2, Some(120))].map(
        |(selector_bits, pipelines, stages)| BuildOptions {
            polp: PolpOptions { selector_bits, pipelines, stages },
            ..Engine::Polp.into()
        },
    );
    let cam = [(Method::None, 1, 1), (Method::Liu, 32, 4), (Method::Paper, 3, 7)].map(
        |(method, stages, tcam1_width)| BuildOptions {
            cam: super::CamOptions {
                method,
                split: Split::Equal(stages),
                tcam1_width,
                hash_bits: 1,
            },
            ..Engine::Cam.into()
        },
    );
    engines().map(Into::into).chain(bpfl).chain(polp).chain(cam).collect()
}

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
    for some in updates.chunks(stride) {
        some.iter().for_each(|update| routes.apply(update));
        let expected = reference(&routes, &keys);
        for fib in &mut fibs {
            some.iter().for_each(|update| Arc::get_mut(fib).unwrap().apply(update).unwrap());
            assert_same(&inline(fib, &keys), &expected, &keys, &(fib.options(), some.last()));
            check_structure(fib);
        }
    }
    fibs
}

fn defaults() -> Vec<BuildOptions> {
    engines().map(Into::into).collect()
}

fn distinct_prefixes(updates: &[Update]) -> std::collections::BTreeSet<Prefix> {
    updates.iter().map(|update| update.prefix.clone()).collect()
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
    let announce =
        || (1..).zip(nested.clone()).map(|(n, prefix)| Update { prefix, hop: HopId::from_word(n) });
    let outermost_first = announce().chain(withdrawals(nested.clone()));
    let updates: Vec<_> = outermost_first
        .chain(announce())
        .chain(withdrawals(nested.iter().rev().cloned()))
        .collect();
    check_updates(&defaults(), Routes::new(), &updates, 1);
}

#[test]
fn a_table_can_be_grown_from_nothing_and_emptied_again() {
    let full = synth::table(&Family::ALL, 24_000, SeededHops::default(), 3).unwrap();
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
        let (bits, hop) = (0xc612_0000 | random.u32(..1 << 16), HopId::from_word(random.u32(..4)));
        match random.bool() {
            true => Update { prefix: u32::to_prefix(IpPrefix::new(bits, length)), hop },
            false => Update {
                prefix: u128::to_prefix(IpPrefix::new(u128::from(bits) << 70, length + 26)),
                hop,
            },
        }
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
    let announce =
        (1..).zip(all.clone()).map(|(n, prefix)| Update { prefix, hop: HopId::from_word(n) });
    let updates: Vec<_> = announce.chain(withdrawals(all[6..].to_vec())).collect();
    let cams: Vec<_> =
        variants().into_iter().filter(|options| options.engine == Engine::Cam).collect();
    for (count, widths) in [(all.len(), [7, 3, 6]), (updates.len(), [3, 2, 2])] {
        for fib in check_updates(&cams, Routes::new(), &updates[..count], 1) {
            let cost = fib.newip.cam_cost(&[]).unwrap().unwrap().newip.unwrap();
            assert_eq!(cost.label_widths[..3], widths);
            // Each head is in some route, but not with this tail; or it is in none.
            for head in 0..300 {
                assert_eq!(
                    fib.lookup(&format!("{head}.{largest}.{}.1", head + 1).parse().unwrap())
                        .is_some(),
                    (100..100 + if count == all.len() { 40 } else { 2 }).contains(&head)
                );
            }
        }
    }
}

#[test]
fn the_default_subtree_depth_takes_the_least_on_chip_memory() {
    let routes =
        synth::table(&[Family::Ipv4, Family::Ipv6], 20_000, SeededHops::default(), 2).unwrap();
    let bits = |subtree_depth| {
        let bpfl = BpflOptions { subtree_depth, ..BpflOptions::default() };
        let fib = Fib::build(&routes, &BuildOptions { bpfl, ..Engine::Bpfl.into() }).unwrap();
        [fib.ipv4.fpga_cost(5), fib.ipv6.fpga_cost(5)].map(|cost| cost.unwrap().on_chip_bits)
    };
    let all: Vec<_> = (1..=12).map(|depth| bits(Some(depth))).collect();
    assert_eq!(bits(None), [0, 1].map(|family| all.iter().map(|bits| bits[family]).min().unwrap()));
}

#[test]
fn an_explanation_ends_in_the_answer() {
    let routes = awkward_table(300, &mut Rng::with_seed(4));
    let keys = probes(prefixes(&routes));
    for options in variants().into_iter().chain([Engine::Reference.into()]) {
        let fib = Fib::build(&routes, &options).unwrap();
        for address in (0..keys.len()).step_by(7).map(|n| address_at(&keys, n)) {
            let hop = routes.longest_match(&address).map(|route| route.1);
            assert_eq!(fib.lookup(&address), hop);
            let expected = hop.map_or("empty".into(), |hop| format!("next hop #{}", hop.word()));
            assert_eq!(fib.explain(&address).pop().unwrap().entry, expected, "{options:?}");
        }
    }
}

#[test]
#[ignore = "needs FIBLINE_TEST_DATA"]
fn every_engine_equals_the_reference_on_real_tables() {
    for (file, counts) in [
        ("ris-as3333-20260511-v4", [1_042_325, 0, 0]),
        ("ris-as3333-20260511-v6", [0, 246_175, 0]),
        ("bart-prefixes", [901_899, 160_147, 0]),
    ] {
        let mut routes = Routes::load(real_data(&format!("tables/{file}.txt.gz"))).unwrap();
        assert_eq!(Family::ALL.map(|family| routes.count(family)), counts);
        // With few next hops, a wrong route would often give the right answer.
        for (n, prefix) in (0..).zip(prefixes(&routes).collect::<Vec<_>>()) {
            routes.set(prefix, HopId::from_word(n % 60_000 + 1).unwrap());
        }
        check_everything(&routes);
    }
}

#[test]
#[ignore = "needs FIBLINE_TEST_DATA"]
fn every_engine_equals_the_reference_after_a_real_day_of_updates() {
    for (family, count, left) in [("v4", 1_393_421, 1_043_392), ("v6", 1_238_235, 246_309)] {
        let file =
            |suffix| real_data(&format!("tables/ris-as3333-20260511-{family}{suffix}.txt.gz"));
        let mut routes = Routes::load(file("")).unwrap();
        let (input, options) = (
            Input::open(&file("-updates")).unwrap(),
            ReadOptions { hops: 256, ..ReadOptions::default() },
        );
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
        synth::table(&[Family::NewIp], 1_000_000, SeededHops { count: 60_000 }, 1).unwrap();
    // One of the eight first segments goes and comes back, which crosses a label width both ways.
    let under_7: Vec<_> =
        routes.iter().filter(|route| route.0.to_string().starts_with("7.")).collect();
    let mut updates: Vec<_> = withdrawals(under_7.iter().map(|route| route.0.clone())).collect();
    updates.extend(
        under_7.iter().map(|(prefix, hop)| Update { prefix: prefix.clone(), hop: Some(*hop) }),
    );
    let fibs = check_updates(&[Engine::Cam.into()], routes, &updates, under_7.len());
    assert!(fibs[0].newip.writes() > 1_800_000, "every row was written again, twice");
}
