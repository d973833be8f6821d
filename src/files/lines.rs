//! Lines of words from a text file, however an editor or a spreadsheet saved it.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, ErrorKind, Read};

use super::Input;
use super::tokens;
use crate::error::{Error, Result, fail};

const MAX_LINE_BYTES: usize = 64 * 1024;
/// Blank lines and comments, with no other line between them.
const MAX_IDLE_BYTES: u64 = 16 << 20;
const SAMPLE_LINES: usize = 64;
const MAX_TEXT_BYTES: u64 = 16 << 30;

/// A line that has at least one word.
pub(crate) struct Line<'a> {
    pub number: u64,
    /// Without its comment.
    pub text: &'a str,
    /// With any `#` and what follows it, which in a table's cell is no comment.
    pub whole: &'a str,
}

#[derive(Default)]
struct StoredLine {
    number: u64,
    whole: String,
    comment_start: usize,
}

pub(crate) struct Lines {
    name: Box<str>,
    source: BufReader<Box<dyn Read + Send>>,
    /// It reads UTF-8, or what a byte-order mark says, and puts U+FFFD for bytes that are not text.
    /// `None` at the end of the file.
    decoder: Option<Box<encoding_rs::Decoder>>,
    text: String,
    /// Where the unread part of `text` starts.
    position: usize,
    current: StoredLine,
    peeked: VecDeque<StoredLine>,
    lines_read: u64,
    bytes_read: u64,
    after_carriage_return: bool,
    /// The first few comments whose `#` joins a word, each with its number. They may be table rows.
    pub joined_comments: Vec<(u64, String)>,
}

