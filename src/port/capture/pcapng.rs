//! The pcapng container. Byte order and interfaces start anew with each section.
//!
//! Blocks are read in place. The `pcap-file` crate, which writes them, would allocate for each
//! packet's options and refuse a whole file for one name that is not UTF-8.

use super::arrivals::ArrivalPorts;
use super::link::LinkType;
use super::record::{Container, Record, check_version, word};
use crate::error::{Result, fail};
use crate::port::frame::PortId;

const SECTION_HEADER: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
pub(super) const ENHANCED_PACKET: u32 = 6;
const EPB_FLAGS: u16 = 2;
const IF_NAME: u16 = 2;
const IF_TSRESOL: u16 = 9;
const IF_FCSLEN: u16 = 13;
const IF_TSOFFSET: u16 = 14;
/// A packet block with more than this beside its packet is not believed.
const MAX_OPTION_BYTES: u32 = 8192;
const MAX_INTERFACES: usize = 1 << 24;

struct InterfaceDescription {
    link: LinkType,
    port: PortId,
    snap_len: u32,
    check_sequence: u32,
    ticks_per_second: u128,
    offset_seconds: i64,
}

/// The 16-bit field at `offset`, in a word that is there whole.
fn half(bytes: &[u8], offset: usize, big_endian: bool) -> u16 {
    let whole = word(bytes, offset & !3, big_endian);
    (if big_endian == offset.is_multiple_of(4) { whole >> 16 } else { whole }) as u16
}

/// The value of the option with this code.
fn option(mut options: &[u8], code: u16, big_endian: bool) -> Option<&[u8]> {
    loop {
        let [option_code, len] = [0, 2].map(|offset| half(options, offset, big_endian));
        let value = options.get(4..4 + usize::from(len)).filter(|_| option_code != 0)?;
        if option_code == code {
            return Some(value);
        }
        options = options.get(4 + value.len().next_multiple_of(4)..)?;
    }
}

impl InterfaceDescription {
    /// `body` lies between the block's two length fields. `port_named` gives the id for its name.
    fn new(
        body: &[u8],
        big_endian: bool,
        port_named: impl FnOnce(Option<&[u8]>) -> PortId,
    ) -> Result<Self> {
        let Some(options) = body.get(8..) else { fail!("an interface description is damaged") };
        let first_byte = |code| option(options, code, big_endian)?.first().copied();
        let (base, exponent) = match first_byte(IF_TSRESOL).unwrap_or(6) {
            binary @ 0x80.. => (2u128, binary - 0x80),
            decimal => (10, decimal),
        };
        let offset = option(options, IF_TSOFFSET, big_endian).and_then(<[u8]>::first_chunk);
        let decode = if big_endian { i64::from_be_bytes } else { i64::from_le_bytes };
        Ok(Self {
            link: LinkType::from_type(half(body, 0, big_endian)),
            port: port_named(option(options, IF_NAME, big_endian)),
            snap_len: word(body, 4, big_endian),
            // Writers differ on whether it counts bits or bytes.
            check_sequence: match first_byte(IF_FCSLEN).unwrap_or(0) {
                bits @ 8.. => u32::from(bits / 8),
                bytes => bytes.into(),
            },
            ticks_per_second: base.saturating_pow(exponent.into()),
            offset_seconds: offset.map_or(0, |&bytes| decode(bytes)),
        })
    }

    #[inline]
    fn nanoseconds(&self, ticks: u64) -> u64 {
        let nanos = match self.ticks_per_second {
            1_000_000 => ticks.saturating_mul(1000),
            1_000_000_000 => ticks,
            rate => u64::try_from(u128::from(ticks) * 1_000_000_000 / rate).unwrap_or(u64::MAX),
        };
        nanos.saturating_add_signed(self.offset_seconds.saturating_mul(1_000_000_000))
    }
}

pub(super) struct PcapNg {
    ports: ArrivalPorts,
    big_endian: bool,
    interfaces: Vec<InterfaceDescription>,
}

impl PcapNg {
    pub fn new(ports: ArrivalPorts) -> Self {
        Self { ports, big_endian: false, interfaces: Vec::new() }
    }

    pub fn starts(bytes: &[u8]) -> bool {
        bytes.starts_with(&SECTION_HEADER)
    }

