//! Capture files: pcap and pcapng, in and out.

mod folder;
mod link;
mod pcap;
mod pcapng;
mod reader;
mod writer;

pub(crate) use reader::{CaptureReader, Packet};
pub(crate) use writer::CaptureWriter;

/// The longest packet that Wireshark and tcpdump accept in a file, and so the longest here.
const MAX_PACKET_BYTES: usize = 262_144;
