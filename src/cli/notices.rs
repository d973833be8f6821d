//! Notes, warnings and errors, which go to standard error.

use std::io::Write;

use crate::error::Printable;

pub(super) fn tell(kind: &str, message: &str) {
    // If standard error is closed, there is nowhere to report that.
    _ = writeln!(std::io::stderr(), "{kind}: {}", Printable(message));
}

pub(super) fn note_all(notices: &[String]) {
    notices.iter().for_each(|notice| tell("note", notice));
}

pub(super) fn warn_of(warnings: &[String]) {
    warnings.iter().for_each(|warning| tell("warning", warning));
}
