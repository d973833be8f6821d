//! The rows of a table, as cells.

use super::aligned::{self, TextSpan};
use crate::error::{Result, fail};
use crate::files::{Lines, tokens};

const MAX_ROW_BYTES: usize = 1 << 20;

/// The commonest of the delimiters that the line has.
pub(super) fn delimiter(text: &str) -> Option<u8> {
    let count = |delimiter: &u8| text.bytes().filter(|byte| byte == delimiter).count();
    b"\t;,|".iter().copied().max_by_key(count).filter(|delimiter| count(delimiter) > 0)
}

/// Whether one of the first two words is an address, so that the line is no title or header.
pub(super) fn is_data(text: &str) -> bool {
    let is_address =
        |word: &str| word.contains(['.', ':']) && word.parse::<crate::Address>().is_ok();
    let mut stems = tokens::split(text).take(2).filter_map(|word| word.split(['/', '*']).next());
    stems.any(|word| is_address(word.trim_end_matches('.')))
}

/// A table's rows have an address or a long number in some column, and its header has none.
pub(super) fn is_row(text: &str) -> bool {
    text.split(|c| c == '|' || tokens::is_separator(c))
        .any(|cell| is_data(cell) || cell.parse::<u128>().is_ok_and(|n| n >= 0xff_ffff))
}

/// One CSV record. It takes a line at a time, so that each row's line number is known.
pub(super) struct CsvRecord {
    parser: Box<csv_core::Reader>,
    delimiter: char,
    input: String,
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl CsvRecord {
    pub fn new(delimiter: u8) -> Self {
        let parser = Box::new(csv_core::ReaderBuilder::new().delimiter(delimiter).build());
        Self {
            parser,
            delimiter: delimiter.into(),
            input: String::new(),
            bytes: vec![],
            ends: vec![],
        }
    }

    /// Returns false if the line ends inside a quoted cell.
    pub fn push(&mut self, line: &str) -> bool {
        self.input.clear();
        // People put a blank between a delimiter and a quote, which CSV takes for the cell's start.
        for part in line.trim_start_matches('\u{feff}').split_inclusive(self.delimiter) {
            self.input += if part.trim_start().starts_with('"') { part.trim_start() } else { part };
        }
        self.input.push('\n');
        let (size, count) = (self.bytes.len(), self.ends.len());
        self.bytes.resize(size + self.input.len(), 0);
        self.ends.resize(count + self.input.len(), 0);
        let (bytes, ends) = (&mut self.bytes[size..], &mut self.ends[count..]);
        let (state, _, written, ended) =
            self.parser.read_record(self.input.as_bytes(), bytes, ends);
        self.bytes.truncate(size + written);
        self.ends.truncate(count + ended);
        state == csv_core::ReadRecordResult::Record
    }

    pub fn cells(&self) -> Vec<&str> {
        // The parser takes only ASCII out of a line, so the rest is still UTF-8.
        let text = str::from_utf8(&self.bytes).unwrap_or_default();
        let bounds = [0].iter().chain(&self.ends).zip(&self.ends);
        let cells = bounds.map(|(&start, &end)| text.get(start..end).unwrap_or_default());
        cells.map(tokens::trim).collect()
    }
}

/// How lines are cut into cells.
pub(super) enum Splitter {
    Words,
    Aligned(Vec<TextSpan>),
    Csv(CsvRecord),
}

pub(super) struct TableRow<'a> {
    pub number: u64,
    /// Its last line, without any comment.
    pub text: &'a str,
    pub cells: Result<Vec<&'a str>>,
    /// A quoted cell goes on over a line that looks like a row, as happens after a stray quote.
    pub quotes_a_row: bool,
}

impl Splitter {
    pub fn without_header(delimiter: Option<u8>) -> Self {
        delimiter.map_or(Self::Words, |delimiter| Self::Csv(CsvRecord::new(delimiter)))
    }

    pub fn next_row<'a>(&'a mut self, lines: &'a mut Lines) -> Result<Option<TableRow<'a>>> {
        if !lines.advance()? {
            return Ok(None);
        }
        let number = lines.current().number;
        let mut quotes_a_row = false;
        let cells = match self {
            Self::Words => Ok(tokens::split(lines.current().text).collect()),
            Self::Aligned(headings) => aligned::cells(headings, lines.current().whole),
            Self::Csv(record) => {
                record.bytes.clear();
                record.ends.clear();
                while !record.push(lines.current().whole) {
                    if record.bytes.len() > MAX_ROW_BYTES || !lines.advance()? {
                        fail!("{}:{number}: a quote is not closed", lines.name());
                    }
                    quotes_a_row |= is_row(lines.current().text);
                }
                Ok(record.cells())
            }
        };
        Ok(Some(TableRow { number, text: lines.current().text, cells, quotes_a_row }))
    }
}