impl Lines {
    pub fn new(input: Input) -> Self {
        Self {
            name: input.name.into(),
            source: BufReader::with_capacity(64 * 1024, input.bytes),
            decoder: Some(Box::new(encoding_rs::UTF_8.new_decoder())),
            text: String::new(),
            position: 0,
            current: StoredLine::default(),
            peeked: VecDeque::new(),
            lines_read: 0,
            bytes_read: 0,
            after_carriage_return: false,
            joined_comments: Vec::new(),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The unread text: at least `size` bytes of it, unless the file ends sooner.
    pub fn unread(&mut self, size: usize) -> Result<&[u8]> {
        while self.text.len() - self.position < size
            && let Some(decoder) = &mut self.decoder
        {
            let bytes = match self.source.fill_buf() {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result.map_err(Error::of)?,
            };
            let is_end = bytes.is_empty();
            self.text.drain(..std::mem::take(&mut self.position));
            self.text.reserve(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or(0));
            let (_, read, _) = decoder.decode_to_string(bytes, &mut self.text, is_end);
            self.source.consume(read);
            self.decoder.take_if(|_| is_end);
        }
        Ok(&self.text.as_bytes()[self.position..])
    }

    /// Skips that much of [`Lines::unread`], for a format that is not read by lines at all.
    pub fn consume(&mut self, size: usize) {
        self.position += size;
    }

    /// Whether the next line might have to wait for the writer of a pipe.
    #[cfg(feature = "cli")]
    pub fn may_block(&self) -> bool {
        let ahead = self.text.as_bytes()[self.position..].trim_ascii_start();
        let is_plain =
            ahead.first().is_some_and(|&byte| byte.is_ascii_alphanumeric() || byte == b':');
        !is_plain || memchr::memchr2(b'\n', b'\r', ahead).is_none()
    }

    /// The line after the next `skipped`, without its comment.
    pub fn peek(&mut self, skipped: usize) -> Result<Option<&str>> {
        while self.peeked.len() <= skipped {
            let Some(line) = self.read_line(String::new())? else { break };
            self.peeked.push_back(line);
        }
        Ok(self.peeked.get(skipped).map(|line| &line.whole[..line.comment_start]))
    }

    /// Peeks at as many lines as it takes to tell a file's format.
    pub fn sample(&mut self) -> Result<Vec<String>> {
        let line = |n| self.peek(n).map(|text| text.map(String::from)).transpose();
        (0..SAMPLE_LINES).map_while(line).collect()
    }

    /// Where a line that has been peeked at stands.
    pub fn place_ahead(&self, skipped: usize) -> String {
        let line = self.peeked.get(skipped);
        line.map_or(self.name.to_string(), |line| format!("{}:{}", self.name, line.number))
    }

    /// Goes to the next line that has a word. Returns false at the end of the file.
    pub fn advance(&mut self) -> Result<bool> {
        let buffer = std::mem::take(&mut self.current).whole;
        let peeked = self.peeked.pop_front();
        let next = peeked.map_or_else(|| self.read_line(buffer), |line| Ok(Some(line)))?;
        Ok(next.map(|line| self.current = line).is_some())
    }

    pub fn current(&self) -> Line<'_> {
        let StoredLine { number, ref whole, comment_start } = self.current;
        Line { number, text: &whole[..comment_start], whole }
    }

    /// `whole` is only a buffer to reuse.
    fn read_line(&mut self, mut whole: String) -> Result<Option<StoredLine>> {
        let start = self.bytes_read;
        loop {
            self.lines_read += 1;
            let number = self.lines_read;
            let read = self.read_any_line(&mut whole, self.bytes_read - start);
            if !read.map_err(|error| error.at(format_args!("{}:{number}", self.name)))? {
                return Ok(None);
            }
            let comment_start = memchr::memchr(b'#', whole.as_bytes()).unwrap_or(whole.len());
            let text = whole[..comment_start].trim_start_matches('\u{feff}').trim_start();
            // With no blank after it, a semicolon ends an empty cell.
            let is_comment =
                text.starts_with(';') && text.trim_start_matches(';').starts_with([' ', '\t']);
            let is_rule = || text.contains("---") && text.chars().all(|c| "-+|: \t".contains(c));
            let is_blank = text.chars().all(tokens::is_separator);
            if !(is_comment || is_blank || (text.starts_with(['-', '+', '|']) && is_rule())) {
                return Ok(Some(StoredLine { number, whole, comment_start }));
            }
            let comment = whole.get(comment_start + 1..).unwrap_or_default();
            if comment.starts_with(char::is_alphanumeric)
                && self.joined_comments.len() < SAMPLE_LINES
            {
                self.joined_comments.push((number, comment.into()));
            }
        }
    }

    /// Reads up to LF, CRLF or a lone CR. Returns false at the end of the file.
    fn read_any_line(&mut self, line: &mut String, idle_bytes: u64) -> Result<bool> {
        if idle_bytes > MAX_IDLE_BYTES {
            fail!("blank lines and comments are past the limit of {MAX_IDLE_BYTES} bytes in a row");
        }
        if self.bytes_read > MAX_TEXT_BYTES {
            fail!("the text is past the limit of {MAX_TEXT_BYTES} bytes");
        }
        if self.after_carriage_return && self.unread(1)?.starts_with(b"\n") {
            self.position += 1;
        }
        line.clear();
        loop {
            self.unread(1)?;
            let text = &self.text[self.position..];
            let end = memchr::memchr2(b'\n', b'\r', text.as_bytes());
            let size = end.map_or(text.len(), |end| end + 1);
            line.push_str(&text[..end.unwrap_or(size)]);
            self.after_carriage_return = text[..size].ends_with('\r');
            self.position += size;
            self.bytes_read += size as u64;
            if line.len() > MAX_LINE_BYTES {
                fail!("the line is longer than the limit of {MAX_LINE_BYTES} bytes");
            }
            if end.is_some() || size == 0 {
                return Ok(end.is_some() || !line.is_empty());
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
        let mut read = Vec::new();
        while lines.advance()? {
            let Line { number, text, .. } = lines.current();
            tokens::check_text(text).map_err(|error| error.at(format_args!("f:{number}")))?;
            read.push(format!("{number}:{}", tokens::split(text).collect::<Vec<_>>().join(" ")));
        }
        Ok(read)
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
