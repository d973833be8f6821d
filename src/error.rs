//! The one error type, which escapes control characters so that a file cannot drive the terminal.

use std::any::Any;
use std::{fmt, io};

/// Why an operation failed. Its text names the file, the place and the cause.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}", Printable(.message))]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The kinds of [`Error`] that a program may want to treat differently.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A table or an engine has no room for a route.
    TableFull,
    /// Opening, reading or writing a file or a socket failed.
    Io,
    /// Anything else, such as text that is not a route.
    Other,
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self { kind: ErrorKind::Other, message: cause.to_string() }
    }

    pub(crate) fn table_full(cause: impl fmt::Display) -> Self {
        Self { kind: ErrorKind::TableFull, ..Self::new(cause) }
    }

    /// Takes its kind from the type of `cause`.
    pub(crate) fn of(cause: impl fmt::Display + 'static) -> Self {
        let any: &dyn Any = &cause;
        let is_io = any.is::<io::Error>();
        #[cfg(feature = "cli")]
        let is_io = is_io || any.is::<rustix::io::Errno>();
        match any.downcast_ref::<Self>() {
            Some(error) => error.clone(),
            None if is_io => Self { kind: ErrorKind::Io, ..Self::new(cause) },
            None => Self::new(cause),
        }
    }

    /// Puts the place in front of the cause.
    pub(crate) fn at(self, place: impl fmt::Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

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

impl<T, E: fmt::Display + 'static> Place<T> for Result<T, E> {
    fn at(self, place: impl fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::of(cause).at(place))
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

    #[test]
    fn a_full_table_can_be_told_from_a_missing_file() {
        use crate::lookup::{BuildOptions, Engine, Fib};

        assert_eq!(crate::Routes::load("/no/such/file").unwrap_err().kind(), ErrorKind::Io);
        assert_eq!("1.2.3.4/40".parse::<crate::Prefix>().unwrap_err().kind(), ErrorKind::Other);
        let mut shallow = BuildOptions::from(Engine::Polp);
        shallow.polp.stages = Some(2);
        let routes = crate::testing::routes("198.18.0.1/32 a");
        assert_eq!(Fib::build(&routes, &shallow).unwrap_err().kind(), ErrorKind::TableFull);
    }
}
