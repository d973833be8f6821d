//! The pcapng container. Byte order and interfaces start anew with each section.

use pcap_parser::{Block, InterfaceDescriptionBlock, OptionCode, parse_block_be, parse_block_le};

use super::link::Link;
use super::reader::{Container, Record, word};
use crate::error::{Result, fail};

const SECTION_HEADER: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;
const FCS_LENGTH: OptionCode = OptionCode(13);
/// A packet block with more than this beside its packet is not believed.
const MAX_OPTION_BYTES: u32 = 8192;
const MAX_INTERFACES: usize = 1 << 24;

struct Interface {
    link_type: u16,
    snap_len: u32,
    check_sequence: u32,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Interface {
    fn new(block: &InterfaceDescriptionBlock, big_endian: bool) -> Self {
        let (base, exponent) = match block.if_tsresol {
            binary @ 0x80.. => (2u128, binary - 0x80),
            decimal => (10, decimal),
        };
        let option = |code| block.options.iter().find(|option| option.code == code);
        let offset = option(OptionCode::IfTsoffset);
        let offset =
            offset.and_then(|option| option.value.first_chunk()).copied().unwrap_or_default();
        Self {
            link_type: block.linktype.0 as u16,
            snap_len: block.snaplen,
            // Writers differ on whether it counts bits or bytes.
            check_sequence: match option(FCS_LENGTH).and_then(|option| option.value.first()) {
                Some(&bits @ 8..) => u32::from(bits / 8),
                bytes => bytes.copied().unwrap_or(0).into(),
            },
            ticks_per_second: base.saturating_pow(exponent.into()),
            offset_seconds: if big_endian {
                i64::from_be_bytes(offset)
            } else {
                i64::from_le_bytes(offset)
            },
        }
    }

    fn nanoseconds(&self, ticks: u64) -> u64 {
        let nanos = match self.ticks_per_second {
            1_000_000 => ticks.saturating_mul(1000),
            1_000_000_000 => ticks,
            rate => u64::try_from(u128::from(ticks) * 1_000_000_000 / rate).unwrap_or(u64::MAX),
        };
        nanos.saturating_add_signed(self.offset_seconds.saturating_mul(1_000_000_000))
    }
}

#[derive(Default)]
pub(super) struct PcapNg {
    big_endian: bool,
    interfaces: Vec<Interface>,
}

impl PcapNg {
    pub fn starts(bytes: &[u8]) -> bool {
        bytes.starts_with(&SECTION_HEADER)
    }

    fn order_of(&self, block: &[u8]) -> Result<bool> {
        match (Self::starts(block), &block[8..12]) {
            (false, _) => Ok(self.big_endian),
            (true, [0x1a, 0x2b, 0x3c, 0x4d]) => Ok(true),
            (true, [0x4d, 0x3c, 0x2b, 0x1a]) => Ok(false),
            (true, _) => fail!("the section header has no byte-order mark"),
        }
    }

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
            link: Link::from_type(described.link_type)?,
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

    fn parse<'a>(&mut self, block: &'a [u8]) -> Result<Option<Record<'a>>> {
        self.big_endian = self.order_of(block)?;
        let word = |offset| word(block, offset, self.big_endian);
        if word(block.len() - 4) != word(4) {
            fail!("the lengths at the two ends of a block differ");
        }
        let ticks = u64::from(word(12)) << 32 | u64::from(word(16));
        let data =
            |offset: usize, len: u32| block[..block.len() - 4].get(offset..)?.get(..len as usize);
        // Packets are read in place: the parser would allocate for each one's options.
        match word(0) {
            ENHANCED_PACKET => self.packet(word(8), ticks, word(24), data(28, word(20))).map(Some),
            OBSOLETE_PACKET => {
                let interface = if self.big_endian { word(8) >> 16 } else { word(8) & 0xffff };
                self.packet(interface, ticks, word(24), data(28, word(20))).map(Some)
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
                let parsed =
                    if self.big_endian { parse_block_be(block) } else { parse_block_le(block) };
                let Ok((_, Block::InterfaceDescription(interface))) = parsed else {
                    fail!("an interface description is damaged");
                };
                self.interfaces.push(Interface::new(&interface, self.big_endian));
                Ok(None)
            }
            _ => {
                if Self::starts(block) {
                    self.interfaces.clear();
                }
                Ok(None)
            }
        }
    }
}
