//! The classic pcap container: either byte order, micro- or nanoseconds, and its modified form.

use super::link::LinkType;
use super::record::{Container, Record, check_packet_size, check_version, word};
use crate::error::{Result, fail};
use crate::port::frame::PortId;

const MAGIC: u32 = 0xa1b2_c3d4;
const NANOSECOND_MAGIC: u32 = 0xa1b2_3c4d;
/// Of some old Linux builds of tcpdump, whose records have eight more bytes.
const MODIFIED_MAGIC: u32 = 0xa1b2_cd34;

pub(super) struct Pcap {
    big_endian: bool,
    head_size: usize,
    nanos_per_tick: u64,
    check_sequence: u32,
    link: LinkType,
    port: PortId,
}

impl Pcap {
    pub const HEADER: usize = 24;

    pub fn new(start: &[u8], port: PortId) -> Result<Self> {
        let big_endian = start.first() == Some(&0xa1);
        let magic = word(start, 0, big_endian);
        if ![MAGIC, NANOSECOND_MAGIC, MODIFIED_MAGIC].contains(&magic) {
            fail!("this is not a pcap or pcapng capture");
        }
        if start.len() < Self::HEADER {
            fail!("the pcap header is cut short");
        }
        check_version(start, 4, big_endian, 2)?;
        let link_field = word(start, 20, big_endian);
        let link = LinkType::from_type(link_field as u16);
        if let LinkType::Unknown(link_type) = link {
            fail!("{}", LinkType::unsupported(link_type));
        }
        Ok(Self {
            port,
            big_endian,
            head_size: if magic == MODIFIED_MAGIC { 24 } else { 16 },
            nanos_per_tick: if magic == NANOSECOND_MAGIC { 1 } else { 1000 },
            // The top of the link type field: a count of 16-bit words, and a bit that makes it valid.
            check_sequence: (link_field >> 28) * 2 * (link_field >> 26 & 1),
            link,
        })
    }
}

impl Container for Pcap {
    #[inline(always)]
    fn head_size(&self) -> usize {
        self.head_size
    }

    #[inline(always)]
    fn record_size(&self, head: &[u8]) -> Result<usize> {
        let size = word(head, 8, self.big_endian) as usize;
        check_packet_size(size)?;
        Ok(self.head_size + size)
    }

    fn is_plausible(&self, start: &[u8]) -> bool {
        let [captured, wire] = [8, 12].map(|offset| word(start, offset, self.big_endian));
        captured <= wire
    }

    #[inline(always)]
    fn parse<'a>(&mut self, record: &'a [u8]) -> Result<Option<Record<'a>>> {
        let [seconds, ticks, wire_len] =
            [0, 4, 12].map(|offset| word(record, offset, self.big_endian));
        Ok(Some(Record {
            link: self.link,
            port: self.port,
            time: u64::from(seconds) * 1_000_000_000 + u64::from(ticks) * self.nanos_per_tick,
            wire_len,
            check_sequence: self.check_sequence,
            bytes: &record[self.head_size..],
        }))
    }
}
