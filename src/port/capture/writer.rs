//! Writes forwarded frames: a pcap for each port, one pcapng with an interface for each, or one pcap.

use std::io::Write;
use std::path::Path;

use pcap_file::Endianness;
use pcap_file::pcapng::PcapNgWriter;

use super::encode::{
    append_packet_block, describe, pcap_record_header, write_pcap_header, write_pcapng,
};
use super::folder::CaptureFolder;
use crate::error::{Place, Result, fail};
use crate::files::{OutputFile, Protected};
use crate::port::{Frame, Frames};

/// Nothing appears under its final name before [`CaptureWriter::finish`].
pub(crate) struct CaptureWriter {
    ports: Vec<String>,
    kind: CaptureFormat,
    /// The records of the frames that are being written, which go to the file in one piece.
    records: Vec<u8>,
}

enum CaptureFormat {
    Folder(CaptureFolder),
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
        let kind = CaptureFormat::Folder(CaptureFolder::create(path, &ports, inputs)?);
        Ok(Self { ports, kind, records: Vec::new() })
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
        let kind = if Self::is_pcapng_name(&path) {
            let writer =
                PcapNgWriter::with_endianness(file, Endianness::Little).at(path.display())?;
            CaptureFormat::PcapNg(writer, vec![None; ports.len()])
        } else {
            write_pcap_header(&mut file).at(path.display())?;
            CaptureFormat::Pcap(file)
        };
        Ok(Self { ports, kind, records: Vec::new() })
    }

    /// Writes each frame to its `port`.
    pub fn write(&mut self, frames: &Frames) -> Result<()> {
        let records = &mut self.records;
        records.clear();
        let file = match &mut self.kind {
            CaptureFormat::Folder(folder) => return folder.write(frames, &self.ports),
            CaptureFormat::Pcap(file) => {
                for frame in &frames.frames {
                    records.extend_from_slice(&pcap_record_header(frame));
                    frame.append_to(&frames.buffer, records);
                }
                file
            }
            CaptureFormat::PcapNg(writer, interfaces) => {
                for frame in &frames.frames {
                    let interface = match &mut interfaces[frame.port as usize] {
                        Some(id) => *id,
                        // An interface is described just before its first packet.
                        unknown => {
                            let path = writer.get_ref().path().to_owned();
                            writer.get_mut().write_all(records).at(path.display())?;
                            records.clear();
                            let name = &self.ports[frame.port as usize];
                            *unknown.insert(describe(writer, name).at(path.display())?)
                        }
                    };
                    append_packet_block(interface, frame, &frames.buffer, records);
                }
                writer.get_mut()
            }
        };
        file.write_all(records).at(file.path().display())
    }

    /// Writes one frame with comments, which only a pcapng file can hold.
    pub fn write_commented(
        &mut self,
        frame: &Frame,
        bytes: &[u8],
        comments: &[String],
    ) -> Result<()> {
        let CaptureFormat::PcapNg(writer, interfaces) = &mut self.kind else {
            fail!("only a pcapng file can hold comments");
        };
        let port = frame.port as usize;
        let described = interfaces[port].map_or_else(|| describe(writer, &self.ports[port]), Ok);
        let written = described.and_then(|id| {
            write_pcapng(writer, *interfaces[port].insert(id), frame, bytes, comments)
        });
        written.map_err(|error| error.at(writer.get_ref().path().display()))
    }

    /// Adds those of `ports` that come after the ones it has. It is for a single file only.
    pub fn extend_ports(&mut self, ports: &[String]) {
        self.ports.extend(ports.iter().skip(self.ports.len()).cloned());
        if let CaptureFormat::PcapNg(_, interfaces) = &mut self.kind {
            interfaces.resize(self.ports.len(), None);
        }
    }

    /// Puts the output in place. Returns a warning, if there is something to warn of.
    pub fn finish(self) -> Result<Option<String>> {
        match self.kind {
            CaptureFormat::Folder(folder) => folder.finish(&self.ports),
            CaptureFormat::Pcap(file) => file.commit().map(|()| None),
            CaptureFormat::PcapNg(mut writer, _) => {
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
    name.trim_end_matches(".gz").rsplit_once('.').is_some_and(|(_, last)| last == extension)
}
