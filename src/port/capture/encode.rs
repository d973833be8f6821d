//! The bytes of pcap and pcapng files, as they are written.

use std::borrow::Cow;
use std::io::Write;
use std::time::Duration;

use pcap_file::pcap::{PcapHeader, PcapTsResolution, PcapWriter};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::{DataLink, Endianness};

use super::MAX_PACKET_BYTES;
use super::pcapng::ENHANCED_PACKET;
use crate::error::{Error, Result};
use crate::port::Frame;

/// The crate's errors keep the system's reason, such as a full disk, in their source.
pub(super) fn root_cause(error: impl std::error::Error) -> Error {
    let causes = std::iter::successors(error.source(), |cause| cause.source());
    causes.last().map_or_else(|| Error::new(&error), Error::new)
}

pub(super) fn write_pcap_header(out: &mut impl Write) -> Result<()> {
    let header = PcapHeader {
        snaplen: MAX_PACKET_BYTES as u32,
        datalink: DataLink::ETHERNET,
        ts_resolution: PcapTsResolution::NanoSecond,
        endianness: Endianness::Little,
        ..PcapHeader::default()
    };
    PcapWriter::with_header(out, header).map(drop).map_err(root_cause)
}

/// An enhanced packet block without options. It is built in place, without the crate's calls
/// for each field.
#[inline(always)]
pub(super) fn append_packet_block(
    interface: u32,
    frame: &Frame,
    buffer: &[u8],
    records: &mut Vec<u8>,
) {
    let start = records.len();
    let size = 32 + frame.len.next_multiple_of(4);
    let [high, low] = [(frame.time >> 32) as u32, frame.time as u32];
    let fields = [ENHANCED_PACKET, size, interface, high, low, frame.len, frame.wire_len];
    records.extend_from_slice(&bytemuck::cast::<_, [u8; 28]>(fields.map(u32::to_le_bytes)));
    frame.append_to(buffer, records);
    records.extend_from_slice(&[0; 4]);
    records.truncate(start + size as usize - 4);
    records.extend_from_slice(&size.to_le_bytes());
}

#[inline(always)]
pub(super) fn pcap_record_header(frame: &Frame) -> [u8; 16] {
    let time = Duration::from_nanos(frame.time);
    let seconds = u32::try_from(time.as_secs()).unwrap_or(u32::MAX);
    bytemuck::cast([seconds, time.subsec_nanos(), frame.len, frame.wire_len].map(u32::to_le_bytes))
}

/// Packets with their comments, as a section that is a whole file and may also follow another. It
/// describes all of `ports` in order, and each packet's port must be among them.
pub(crate) fn pcapng_section<'a>(
    ports: &[String],
    packets: impl Iterator<Item = (&'a Frame, &'a [u8], Vec<String>)>,
) -> Result<Vec<u8>> {
    let mut writer =
        PcapNgWriter::with_endianness(Vec::new(), Endianness::Little).map_err(root_cause)?;
    // libpcap refuses a file that describes no interface.
    for port in ports.iter().map(String::as_str).chain(ports.is_empty().then_some("none")) {
        describe(&mut writer, port)?;
    }
    for (frame, bytes, comments) in packets {
        write_pcapng(&mut writer, frame.port, frame, bytes, &comments)?;
    }
    Ok(writer.into_inner())
}

pub(super) fn describe(writer: &mut PcapNgWriter<impl Write>, name: &str) -> Result<u32> {
    let mut block = InterfaceDescriptionBlock::new(DataLink::ETHERNET, MAX_PACKET_BYTES as u32);
    block.options = vec![
        InterfaceDescriptionOption::IfName(name.into()),
        InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
    ];
    writer.write_pcapng_block(block).map_err(root_cause)?;
    Ok(writer.interfaces().len() as u32 - 1)
}

pub(super) fn write_pcapng(
    writer: &mut PcapNgWriter<impl Write>,
    interface_id: u32,
    frame: &Frame,
    bytes: &[u8],
    comments: &[String],
) -> Result<()> {
    let comments = comments.iter().map(|text| CommonOption::Comment(text.into()));
    let block = EnhancedPacketBlock {
        interface_id,
        timestamp: Duration::from_nanos(frame.time),
        original_len: frame.wire_len,
        data: Cow::Borrowed(bytes),
        options: comments.map(EnhancedPacketOption::Common).collect(),
    };
    writer.write_pcapng_block(block).map(drop).map_err(root_cause)
}
