//! Counts of what was odd or bad in a file, and the notices that tell of it.

use crate::error::{Error, Result, fail};

/// How often something happened in a file, and where first.
#[derive(Default)]
pub(super) struct Sightings {
    pub count: u64,
    pub first_line: u64,
}

impl Sightings {
    pub fn note(&mut self, line: u64) {
        if self.count == 0 {
            self.first_line = line;
        }
        self.count += 1;
    }

    pub fn notice(&self, file: &str, what: &str) -> Option<String> {
        self.notice_at(file, ':', what)
    }

    pub fn notice_at(&self, file: &str, separator: char, what: &str) -> Option<String> {
        let place = format!("{file}{separator}{}", self.first_line);
        match self.count {
            0 => None,
            1 => Some(format!("{place}: {what}")),
            count => Some(format!("{place} and {} more: {what}", count - 1)),
        }
    }
}

/// Stops at a bad line or, if lenient, counts it.
pub(super) struct BadLines {
    pub lenient: bool,
    pub count: u64,
    pub first: Option<Error>,
}

impl BadLines {
    /// Past this many, the file is not what it was taken for.
    const MOST: u64 = 1_000_000;

    pub fn new(lenient: bool) -> Self {
        Self { lenient, count: 0, first: None }
    }

    /// `error` names its place.
    pub fn note(&mut self, error: Error) -> Result<()> {
        self.count += 1;
        match self.count {
            _ if !self.lenient => return Err(error),
            ..=Self::MOST => _ = self.first.get_or_insert(error),
            _ => fail!("{error}; that is past the limit of {} bad lines", Self::MOST),
        }
        Ok(())
    }

    pub fn notice(&self) -> Option<String> {
        let plural = if self.count == 1 { "" } else { "s, the first" };
        self.first.as_ref().map(|first| format!("skipped {} bad line{plural}: {first}", self.count))
    }
}
