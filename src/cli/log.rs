//! A router's standard error. A thread writes it, so that a reader who stalls holds nothing up.

use std::time::{Duration, Instant};

use crossbeam::channel::{Sender, bounded};

use super::notices::print_notice;
use crate::cpu::{Thread, spawn};
use crate::error::Result;
use crate::incident::Incident;

const QUEUED_LINES: usize = 1024;
const LONGEST_FLUSH: Duration = Duration::from_secs(2);

/// Dropping it waits a little for the lines that are queued.
pub(super) struct Log(Option<(Sender<LogLine>, Thread<()>)>);

struct LogLine {
    /// Such as `warning`.
    kind: &'static str,
    text: String,
}

impl Log {
    pub fn start() -> Result<Self> {
        let (lines, queue) = bounded::<LogLine>(QUEUED_LINES);
        let writer = spawn("log", move || {
            queue.iter().for_each(|LogLine { kind, text }| print_notice(kind, &text));
            Ok(())
        })?;
        Ok(Self(Some((lines, writer))))
    }

    pub fn print_notice(&self, kind: &'static str, texts: impl IntoIterator<Item = String>) {
        let Some((lines, _)) = &self.0 else { return };
        for _ in texts.into_iter().filter_map(|text| lines.try_send(LogLine { kind, text }).err()) {
            Incident::LogFull.report("standard error was not read, so lines are missing");
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        if let Some((lines, writer)) = self.0.take() {
            drop(lines);
            let deadline = Instant::now() + LONGEST_FLUSH;
            while !writer.is_finished() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }
}
