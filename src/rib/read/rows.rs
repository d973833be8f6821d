//! The rows of a table, as cells: CSV with any delimiter, or words.

use std::collections::VecDeque;
use std::io::{self, Read};

use csv::StringRecord;

use crate::error::{Error, Result};
use crate::files::{Line, Lines};

const MAX_ROW_BYTES: usize = 1 << 20;

/// Gives the CSV reader one line at a time, so that each row's place is known.
struct Feed {
    lines: Lines,
    delimiter: char,
    unread: VecDeque<u8>,
    /// The first and last line of the row being read.
    span: Option<(u64, u64)>,
    row_bytes: usize,
    /// Why it gave no more within this row.
    stop: Option<Stop>,
}

enum Stop {
    End,
    Failure(Error),
}

impl Feed {
    fn push(&mut self, number: u64, text: &str) {
        // People put a blank between a delimiter and a quote, which CSV takes for the cell's start.
        let mut after_delimiter = true;
        for part in text.trim_start_matches('\u{feff}').split_inclusive(self.delimiter) {
            let is_quoted = after_delimiter && part.trim_start().starts_with('"');
            self.unread.extend(if is_quoted { part.trim_start() } else { part }.as_bytes());
            after_delimiter = part.ends_with(self.delimiter);
        }
        self.unread.push_back(b'\n');
        self.row_bytes += text.len();
        self.span = Some((self.span.map_or(number, |span| span.0), number));
    }
}

impl Read for Feed {
    /// With nothing unread, it is called only from inside a quoted cell.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() {
            match self.lines.next().and_then(Option::transpose) {
                Ok(Some(line)) if self.row_bytes < MAX_ROW_BYTES => {
                    let number = line.number;
                    let text = line.whole.to_owned();
                    self.push(number, &text);
                }
                Ok(_) => self.stop = Some(Stop::End),
                Err(error) => self.stop = Some(Stop::Failure(error)),
            }
        }
        self.unread.read(buffer)
    }
}

pub(super) struct Row<'a> {
    pub number: u64,
    pub cells: Vec<&'a str>,
    pub spans_lines: bool,
}

pub(super) struct Rows {
    reader: csv::Reader<Feed>,
    has_delimiter: bool,
    record: StringRecord,
    text: String,
}

impl Rows {
    /// Without a delimiter, the cells are words.
    pub fn new(lines: Lines, delimiter: Option<u8>) -> Self {
        let byte = delimiter.unwrap_or(b',');
        let feed = Feed {
            lines,
            delimiter: byte.into(),
            unread: VecDeque::new(),
            span: None,
            row_bytes: 0,
            stop: None,
        };
        let mut builder = csv::ReaderBuilder::new();
        builder.delimiter(byte).has_headers(false).flexible(true);
        Self {
            reader: builder.from_reader(feed),
            has_delimiter: delimiter.is_some(),
            record: StringRecord::new(),
            text: String::new(),
        }
    }

    pub fn lines(&self) -> &Lines {
        &self.reader.get_ref().lines
    }

    /// As [`Lines::next`].
    pub fn next(&mut self) -> Result<Option<Result<Row<'_>>>> {
        let feed = self.reader.get_mut();
        let line = match feed.lines.next()? {
            Some(Ok(line)) => line,
            Some(Err(not_text)) => return Ok(Some(Err(not_text))),
            None => return Ok(None),
        };
        let number = line.number;
        if !self.has_delimiter {
            line.text.clone_into(&mut self.text);
            let cells = Line::split(&self.text).collect();
            return Ok(Some(Ok(Row { number, cells, spans_lines: false })));
        }
        line.whole.clone_into(&mut self.text);
        (feed.span, feed.row_bytes) = (None, 0);
        feed.push(number, &self.text);
        let read = self.reader.read_record(&mut self.record);
        let feed = self.reader.get_mut();
        let cause = match (feed.stop.take(), read) {
            (Some(Stop::Failure(error)), _) => return Err(error),
            (Some(Stop::End), _) => Error::new("a quote is not closed"),
            (None, Err(error)) => Error::new(error),
            (None, Ok(_)) => {
                let cells = self.record.iter().map(Line::trim).collect();
                let spans_lines = feed.span.is_some_and(|span| span.1 != number);
                return Ok(Some(Ok(Row { number, cells, spans_lines })));
            }
        };
        Err(cause.at(format_args!("{}:{number}", feed.lines.name())))
    }
}
