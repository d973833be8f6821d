//! A pcapng stream that another program can read while it is written.

use std::io::Write;

use pcap_file::Endianness;
use pcap_file::pcapng::PcapNgWriter;

use super::encode::{describe, root_cause, write_pcapng};
use crate::error::Result;
use crate::port::frame::Frame;

pub(crate) struct CaptureStream<W: Write> {
    writer: PcapNgWriter<W>,
    /// Those that have been described, in that order.
    ports: Vec<String>,
}

impl<W: Write> CaptureStream<W> {
    /// libpcap refuses a file that describes no interface, so `ports` should not be empty.
    pub fn start(out: W, ports: &[String]) -> Result<Self> {
        let writer = PcapNgWriter::with_endianness(out, Endianness::Little).map_err(root_cause)?;
        let mut stream = Self { writer, ports: Vec::new() };
        ports.iter().try_for_each(|port| stream.interface_of(port).map(drop))?;
        Ok(stream)
    }

    fn interface_of(&mut self, port: &str) -> Result<u32> {
        if let Some(known) = self.ports.iter().position(|name| name == port) {
            return Ok(known as u32);
        }
        self.ports.push(port.into());
        describe(&mut self.writer, port)
    }

    pub fn write(
        &mut self,
        port: &str,
        frame: &Frame,
        bytes: &[u8],
        comment: String,
    ) -> Result<()> {
        let interface = self.interface_of(port)?;
        write_pcapng(&mut self.writer, interface, frame, bytes, &[comment])
    }

    pub fn output(&mut self) -> &mut W {
        self.writer.get_mut()
    }
}
