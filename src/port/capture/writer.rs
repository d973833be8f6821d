//! Writes forwarded frames: a pcap for each port, one pcapng with an interface for each, or one pcap.

use std::borrow::Cow;
use std::io::Write;
use std::path::Path;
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
use super::folder::Folder;
use super::pcapng::ENHANCED_PACKET;
use crate::error::{Error, Place, Result};
use crate::files::{OutputFile, Protected};
use crate::port::{Frame, Frames};

/// Nothing appears under its final name before [`CaptureWriter::finish`].
pub(crate) struct CaptureWriter {
    ports: Vec<String>,
    kind: Kind,
    /// The records of the frames that are being written, which go to the file in one piece.
    records: Vec<u8>,
}

enum Kind {
    Folder(Folder),
    Pcap(OutputFile),
    /// With the interface of each port that has sent.
    PcapNg(PcapNgWriter<OutputFile>, Vec<Option<u32>>),
}

impl CaptureWriter {
    /// A path that ends in `.pcapng` or `.pcap` is one file; any other is a folder.
    pub fn create(path: &Path, ports: Vec<String>, inputs: &Protected) -> Result<Self> {
        let is_folder = path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/");
        if (Self::is_capture_name(path) || OutputFile::names_other_compression(path)) && !is_folder
        {
            return Self::single(OutputFile::create(path, inputs)?, ports);
        }
        Ok(Self {
            kind: Kind::Folder(Folder::create(path, &ports, inputs)?),
            ports,
            records: Vec::new(),
        })
    }

    pub fn is_capture_name(path: &Path) -> bool {
        has_extension(path, "pcap") || has_extension(path, "pcapng")
    }

    pub fn is_pcapng_name(path: &Path) -> bool {
        has_extension(path, "pcapng")
    }

    /// One file: pcapng if its name says so, else pcap.
    pub fn single(mut file: OutputFile, ports: Vec<String>) -> Result<Self> {
        let path = file.path().to_owned();
        let kind = if has_extension(&path, "pcapng") {
            let writer =
                PcapNgWriter::with_endianness(file, Endianness::Little).at(path.display())?;
            Kind::PcapNg(writer, vec![None; ports.len()])
        } else {
            write_pcap_header(&mut file).at(path.display())?;
            Kind::Pcap(file)
        };
        Ok(Self { ports, kind, records: Vec::new() })
    }

    /// Writes each frame to its `port`.
    pub fn write(&mut self, frames: &Frames) -> Result<()> {
        let records = &mut self.records;
        records.clear();
        let file = match &mut self.kind {
            Kind::Folder(folder) => {
                return frames
                    .iter()
                    .try_for_each(|(frame, bytes)| folder.write(frame, bytes, &self.ports));
            }
            Kind::Pcap(file) => {
                for frame in &frames.frames {
                    records.extend_from_slice(&pcap_record_header(frame));
                    frame.append_to(&frames.buffer, records);
                }
                file
            }
            Kind::PcapNg(writer, interfaces) => {
                for frame in &frames.frames {
                    let interface = match &mut interfaces[frame.port as usize] {
                        Some(id) => *id,
                        // An interface is described just before its first packet.
                        unknown => {
                            let path = writer.get_ref().path().to_owned();
                            writer.get_mut().write_all(records).at(path.display())?;
                            records.clear();
                            *unknown.insert(
                                describe(writer, &self.ports[frame.port as usize])
                                    .at(path.display())?,
                            )
                        }
                    };
                    append_packet_block(interface, frame, &frames.buffer, records);
                }
                writer.get_mut()
            }
        };
        file.write_all(records).at(file.path().display())
    }

