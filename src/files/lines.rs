//! Lines of words from a text file, however an editor or a spreadsheet saved it.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, ErrorKind, Read};

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Input;
use super::line::Line;
use crate::error::{Error, Result, fail};

const MAX_LINE_BYTES: usize = 64 * 1024;
/// Blank lines and comments, with no other line between them.
const MAX_IDLE_BYTES: usize = 16 << 20;
const SAMPLE_LINES: usize = 64;
const MAX_TEXT_BYTES: u64 = 16 << 30;

fn uncommented(line: &str) -> &str {
    &line[..memchr::memchr(b'#', line.as_bytes()).unwrap_or(line.len())]
}

/// What reading a line came to: a failure of the file, its end, a line that is not text, or a line.
type Next<T> = Result<Option<Result<T>>>;

pub(crate) struct Lines {
    name: String,
    reader: BufReader<Box<dyn Read + Send>>,
    raw: Vec<u8>,
    text: String,
    number: u64,
    bytes: u64,
    after_carriage_return: bool,
    /// Read for [`Lines::peek`], with their numbers.
    ahead: VecDeque<Next<(u64, String)>>,
}

impl Lines {
    pub fn new(mut input: Input) -> Result<Self> {
        // UTF-16 shows by its byte-order mark, or by the zero beside its first character. Nothing
        // else goes through the decoder, which would keep a short first line waiting for more.
        let utf16 =
            |encoding, bytes| DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(bytes);
        let decoded: Box<dyn Read + Send> = match input.peek(2)?[..] {
            [0xff, 0xfe] | [1..0x80, 0] => Box::new(utf16(UTF_16LE, input.bytes)),
            [0xfe, 0xff] | [0, 1..0x80] => Box::new(utf16(UTF_16BE, input.bytes)),
            _ => input.bytes,
        };
        Ok(Self {
            name: input.name,
            reader: BufReader::with_capacity(64 * 1024, decoded),
            raw: Vec::new(),
            text: String::new(),
            number: 0,
            bytes: 0,
            after_carriage_return: false,
            ahead: VecDeque::new(),
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The whole of it as UTF-8, for a format that is not made of lines. None may have been read.
    pub fn into_text(self) -> impl BufRead {
        self.reader
    }

    /// Whether the next line might have to wait for the writer of a pipe.
    pub fn may_block(&self) -> bool {
        let ahead = self.reader.buffer().trim_ascii_start();
        let is_plain =
            ahead.first().is_some_and(|&byte| byte.is_ascii_alphanumeric() || byte == b':');
        !is_plain || memchr::memchr2(b'\n', b'\r', ahead).is_none()
    }

    /// The line after the next `skipped`, if it and those are there. One that is not text is empty.
    pub fn peek(&mut self, skipped: usize) -> Option<&str> {
        while self.ahead.len() <= skipped && matches!(self.ahead.back(), None | Some(Ok(Some(_)))) {
            let next = self
                .advance()
                .map(|next| next.map(|line| line.map(|()| (self.number, self.text.clone()))));
            self.ahead.push_back(next);
        }
        Some(
            self.ahead
                .get(skipped)?
                .as_ref()
                .ok()?
                .as_ref()?
                .as_ref()
                .map_or("", |line| uncommented(&line.1)),
        )
    }

    /// The next lines, as many as it takes to tell a file's format.
    pub fn sample(&mut self) -> Vec<String> {
        (0..SAMPLE_LINES).map_while(|skipped| self.peek(skipped).map(String::from)).collect()
    }

    /// Where a line that has been peeked at stands.
    pub fn place_ahead(&self, skipped: usize) -> String {
        match self.ahead.get(skipped) {
            Some(Ok(Some(Ok((number, _))))) => format!("{}:{number}", self.name),
            _ => self.name.clone(),
        }
    }

    pub fn skip_peeked(&mut self, lines: usize) {
        self.ahead.drain(..lines);
    }

    pub fn next(&mut self) -> Next<Line<'_>> {
        let number = match self.ahead.pop_front() {
            Some(peeked) => peeked?.map(|line| {
                line.map(|(number, text)| {
                    self.text = text;
                    number
                })
            }),
            None => self.advance()?.map(|line| line.map(|()| self.number)),
        };
        let file = &*self.name;
        let text = uncommented(&self.text);
        let whole = &*self.text;
        Ok(number.map(|number| number.map(|number| Line { file, number, text, whole })))
    }

    /// Leaves the next line that has a word in `text`.
    fn advance(&mut self) -> Next<()> {
        let mut idle = 0;
        loop {
            self.number += 1;
            let place = |lines: &Self| format!("{}:{}", lines.name, lines.number);
            if !self.read_raw(idle).map_err(|error| error.at(place(self)))? {
                return Ok(None);
            }
            idle += self.raw.len() + 1;
            // No other encoding that the manual names can hold bytes that are not UTF-8.
            let whole = str::from_utf8(&self.raw)
                .map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(&self.raw).0, Into::into);
            let text = uncommented(&whole);
            if text.contains('\0') {
                let error = Error::new("this is not UTF-8 or UTF-16 text");
                return Ok(Some(Err(error.at(place(self)))));
            }
            // With no blank after it, a semicolon ends an empty cell.
            let start = text.trim_start_matches('\u{feff}').trim_start();
            let is_comment =
                start.starts_with(';') && start.trim_start_matches(';').starts_with([' ', '\t']);
            if !is_comment && Line::split(text).next().is_some() {
                (*whole).clone_into(&mut self.text);
                return Ok(Some(Ok(())));
            }
        }
    }

    /// Reads up to LF, CRLF or a lone CR. Returns false at the end of the file.
    fn read_raw(&mut self, idle: usize) -> Result<bool> {
        self.bytes += self.raw.len() as u64;
        self.raw.clear();
        if idle > MAX_IDLE_BYTES {
            fail!("blank lines and comments are past the limit of {MAX_IDLE_BYTES} bytes in a row");
        }
        if self.bytes > MAX_TEXT_BYTES {
            fail!("the text is past the limit of {MAX_TEXT_BYTES} bytes");
        }
        loop {
            let buffer = match self.reader.fill_buf() {
                Ok([]) => return Ok(!self.raw.is_empty()),
                Ok(buffer) => buffer,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(Error::of(error)),
            };
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let size = end.unwrap_or(buffer.len());
            self.raw.extend(&buffer[..size]);
            self.after_carriage_return = buffer.get(size) == Some(&b'\r');
            self.reader.consume(size + usize::from(end.is_some()));
            if self.raw.len() > MAX_LINE_BYTES {
                fail!("the line is longer than the limit of {MAX_LINE_BYTES} bytes");
            }
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Write};

    use super::*;

    fn read(bytes: &[u8]) -> Result<Vec<String>> {
        let mut lines = Lines::new(Input::from_reader("f", Cursor::new(bytes.to_vec()))?)?;
        let mut all = Vec::new();
        while let Some(line) = lines.next()?.transpose()? {
            all.push(format!(
                "{}:{}",
                line.number,
                Line::split(line.text).collect::<Vec<_>>().join(" ")
            ));
        }
        Ok(all)
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let utf16 = "\u{feff}a b\r\n\r\nc d\r\n".encode_utf16();
        for saved in [
            b"a b\n\nc d\n".to_vec(),
            b"a\tb\r\n\r\nc d".to_vec(),
            b"a b\r\rc d\r".to_vec(),
            b"\xef\xbb\xbf\"a\",\"b\"\n,\n c;d; # caf\xe9\n".to_vec(),
            b"a\xc2\xa0b\n; comment\nc d\n".to_vec(),
            utf16.clone().flat_map(u16::to_le_bytes).collect(),
            utf16.flat_map(u16::to_be_bytes).collect(),
            [gzip(b"a b\n\n"), gzip(b"c d\n")].concat(),
        ] {
            assert_eq!(read(&saved).unwrap(), ["1:a b", "3:c d"], "{saved:?}");
        }
    }

    #[test]
    fn what_is_not_whole_text_is_refused_with_its_line() {
        let cut = gzip(b"a b\n");
        for (bytes, message) in [
            (&b"a\n\xff\xfe\x00\n"[..], "f:2: this is not UTF-8"),
            (&[b'x'; MAX_LINE_BYTES + 1], "f:1: the line is longer"),
            (&cut[..cut.len() - 3], "gzip data is cut short"),
        ] {
            let error = read(bytes).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }
}