    #[inline(always)]
    fn order_of(&self, block: &[u8]) -> Result<bool> {
        match (Self::starts(block), &block[8..12]) {
            (false, _) => Ok(self.big_endian),
            (true, [0x1a, 0x2b, 0x3c, 0x4d]) => Ok(true),
            (true, [0x4d, 0x3c, 0x2b, 0x1a]) => Ok(false),
            (true, _) => fail!("the section header has no byte-order mark"),
        }
    }

    #[inline(always)]
    fn packet<'a>(
        &self,
        interface: u32,
        ticks: u64,
        wire_len: u32,
        bytes: Option<&'a [u8]>,
    ) -> Result<Record<'a>> {
        let Some(described) = self.interfaces.get(interface as usize) else {
            fail!("a packet is on interface {interface}, which the section does not describe");
        };
        let Some(bytes) = bytes else {
            fail!("a packet is longer than its block");
        };
        Ok(Record {
            link: described.link,
            port: described.port,
            time: described.nanoseconds(ticks),
            check_sequence: described.check_sequence,
            wire_len,
            bytes,
        })
    }
}

impl Container for PcapNg {
    fn head_size(&self) -> usize {
        12
    }

    #[inline(always)]
    fn record_size(&self, head: &[u8]) -> Result<usize> {
        let size = word(head, 4, self.order_of(head)?) as usize;
        if size < self.head_size() || !size.is_multiple_of(4) {
            fail!("a block has the impossible length {size}");
        }
        Ok(size)
    }

    fn is_plausible(&self, start: &[u8]) -> bool {
        let [kind, size, wire] = [0, 4, 24].map(|offset| word(start, offset, self.big_endian));
        kind != ENHANCED_PACKET || start.len() < 28 || size <= wire.saturating_add(MAX_OPTION_BYTES)
    }

    #[inline(always)]
    fn parse<'a>(&mut self, block: &'a [u8]) -> Result<Option<Record<'a>>> {
        self.big_endian = self.order_of(block)?;
        if Self::starts(block) {
            check_version(block, 12, self.big_endian, 1)?;
        }
        let word = |offset| word(block, offset, self.big_endian);
        if word(block.len() - 4) != word(4) {
            fail!("the lengths at the two ends of a block differ");
        }
        let ticks = u64::from(word(12)) << 32 | u64::from(word(16));
        let data =
            |offset: usize, len: u32| block[..block.len() - 4].get(offset..)?.get(..len as usize);
        match word(0) {
            kind @ (ENHANCED_PACKET | OBSOLETE_PACKET) => {
                let interface = match kind {
                    ENHANCED_PACKET => word(8),
                    _ => half(block, 8, self.big_endian).into(),
                };
                let mut record = self.packet(interface, ticks, word(24), data(28, word(20)))?;
                let options =
                    block.get(28 + record.bytes.len().next_multiple_of(4)..block.len() - 4);
                let options = options.filter(|options| !options.is_empty());
                let flags = options.and_then(|options| option(options, EPB_FLAGS, self.big_endian));
                let flags = flags.map_or(0, |flags| super::record::word(flags, 0, self.big_endian));
                // Bits 5 to 8 count the bytes of check sequence, and override the interface's.
                if let bytes @ 1.. = flags >> 5 & 0xf {
                    record.check_sequence = bytes;
                }
                Ok(Some(record))
            }
            SIMPLE_PACKET => {
                let snap_len =
                    self.interfaces.first().map(|first| first.snap_len).filter(|&len| len > 0);
                self.packet(0, 0, word(8), data(12, word(8).min(snap_len.unwrap_or(u32::MAX))))
                    .map(Some)
            }
            INTERFACE if self.interfaces.len() == MAX_INTERFACES => {
                fail!("the section is past the limit of {MAX_INTERFACES} interfaces")
            }
            INTERFACE => {
                let index = self.interfaces.len();
                let body = &block[8..block.len() - 4];
                let interface = InterfaceDescription::new(body, self.big_endian, |name| {
                    self.ports.id(index, name)
                })?;
                self.interfaces.push(interface);
                Ok(None)
            }
            _ if Self::starts(block) => {
                self.interfaces.clear();
                Ok(None)
            }
            _ => Ok(None),
        }
    }
}
