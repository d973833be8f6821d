//! The peers that are Rust crates, and the limit that memory sets.

use std::hint::black_box;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use fibline::{Address, Engine, Fib, Routes};
use pnet_packet::ipv4::{MutableIpv4Packet, checksum};

const BURST: usize = 256;

/// Keys a second in the fastest of three passes.
fn rate(keys: usize, mut pass: impl FnMut()) -> f64 {
    let timed = (0..3).map(|_| {
        let begun = Instant::now();
        pass();
        keys as f64 / begun.elapsed().as_secs_f64()
    });
    timed.fold(0.0, f64::max)
}

/// Prints a line for each round: our batched and single rates, poptrie's and prefix-trie's.
macro_rules! race {
    ($name:ident, $address:ty, $variant:ident, $batch:ident) => {
        fn $name(table: &str, keys: &str, rounds: usize) {
            let text = std::fs::read_to_string(table).unwrap();
            let listed = text.lines().map(|line| {
                let words: Vec<_> = line.split(['/', ' ']).collect();
                let first = words[0].parse::<$address>().unwrap().to_bits();
                ((first, words[1].parse::<u8>().unwrap()), words[2].parse::<u16>().unwrap())
            });
            let poptrie: poptrie::Poptrie<_, _> = listed.clone().collect();
            let tree: prefix_trie::PrefixMap<_, _> = listed.collect();
            let routes = Routes::load(table).unwrap();
            let fib = Fib::new(&routes, Engine::Native).unwrap();
            let keys: Vec<$address> = keys.lines().map(|key| key.parse().unwrap()).collect();

            let single = |key: &$address| fib.lookup(&Address::$variant(*key));
            let popped = |key: &$address| poptrie.lookup(key.to_bits()).copied();
            let walked = |key: &$address| {
                tree.get_lpm(&(key.to_bits(), <$address>::BITS as u8)).map(|found| *found.1)
            };
            let mut answers = vec![None; keys.len()];
            fib.$batch(&keys, &mut answers);
            for (key, &answer) in keys.iter().zip(&answers) {
                let hop =
                    answer.map(|hop| routes.next_hop(hop).unwrap().to_string().parse().unwrap());
                assert!(single(key) == answer && popped(key) == hop && walked(key) == hop, "{key}");
            }
            for _ in 0..rounds {
                let rates = [
                    rate(keys.len(), || fib.$batch(&keys, black_box(&mut answers))),
                    rate(keys.len(), || keys.iter().for_each(|key| _ = black_box(single(key)))),
                    rate(keys.len(), || keys.iter().for_each(|key| _ = black_box(popped(key)))),
                    rate(keys.len(), || keys.iter().for_each(|key| _ = black_box(walked(key)))),
                ];
                println!("{rates:?}");
            }
        }
    };
}
race!(race_ipv4, Ipv4Addr, Ipv4, lookup_ipv4);
race!(race_ipv6, Ipv6Addr, Ipv6, lookup_ipv6);

/// Random reads a second in a table on huge pages, each prefetched a burst ahead.
fn limit(bytes: usize) -> f64 {
    let mut table = memmap2::MmapMut::map_anon(bytes).unwrap();
    table.advise(memmap2::Advice::HugePage).unwrap();
    table.fill(1);
    let places: Vec<_> = (0..1 << 21).map(|_| fastrand::u32(..bytes as u32)).collect();
    rate(places.len() - BURST, || {
        let reads = places.iter().zip(&places[BURST..]).map(|(&now, &later)| {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: a prefetch never faults.
            unsafe {
                let line = table.as_ptr().wrapping_add(later as usize);
                std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(line.cast());
            }
            u32::from(table[now as usize])
        });
        black_box(reads.sum::<u32>());
    })
}

/// The plain way to forward: a system call each way for each packet, and no lookup.
fn forward_with_pnet(from: &str, to: &str) {
    let [(_, mut receiver), (mut sender, _)] = [from, to].map(|name| {
        let interface = pnet_datalink::interfaces().into_iter().find(|one| one.name == name);
        match pnet_datalink::channel(&interface.unwrap(), Default::default()).unwrap() {
            pnet_datalink::Channel::Ethernet(sender, receiver) => (sender, receiver),
            _ => unreachable!(),
        }
    });
    while let Ok(frame) = receiver.next() {
        sender.build_and_send(1, frame.len(), &mut |copy| {
            copy.copy_from_slice(frame);
            if let Some(mut packet) = MutableIpv4Packet::new(&mut copy[14..]) {
                packet.set_ttl(packet.get_ttl().saturating_sub(1));
                packet.set_checksum(checksum(&packet.to_immutable()));
            }
        });
    }
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["crates", table, keys, rounds] => {
            let keys = std::fs::read_to_string(keys).unwrap();
            let race = if keys.contains(':') { race_ipv6 } else { race_ipv4 };
            race(table, &keys, rounds.parse().unwrap());
        }
        ["limit", bytes] => println!("{}", limit(bytes.parse().unwrap())),
        ["pnet", from, to] => forward_with_pnet(from, to),
        _ => panic!("usage: peers crates ROUTES KEYS ROUNDS | limit BYTES | pnet FROM TO"),
    }
}
