//! Whole numbers as spreadsheets save them: `10.0`, `2.0E+01`, `1 200` or `1,200.00`.

use std::borrow::Cow;

use crate::error::{Quoted, Result, fail};

/// A spreadsheet rounds a longer number to fit its cell, when it writes an exponent.
const MAX_UNROUNDED_DIGITS: usize = 7;

/// The digits of a whole number. Any other text is returned as it is.
pub(in crate::rib) fn plain_number(text: &str) -> Result<Cow<'_, str>> {
    let is_digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    if is_digits(text) || !text.starts_with(|c: char| c.is_ascii_digit()) {
        return Ok(text.into());
    }
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = match mantissa.rsplit_once(['.', ',']) {
        Some((whole, fraction)) if !whole.contains(&mantissa[whole.len()..][..1]) => {
            (whole, fraction)
        }
        // Several points make an address, and several commas part thousands.
        _ if mantissa.contains('.') => return Ok(text.into()),
        _ => (mantissa, ""),
    };
    let groups: Vec<&str> = whole.split(['.', ',', '\'', ' ', '\u{a0}', '\u{202f}']).collect();
    let is_grouped = groups.len() == 1
        || (groups[0].len() <= 3 && groups[1..].iter().all(|group| group.len() == 3));
    let digits = groups.concat() + fraction;
    let size = match exponent.parse::<u8>() {
        Ok(exponent) if is_grouped && is_digits(&digits) => {
            digits.len() - fraction.len() + usize::from(exponent)
        }
        _ => return Ok(text.into()),
    };
    if mantissa == text && whole.len() <= 3 && fraction.len() == 3 {
        fail!("{} could have thousands or decimals; write it in digits alone", Quoted(text));
    }
    if size > digits.len().max(MAX_UNROUNDED_DIGITS) {
        fail!("{} may have been rounded; save it with all its digits", Quoted(text));
    }
    let is_whole = digits.bytes().skip(size).all(|digit| digit == b'0');
    Ok(if is_whole { format!("{digits:0<size$.size$}").into() } else { text.into() })
}