    /// Only pcapng keeps the comment.
    pub fn write_one(&mut self, frame: &Frame, bytes: &[u8], comment: Option<&str>) -> Result<()> {
        match &mut self.kind {
            Kind::Folder(folder) => folder.write(frame, bytes, &self.ports),
            Kind::Pcap(file) => {
                let written =
                    file.write_all(&pcap_record_header(frame)).and_then(|()| file.write_all(bytes));
                written.at(file.path().display())
            }
            Kind::PcapNg(writer, interfaces) => {
                let port = frame.port as usize;
                write_pcapng(
                    writer,
                    &mut interfaces[port],
                    &self.ports[port],
                    (frame, bytes),
                    comment,
                )
                .map_err(|error| error.at(writer.get_ref().path().display()))
            }
        }
    }

    /// Puts the output in place. Returns a warning, if there is something to warn of.
    pub fn finish(self) -> Result<Option<String>> {
        match self.kind {
            Kind::Folder(folder) => folder.finish(&self.ports),
            Kind::Pcap(file) => file.commit().map(|()| None),
            Kind::PcapNg(mut writer, _) => {
                // libpcap refuses a file that describes no interface.
                if writer.interfaces().is_empty() {
                    describe(&mut writer, "none")
                        .map_err(|error| error.at(writer.get_ref().path().display()))?;
                }
                writer.into_inner().commit().map(|()| None)
            }
        }
    }
}

/// In either case, and before any `.gz`.
fn has_extension(path: &Path, extension: &str) -> bool {
    let name = path.to_string_lossy().to_ascii_lowercase();
    name.trim_end_matches(".gz").rsplit_once('.').is_some_and(|(_, own)| own == extension)
}

/// The crate's errors keep the system's reason, such as a full disk, in their source.
fn root_cause(error: impl std::error::Error) -> Error {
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

/// An enhanced packet block without options. The crate takes several times as long over one.
#[inline(always)]
fn append_packet_block(interface: u32, frame: &Frame, buffer: &[u8], records: &mut Vec<u8>) {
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

/// Packets with their comments, as a section that is a whole file and may also follow another.
pub(crate) fn pcapng_section<'a>(
    ports: &[String],
    packets: impl Iterator<Item = (&'a Frame, &'a [u8], Option<&'a str>)>,
) -> Result<Vec<u8>> {
    let mut writer =
        PcapNgWriter::with_endianness(Vec::new(), Endianness::Little).map_err(root_cause)?;
    let mut interfaces = foldhash::HashMap::default();
    for (frame, bytes, comment) in packets {
        let port = ports.get(frame.port as usize).map_or("new", String::as_str);
        write_pcapng(
            &mut writer,
            interfaces.entry(port).or_default(),
            port,
            (frame, bytes),
            comment,
        )?;
    }
    if interfaces.is_empty() {
        describe(&mut writer, "none")?;
    }
    Ok(writer.into_inner())
}

fn describe(writer: &mut PcapNgWriter<impl Write>, name: &str) -> Result<u32> {
    let mut block = InterfaceDescriptionBlock::new(DataLink::ETHERNET, MAX_PACKET_BYTES as u32);
    block.options = vec![
        InterfaceDescriptionOption::IfName(name.into()),
        InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
    ];
    writer.write_pcapng_block(block).map_err(root_cause)?;
    Ok(writer.interfaces().len() as u32 - 1)
}

fn write_pcapng(
    writer: &mut PcapNgWriter<impl Write>,
    interface: &mut Option<u32>,
    port: &str,
    (frame, bytes): (&Frame, &[u8]),
    comment: Option<&str>,
) -> Result<()> {
    let interface_id = match *interface {
        Some(id) => id,
        None => *interface.insert(describe(writer, port)?),
    };
    let block = EnhancedPacketBlock {
        interface_id,
        timestamp: Duration::from_nanos(frame.time),
        original_len: frame.wire_len,
        data: Cow::Borrowed(bytes),
        options: comment
            .map(|text| EnhancedPacketOption::Common(CommonOption::Comment(text.into())))
            .into_iter()
            .collect(),
    };
    writer.write_pcapng_block(block).map(drop).map_err(root_cause)
}
