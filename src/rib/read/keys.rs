//! Key files: an address a line.

use super::BadLines;
use super::columns::{Columns, take_heading};
use crate::addr::Address;
use crate::error::{Quoted, Result, fail};
use crate::files::{Input, Line, Lines};

pub(crate) struct KeyReader {
    lines: Lines,
    columns: Option<Columns>,
    bad_lines: BadLines,
    notices: Vec<String>,
    text: String,
}

fn only_word(text: &str) -> Result<&str> {
    let mut words = Line::split(text);
    match (words.next().unwrap_or_default(), words.next()) {
        (word, None) => Ok(word),
        (_, Some(extra)) => fail!("unexpected {}: a line holds one address", Quoted(extra)),
    }
}

impl KeyReader {
    pub fn new(input: Input, lenient: bool) -> Result<Self> {
        let (mut lines, mut notices) = (Lines::new(input)?, Vec::new());
        // Looking further for a header would keep someone who types waiting.
        let starts_plainly = lines
            .peek(0)
            .is_none_or(|text| only_word(text).and_then(str::parse::<Address>).is_ok());
        let columns = (!starts_plainly)
            .then(|| take_heading(&mut lines, &mut notices, Columns::from_header))
            .flatten();
        Ok(Self { lines, columns, bad_lines: BadLines::new(lenient), notices, text: String::new() })
    }

    /// The next address, and how it was written.
    pub fn next(&mut self) -> Result<Option<(&str, Address)>> {
        while let Some(line) = self.lines.next()? {
            let parsed = line.and_then(|line| {
                let cell = self
                    .columns
                    .as_ref()
                    .map_or_else(|| only_word(line.text), |columns| columns.address(line.whole));
                let parsed = cell.and_then(|cell| {
                    cell.clone_into(&mut self.text);
                    cell.parse()
                });
                parsed.map_err(|error| error.at(line.place()))
            });
            match parsed {
                Ok(address) => return Ok(Some((&self.text, address))),
                Err(error) => self.bad_lines.note(error)?,
            }
        }
        Ok(None)
    }

    /// Whether the next address might have to wait for the writer of a pipe.
    pub fn may_block(&self) -> bool {
        self.lines.may_block()
    }

    pub fn notices(self) -> Vec<String> {
        self.notices.into_iter().chain(self.bad_lines.notice()).collect()
    }
}
