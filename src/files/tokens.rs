//! How a line of text is cut into words.

use crate::error::{Result, fail};

/// The byte-order mark and the zero-width space come with files that were joined or pasted.
#[inline]
pub(crate) fn is_separator(c: char) -> bool {
    match c {
        '-'..=':' | 'a'..='z' => false,
        ' ' => true,
        _ => c.is_whitespace() || ",;\"'\u{feff}\u{200b}\u{1a}\u{201c}\u{201d}".contains(c),
    }
}

pub(crate) fn split(text: &str) -> impl Iterator<Item = &str> + Clone {
    text.split(is_separator).filter(|word| !word.is_empty())
}

#[cfg(feature = "files")]
pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(is_separator)
}

/// Whether it was pasted from a terminal with its prompt, as in `me@host:~$ ip route`.
#[cfg(feature = "files")]
pub(crate) fn is_prompt(text: &str) -> bool {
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
pub(crate) fn check_text(text: &str) -> Result<()> {
    let is_plain = text.bytes().fold(true, |is_plain, byte| is_plain & matches!(byte, 1..0x80));
    if !is_plain && text.contains(['\0', '\u{fffd}']) {
        fail!(
            "this is not UTF-8 text; convert the file from its encoding, as in `iconv -f WINDOWS-1252 -t UTF-8` or `iconv -f UTF-16LE -t UTF-8`"
        );
    }
    Ok(())
}
