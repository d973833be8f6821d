//! Key files: an address a line.

use super::headings::{Columns, Role, take_heading};
use super::rows::Rows;
use super::sightings::{BadLines, Sightings};
use crate::addr::Address;
use crate::error::{Quoted, Result, fail};
use crate::files::{Input, Line, Lines};

/// What to say of a New IP key where no route could match it.
pub(crate) const STRAY_NEWIP: &str =
    "an address is not IPv4, so it is taken as New IP, for which the table has no route";

pub(crate) struct KeyReader {
    rows: Rows,
    name: String,
    columns: Option<Columns>,
    bad_lines: BadLines,
    newip: Sightings,
    notices: Vec<String>,
    text: String,
}

fn only_word<'a>(words: &[&'a str]) -> Result<&'a str> {
    match words {
        [_, extra, ..] => fail!("unexpected {}: a line holds one address", Quoted(extra)),
        _ => Ok(words.first().map_or("", |word| word)),
    }
}

impl KeyReader {
    pub fn new(input: Input, lenient: bool) -> Result<Self> {
        let mut lines = Lines::new(input)?;
        let mut notices = Vec::new();
        // Looking further for a header would keep someone who types waiting.
        let starts_plainly = lines.peek(0).is_none_or(|text| {
            only_word(&Line::split(text).collect::<Vec<_>>())
                .and_then(str::parse::<Address>)
                .is_ok()
        });
        let header = |text: &str| Columns::from_header(text).filter(|own| own.has(Role::Prefix));
        let columns =
            (!starts_plainly).then(|| take_heading(&mut lines, &mut notices, header)).flatten();
        Ok(Self {
            name: lines.name().into(),
            rows: Rows::new(lines, columns.as_ref().and_then(|columns| columns.delimiter)),
            columns,
            bad_lines: BadLines::new(lenient),
            newip: Sightings::default(),
            notices,
            text: String::new(),
        })
    }

    /// The next address, and how it was written.
    pub fn next(&mut self) -> Result<Option<(&str, Address)>> {
        while let Some(row) = self.rows.next()? {
            let parsed = row.and_then(|mut row| {
                let cell = match &self.columns {
                    Some(columns) => columns
                        .trim_row(&mut row.cells)
                        .map(|()| columns.cell(&row.cells, Role::Prefix)),
                    None => only_word(&row.cells),
                };
                let parsed = cell.and_then(|cell| {
                    cell.clone_into(&mut self.text);
                    cell.parse::<Address>()
                });
                if matches!(parsed, Ok(Address::NewIp(_))) {
                    self.newip.note(row.number);
                }
                parsed.map_err(|error| error.at(format_args!("{}:{}", self.name, row.number)))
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
        self.rows.lines().may_block()
    }

    pub fn notices(self, table_has_newip: bool) -> Vec<String> {
        let stray = self.newip.notice(&self.name, STRAY_NEWIP).filter(|_| !table_has_newip);
        self.notices.into_iter().chain(stray).chain(self.bad_lines.notice()).collect()
    }
}
