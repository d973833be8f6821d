//! Lines of words from a text file, however an editor or a spreadsheet saved it.

use std::io::{BufRead, BufReader, ErrorKind, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Input;
use crate::error::{Error, Result};

const MAX_LINE_BYTES: usize = 64 * 1024;

/// A line that has at least one word, without its comment.
pub(crate) struct Line<'a> {
    file: &'a str,
    pub number: u64,
    pub text: &'a str,
}

impl<'a> Line<'a> {
    pub fn words(&self) -> impl Iterator<Item = &'a str> + Clone + use<'a> {
        Self::split(self.text)
    }

    pub fn split(text: &str) -> impl Iterator<Item = &str> + Clone {
        text.split(is_separator).filter(|word| !word.is_empty())
    }

    pub fn place(&self) -> String {
        format!("{}:{}", self.file, self.number)
    }
}

/// The byte-order mark and the zero-width space come with files that were joined or pasted.
fn is_separator(c: char) -> bool {
    c.is_whitespace() || matches!(c, ',' | ';' | '"' | '\'' | '\u{feff}' | '\u{200b}' | '\u{1a}')
}

pub(crate) struct Lines {
    name: String,
    reader: BufReader<Box<dyn Read + Send>>,
    raw: Vec<u8>,
    text: String,
    number: u64,
    after_carriage_return: bool,
}

impl Lines {
    pub fn new(input: Input) -> Self {
        // Looking for a byte-order mark takes three bytes, which a short first line may not have.
        let decoded: Box<dyn Read + Send> = match input.may_be_utf16 {
            true => {
                Box::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).build(input.bytes))
            }
            false => input.bytes,
        };
        Self {
            name: input.name,
            reader: BufReader::with_capacity(64 * 1024, decoded),
            raw: Vec::new(),
            text: String::new(),
            number: 0,
            after_carriage_return: false,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the next line might have to wait for the writer of a pipe.
    pub fn may_block(&self) -> bool {
        let ahead = self.reader.buffer().trim_ascii_start();
        let is_plain =
            ahead.first().is_some_and(|&byte| byte.is_ascii_alphanumeric() || byte == b':');
        !is_plain || memchr::memchr2(b'\n', b'\r', ahead).is_none()
    }

    pub fn next(&mut self) -> Result<Option<Line<'_>>> {
        loop {
            self.number += 1;
            let place = |lines: &Self| format!("{}:{}", lines.name, lines.number);
            if !self.read_raw().map_err(|error| error.at(place(self)))? {
                return Ok(None);
            }
            let content = &self.raw[..memchr::memchr(b'#', &self.raw).unwrap_or(self.raw.len())];
            let text = match str::from_utf8(content) {
                Ok(text) if !text.contains('\0') => text,
                _ => return Err(Error::new("this is not UTF-8 or UTF-16 text").at(place(self))),
            };
            let is_comment = text.trim_start_matches('\u{feff}').trim_start().starts_with(';');
            if !is_comment && Line::split(text).next().is_some() {
                self.text.clear();
                self.text.push_str(text);
                return Ok(Some(Line { file: &self.name, number: self.number, text: &self.text }));
            }
        }
    }

    /// Reads up to LF, CRLF or a lone CR. Returns false at the end of the file.
    fn read_raw(&mut self) -> Result<bool> {
        self.raw.clear();
        loop {
            let buffer = match self.reader.fill_buf() {
                Ok([]) => return Ok(!self.raw.is_empty()),
                Ok(buffer) => buffer,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(Error::new(error)),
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
                return Err(Error::new(format_args!(
                    "the line is longer than the limit of {MAX_LINE_BYTES} bytes"
                )));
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
        let mut lines = Lines::new(Input::from_reader("f", Cursor::new(bytes.to_vec()))?);
        let mut all = Vec::new();
        while let Some(line) = lines.next()? {
            all.push(format!("{}:{}", line.number, line.words().collect::<Vec<_>>().join(" ")));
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
            (&b"a\n\xff\xfe\x01\n"[..], "f:2: this is not UTF-8"),
            (&[b'x'; MAX_LINE_BYTES + 1], "f:1: the line is longer"),
            (&cut[..cut.len() - 3], "gzip data is cut short"),
        ] {
            let error = read(bytes).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }
}
