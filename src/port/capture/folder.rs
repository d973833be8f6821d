//! A pcap for each port that sends, in one folder.
//!
//! There may be a million ports, so no file stays open: packets gather in memory and are appended
//! to files in a hidden staging folder, which move to their final names at the end.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::encode::{pcap_record_header, write_pcap_header};
use crate::error::{Place, Result, fail};
use crate::files::Protected;
use crate::hash::hash_bytes;
use crate::port::Frames;

const PORT_BUFFER_BYTES: usize = 256 * 1024;
const TOTAL_BUFFER_BYTES: usize = 16 << 20;
const MAX_STEM_BYTES: usize = 200;

/// A name that differs for each port and cannot leave the folder, hide, or pass for an option.
fn file_name(port: &str) -> String {
    let mut stem = String::new();
    for (n, c) in port.chars().enumerate() {
        if c.is_alphanumeric() || "_:+@=".contains(c) || (n > 0 && ".-".contains(c)) {
            stem.push(c);
        } else {
            for byte in c.encode_utf8(&mut [0; 4]).bytes() {
                stem += &format!("%{byte:02X}");
            }
        }
        if stem.len() > MAX_STEM_BYTES {
            return format!("{stem}~{:016x}.pcap", hash_bytes(0, port.as_bytes()));
        }
    }
    stem + ".pcap"
}

pub(super) struct CaptureFolder {
    path: PathBuf,
    staging: TempDir,
    /// By port: `None` until it sends, then what has not been written yet.
    buffers: Vec<Option<Vec<u8>>>,
    buffered: usize,
    /// The captures that were in the folder before.
    earlier: HashSet<String>,
}

impl CaptureFolder {
    pub fn create(path: &Path, ports: &[String], inputs: &Protected) -> Result<Self> {
        if path.exists() && !path.is_dir() {
            fail!(
                "{}: this is a file; --out takes a folder, or a name ending in .pcap or .pcapng",
                path.display()
            );
        }
        fs::create_dir_all(path).at(path.display())?;
        let entries = fs::read_dir(path).at(path.display())?.flatten();
        let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
        let earlier: HashSet<String> = names.filter(|name| name.ends_with(".pcap")).collect();
        if !earlier.is_empty() {
            let mut replaced =
                ports.iter().map(|port| file_name(port)).filter(|name| earlier.contains(name));
            replaced.try_for_each(|name| inputs.check(&path.join(name)))?;
        }
        Ok(Self {
            path: path.to_owned(),
            staging: TempDir::with_prefix_in(".fibline-", path).at(path.display())?,
            buffers: vec![None; ports.len()],
            buffered: 0,
            earlier,
        })
    }

    pub fn write(&mut self, frames: &Frames, ports: &[String]) -> Result<()> {
        for (frame, bytes) in frames.iter() {
            let port = frame.port as usize;
            let is_new = self.buffers[port].is_none();
            let buffer = self.buffers[port].get_or_insert_default();
            let before = buffer.len();
            if is_new {
                write_pcap_header(buffer)?;
            }
            buffer.extend(pcap_record_header(frame));
            buffer.extend(bytes);
            self.buffered += buffer.len() - before;
            if buffer.len() >= PORT_BUFFER_BYTES {
                self.flush(port, &ports[port])?;
            }
            if self.buffered >= TOTAL_BUFFER_BYTES {
                self.flush_all(ports)?;
            }
        }
        Ok(())
    }

    fn flush(&mut self, port: usize, name: &str) -> Result<()> {
        let Some(buffer) = self.buffers[port].as_mut().filter(|buffer| !buffer.is_empty()) else {
            return Ok(());
        };
        let bytes = std::mem::take(buffer);
        let name = file_name(name);
        self.buffered -= bytes.len();
        let file = File::options().append(true).create(true).open(self.staging.path().join(&name));
        file.and_then(|mut file| file.write_all(&bytes)).at(self.path.join(name).display())
    }

    fn flush_all(&mut self, ports: &[String]) -> Result<()> {
        ports.iter().enumerate().try_for_each(|(port, name)| self.flush(port, name))
    }

    pub fn finish(mut self, ports: &[String]) -> Result<Option<String>> {
        self.flush_all(ports)?;
        for (port, _) in ports.iter().zip(&self.buffers).filter(|(_, buffer)| buffer.is_some()) {
            let name = file_name(port);
            let target = self.path.join(&name);
            let staged = self.staging.path().join(&name);
            if let Ok(earlier) = fs::metadata(&target) {
                fs::set_permissions(&staged, earlier.permissions()).at(target.display())?;
            }
            fs::rename(staged, &target).at(target.display())?;
            self.earlier.remove(&name);
        }
        Ok(self.earlier.iter().min().map(|example| {
            let folder = self.path.display();
            let count = self.earlier.len();
            format!("{folder} also holds {count} .pcap files that this run did not write, such as {example}")
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn port_names_stay_inside_the_folder_and_apart() {
        for (port, name) in [
            ("eth0.100", "eth0.100.pcap"),
            ("fe80::1", "fe80::1.pcap"),
            ("../x", "%2E.%2Fx.pcap"),
            ("-rf", "%2Drf.pcap"),
            ("%2F", "%252F.pcap"),
        ] {
            assert_eq!(file_name(port), name);
        }
        let long = |end| file_name(&format!("{}{end}", "é".repeat(300)));
        assert!(long('a').len() <= 255 && long('a') != long('b'));
    }
}
