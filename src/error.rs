//! The one error type, and the rule that text from a file never drives the terminal.

use std::fmt;

/// Why an operation failed. Its text names the file, the place and the cause.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    message: String,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self { message: cause.to_string() }
    }

    /// Puts the place in front of the cause.
    pub(crate) fn at(self, place: impl fmt::Display) -> Self {
        Self::new(format_args!("{place}: {}", self.message))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable(&self.message).fmt(f)
    }
}

impl std::error::Error for Error {}

/// Returns early with an [`Error`] made from a format string.
macro_rules! fail {
    ($($format:tt)*) => {
        return Err($crate::error::Error::new(format_args!($($format)*)))
    };
}
pub(crate) use fail;

/// Names the place where a failure happened.
pub(crate) trait Place<T> {
    fn at(self, place: impl fmt::Display) -> Result<T>;
}

impl<T, E: fmt::Display> Place<T> for Result<T, E> {
    fn at(self, place: impl fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::new(cause).at(place))
    }
}

/// Displays text with its control characters escaped.
pub(crate) struct Printable<'a>(pub &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c.is_control() {
            true => c.escape_default().fmt(f),
            false => fmt::Write::write_char(f, c),
        })
    }
}

/// Displays a user's word in quotes, shortened if it would swamp the message.
pub(crate) struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.char_indices().nth(80) {
            Some((cut, _)) => write!(f, "`{}...`", Printable(&self.0[..cut])),
            None => write!(f, "`{}`", Printable(self.0)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped() {
        let error = Error::new("bad \x1b[2J word").at("routes.txt:3");
        assert_eq!(error.to_string(), "routes.txt:3: bad \\u{1b}[2J word");
    }
}
