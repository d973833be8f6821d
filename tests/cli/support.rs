//! A scratch folder to run the command in.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use pcap_file::pcap::PcapReader;
use serde_json::Value;
use tempfile::TempDir;

pub const FIBLINE: &str = env!("CARGO_BIN_EXE_fibline");
pub const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

pub struct Scratch(TempDir);

pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(child: Child) -> Self {
        let output = child.wait_with_output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), out: text(&output.stdout), err: text(&output.stderr) }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// The totals of a forwarder, which must add up.
    #[track_caller]
    pub fn totals(self) -> Value {
        let totals = self.json();
        let number = |key: &str| totals[key].as_u64().unwrap();
        assert_eq!(
            number("packets"),
            number("forwarded") + number("local") + sum(&totals["dropped"])
        );
        assert_eq!(number("forwarded"), sum(&totals["ports"]));
        assert_eq!(totals["forwarded"], totals["latency_ns"]["samples"]);
        totals
    }

    #[track_caller]
    pub fn fails(self, code: i32, message: &str) {
        assert!(
            self.code == Some(code) && self.err.contains(message),
            "{:?}: {}",
            self.code,
            self.err
        );
    }
}

pub fn sum(counts: &Value) -> u64 {
    counts.as_object().unwrap().values().map(|count| count.as_u64().unwrap()).sum()
}

impl Scratch {
    /// It holds a copy of `pcap/`.
    pub fn new() -> Self {
        let scratch = Self(TempDir::new().unwrap());
        scratch.run(&format!("cp -r '{PROJECT}/pcap' .")).ok();
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn list(&self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// Starts a shell command, with `fibline` on its path.
    pub fn start(&self, script: &str) -> Child {
        let folder = Path::new(FIBLINE).parent().unwrap().display();
        Command::new("bash")
            .args(["-o", "pipefail", "-ec", script])
            .env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()))
            .current_dir(self.0.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    }

    pub fn run(&self, script: &str) -> Ran {
        Ran::of(self.start(script))
    }

    /// The time stamp and the bytes of each packet.
    pub fn packets(&self, name: &str) -> Vec<(Duration, Vec<u8>)> {
        let mut reader = PcapReader::new(fs::File::open(self.path(name)).unwrap()).unwrap();
        let mut packets = Vec::new();
        while let Some(packet) = reader.next_packet().map(Result::unwrap) {
            packets.push((packet.timestamp(), packet.data().to_vec()));
        }
        packets
    }
}

pub fn signal(child: &Child, name: &str) {
    let script = format!("kill -{name} {}", child.id());
    assert!(Command::new("bash").args(["-c", &script]).status().unwrap().success());
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let begun = Instant::now();
    while !holds() {
        assert!(begun.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn real_data(name: &str) -> String {
    let folder = std::env::var("FIBLINE_TEST_DATA").expect("FIBLINE_TEST_DATA is not set");
    format!("{folder}/{name}")
}
