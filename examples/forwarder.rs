//! Forwards a pcap file through a route file, and counts what became of the packets.
//!
//! `cargo run --example forwarder -- pcap/mixed.routes pcap/mixed.pcap`

use std::collections::BTreeMap;
use std::error::Error;
use std::fs::File;

use fibline::{Engine, Forwarder, Outcome, Routes};
use pcap_file::pcap::PcapReader;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [routes, capture] = &arguments[..] else {
        return Err("usage: forwarder ROUTES CAPTURE.pcap".into());
    };
    let mut forwarder = Forwarder::new(&Routes::load(routes)?, Engine::Native)?;

    let mut reader = PcapReader::new(File::open(capture)?)?;
    let mut frames = Vec::new();
    while let Some(packet) = reader.next_packet() {
        frames.push(packet?.data().to_vec());
    }

    let mut counts = BTreeMap::<String, usize>::new();
    forwarder.forward(&frames, |outcome| {
        let fate = match outcome {
            Outcome::Forwarded { port, .. } => format!("sent by {}", port.escape_debug()),
            Outcome::Dropped(reason) => format!("dropped: {reason}"),
            _ => "kept".to_owned(),
        };
        *counts.entry(fate).or_default() += 1;
    });
    for (fate, packets) in counts {
        println!("{packets:6} {fate}");
    }
    Ok(())
}
