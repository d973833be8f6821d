//! One line of text, and how it is cut into words.

use crate::error::{Result, fail};

/// A line that has at least one word.
pub(crate) struct Line<'a> {
    pub number: u64,
    /// Without its comment.
    pub text: &'a str,
    /// With any `#` and what follows it, which in a table's cell is no comment.
    pub whole: &'a str,
}

impl<'a> Line<'a> {
    /// The byte-order mark and the zero-width space come with files that were joined or pasted.
    #[inline]
    pub fn is_separator(c: char) -> bool {
        match c {
            '-'..=':' | 'a'..='z' => false,
            ' ' => true,
            _ => c.is_whitespace() || ",;\"'\u{feff}\u{200b}\u{1a}\u{201c}\u{201d}".contains(c),
        }
    }

    pub fn split(text: &str) -> impl Iterator<Item = &str> + Clone {
        text.split(Self::is_separator).filter(|word| !word.is_empty())
    }

    pub fn trim(text: &str) -> &str {
        text.trim_matches(Self::is_separator)
    }

    /// Whether it was pasted from a terminal with its prompt, as in `me@host:~$ ip route`.
    pub fn is_prompt(text: &str) -> bool {
        let first = text.split_whitespace().next().unwrap_or_default();
        first == "$"
            || (first.contains('@')
                && !first.starts_with(|c: char| c.is_ascii_digit())
                && first.contains(':')
                && first.contains(['~', '/']))
    }

    /// Refuses U+FFFD, which the decoder puts for bytes that are not text, and NUL, which is half of
    /// UTF-16 that lacks a byte-order mark.
    #[inline]
    pub fn check_text(text: &str) -> Result<()> {
        let is_plain = text.bytes().fold(true, |is_plain, byte| is_plain & matches!(byte, 1..0x80));
        if !is_plain && text.contains(['\0', '\u{fffd}']) {
            fail!(
                "this is not UTF-8 text; convert the file from its encoding, as in `iconv -f WINDOWS-1252 -t UTF-8` or `iconv -f UTF-16LE -t UTF-8`"
            );
        }
        Ok(())
    }
}
