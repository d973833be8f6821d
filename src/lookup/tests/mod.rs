//! Every engine, driver and vector path against the reference, and the reference against a scan.

mod updates;

use std::io::Write as _;
use std::sync::Arc;

use fastrand::Rng;

use super::*;
use crate::addr::{Address, Family, Keys, Prefix};
use crate::cpu::{LANES, Simd, allowed_cores};
use crate::generate::{self, random_address_in};
use crate::pipeline::{Layout, Mode, Stages};
use crate::rib::{Routes, SeededHops};
use crate::testing::{real_data, routes};

/// The edges of each prefix, and a random address inside.
fn probes(prefixes: impl IntoIterator<Item = Prefix>) -> Keys {
    let prefixes: Vec<_> = prefixes.into_iter().collect();
    let mut random = Rng::with_seed(0);
    let mut keys = edge_keys(prefixes.clone());
    let all = prefixes.into_iter().chain(Family::ALL.map(Prefix::everything));
    all.for_each(|prefix| keys.push(&random_address_in(&prefix, &mut random)));
    keys
}

fn prefixes(routes: &Routes) -> impl Iterator<Item = Prefix> {
    routes.iter().map(|(prefix, _)| prefix)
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

/// Every engine on each of its vector paths, built one at a time.
fn builds(routes: &Routes) -> impl Iterator<Item = Arc<Fib>> {
    let options = engines().flat_map(|engine| {
        // The CAMs have no vector code of their own.
        let paths = Simd::available().into_iter().take(if engine == Engine::Cam { 1 } else { 3 });
        paths.map(move |simd| BuildOptions { simd, ..engine.into() })
    });
    options.map(|options| Arc::new(Fib::build(routes, &options).unwrap()))
}

fn check_everything(routes: &Routes) {
    let keys = probes(prefixes(routes));
    let expected = reference(routes, &keys);
    let lockstep =
        |stage_cores: &[usize]| Layout { mode: Mode::Lockstep, stage_cores: stage_cores.to_vec() };
    let two_threads = lockstep(&[allowed_cores()[0], *allowed_cores().last().unwrap()]);
    let smallest_burst = if keys.len() < 20_000 { 1 } else { 61 };
    for fib in builds(routes) {
        for (layout, burst) in
            [(&Layout::default(), 300), (&lockstep(&[]), smallest_burst), (&two_threads, 1024)]
        {
            let found = answers(&fib, &keys, layout, burst);
            assert_same(&found, &expected, &keys, &(fib.options(), layout));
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
        let bits = match address.parse().unwrap() {
            Address::Ipv4(a) => format!("{:032b}", a.to_bits()),
            Address::Ipv6(a) => format!("{:0128b}", a.to_bits()),
            Address::NewIp(a) => return a.to_string().split('.').map(String::from).collect(),
        };
        bits.chars().map(String::from).collect()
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
        let address_units = units(&address.to_string());
        let covering = listed.iter().filter(|(family, stem, star, _)| {
            let size_fits = star.is_none_or(|star| star == (address_units.len() > stem.len()));
            *family == address.family() && address_units.starts_with(stem) && size_fits
        });
        covering.max_by_key(|(_, stem, ..)| stem.len()).map_or(MISS, |&(.., hop)| hop)
    });
    assert_same(&reference(&routes, &keys), &scanned.collect::<Vec<_>>(), &keys, &"reference");
}

#[test]
fn a_new_ip_star_stands_for_at_least_one_segment() {
    let routes = routes("157.643.* a\n157.643.72.* b\n157.643.9 c\n* d\n0xfe00000000000005 e\n5 f");
    for engine in Engine::all() {
        let fib = Fib::new(&routes, *engine).unwrap();
        let addresses =
            "157.643.72 157.643.72.0 157.643 157.643.9 157.643.9.0 0xfe00000000000005 5 0xff01";
        let hops = addresses.split(' ').map(|text| fib.lookup(&text.parse().unwrap()).unwrap());
        let names: String = hops.map(|hop| routes.next_hop(hop).unwrap().to_string()).collect();
        assert_eq!(names, "abdcaefd", "{engine}");
    }
}

#[test]
fn every_engine_equals_the_reference_on_awkward_tables() {
    let names: Vec<&str> = Simd::available().into_iter().map(Simd::name).collect();
    for missing in ["avx2", "avx512"].into_iter().filter(|name| !names.contains(name)) {
        // Past the test harness's capture, so that it shows in a passing run.
        writeln!(std::io::stderr(), "not run on this CPU: {missing}").unwrap();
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
    for fib in builds(&routes) {
        for burst in 2..=2 * LANES + 1 {
            let found = answers(&fib, &keys, &Layout::default(), burst);
            assert_same(&found, &expected, &keys, &(fib.options(), burst));
        }
    }
}

#[test]
fn the_states_of_a_key_show_nothing_of_the_key_before() {
    let routes = routes("10.0.0.0/8 a\n20.1.2.128/25 b");
    for engine in engines() {
        let fib = Fib::new(&routes, engine).unwrap();
        let states_of_last = |keys: &[u32]| {
            let mut slot = Lookups::default();
            slot.probe = Probe::States;
            for &key in keys {
                slot.ipv4.keys = vec![key];
                fib.run_all(&mut slot);
            }
            let states = &slot.readings()[0].states;
            assert_eq!(states.len(), fib.ipv4.depth());
            format!("{states:?}")
        };
        let before = 0x1401_0281;
        let key = 0x0a00_0001;
        assert_eq!(states_of_last(&[before, key]), states_of_last(&[key]), "{engine}");
    }
}

#[test]
fn every_engine_equals_the_reference_with_100_000_next_hops() {
    let routes =
        generate::table(&Family::ALL, 105_000, SeededHops { count: 16_000_000 }, 7).unwrap();
    assert!(routes.hops_in_use().count() >= 100_000);
    check_everything(&routes);
}

/// Every engine, and the hardware designs with their parameters at the extremes.
fn variants() -> Vec<BuildOptions> {
    let bpfl = |depth, trees, tree_depth, threshold| {
        let (subtree_depth, threshold) = (Some(depth), Some(threshold));
        let bpfl = BpflOptions { subtree_depth, trees, tree_depth, threshold };
        BuildOptions { bpfl, ..Engine::Bpfl.into() }
    };
    let polp = |selector_bits, pipelines, stages| BuildOptions {
        polp: PolpOptions { selector_bits, pipelines, stages },
        ..Engine::Polp.into()
    };
    let cam = |method, stages, tcam1_width| {
        let cam = CamOptions { method, split: Split::Equal(stages), tcam1_width, hash_bits: 1 };
        BuildOptions { cam, ..Engine::Cam.into() }
    };
    let bpfl =
        [bpfl(1, Some(3), None, 0), bpfl(5, None, Some(2), 3), bpfl(12, Some(1), None, 9000)];
    let polp = [polp(2, 1, Some(127)), polp(7, 3, None), polp(13, 2, Some(120))];
    let cam = [cam(Method::None, 1, 1), cam(Method::Liu, 32, 4), cam(Method::Paper, 3, 7)];
    engines().map(Into::into).chain(bpfl).chain(polp).chain(cam).collect()
}

#[test]
fn the_default_subtree_depth_takes_nearly_the_fewest_blocks() {
    let routes =
        generate::table(&[Family::Ipv4, Family::Ipv6], 20_000, SeededHops::default(), 2).unwrap();
    let blocks = |subtree_depth| {
        let bpfl = BpflOptions { subtree_depth, ..BpflOptions::default() };
        let fib =
            HardwareFib::build(&routes, &BuildOptions { bpfl, ..Engine::Bpfl.into() }).unwrap();
        let circuits = [fib.ipv4.circuit(Room::default()), fib.ipv6.circuit(Room::default())];
        circuits.map(|circuit| {
            let memories = circuit.memories.into_iter();
            let rams = memories.filter(|memory| memory.storage == Storage::Blocks);
            rams.map(|ram| blocks_for((ram.words, ram.word_bits), KIBIT_18)).sum::<u64>()
        })
    };
    let all: Vec<_> = (1..=12).map(|depth| blocks(Some(depth))).collect();
    for (family, chosen) in blocks(None).into_iter().enumerate() {
        let fewest = all.iter().map(|blocks| blocks[family]).min().unwrap();
        assert!(2 * chosen <= 3 * fewest && chosen <= all[11][family], "{chosen} among {all:?}");
    }
}

#[test]
fn an_explanation_ends_in_the_answer() {
    let routes = awkward_table(300, &mut Rng::with_seed(4));
    let keys = probes(prefixes(&routes));
    for options in variants().into_iter().chain([Engine::Reference.into()]) {
        let fib = Fib::build(&routes, &options).unwrap();
        for address in (0..keys.len()).step_by(7).map(|n| address_at(&keys, n)) {
            let hop = routes.longest_match(&address).map(|(_, hop)| hop);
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
