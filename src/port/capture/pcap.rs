//! The classic pcap container: either byte order, micro- or nanoseconds, and its modified form.

use pcap_parser::{
    PcapHeader, parse_pcap_frame, parse_pcap_frame_be, parse_pcap_frame_modified, parse_pcap_header,
};

use super::link::Link;
use super::reader::{Container, Record, check_packet_size, word};
use crate::error::{Result, fail};

pub(super) struct Pcap {
    header: PcapHeader,
    link: Link,
}

impl Pcap {
    pub const HEADER: usize = 24;

    pub fn new(start: &[u8]) -> Result<Self> {
        let header = match parse_pcap_header(start) {
            Ok((_, header)) => header,
            Err(error) if error.is_incomplete() && start.len() >= 4 => {
                fail!("the pcap header is cut short")
            }
            Err(_) => fail!("this is not a pcap or pcapng capture"),
        };
        let link = Link::from_type(header.network.0 as u16)?;
        Ok(Self { header, link })
    }
}

impl Container for Pcap {
    fn head_size(&self) -> usize {
        if self.header.is_modified_format() { 24 } else { 16 }
    }

    fn record_size(&self, head: &[u8]) -> Result<usize> {
        let size = word(head, 8, self.header.is_bigendian()) as usize;
        check_packet_size(size)?;
        Ok(self.head_size() + size)
    }

    fn is_plausible(&self, start: &[u8]) -> bool {
        let [captured, wire] =
            [8, 12].map(|offset| word(start, offset, self.header.is_bigendian()));
        captured <= wire
    }

    fn parse<'a>(&mut self, record: &'a [u8]) -> Result<Option<Record<'a>>> {
        let parsed = match (self.header.is_modified_format(), self.header.is_bigendian()) {
            (true, _) => parse_pcap_frame_modified(record),
            (false, true) => parse_pcap_frame_be(record),
            (false, false) => parse_pcap_frame(record),
        };
        let Ok((_, packet)) = parsed else {
            fail!("the packet record is damaged");
        };
        let link_field = self.header.network.0 as u32;
        let unit = if self.header.is_nanosecond_precision() { 1 } else { 1000 };
        Ok(Some(Record {
            link: self.link,
            time: u64::from(packet.ts_sec) * 1_000_000_000 + u64::from(packet.ts_usec) * unit,
            wire_len: packet.origlen,
            // The top of the link type field: a count of 16-bit words, and a bit that makes it valid.
            check_sequence: (link_field >> 28) * 2 * (link_field >> 26 & 1),
            bytes: packet.data,
        }))
    }
}
