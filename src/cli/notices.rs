//! Notes, warnings and errors, which go to standard error.

use std::io::Write;

use crate::error::Printable;

pub(super) fn print_notice(kind: &str, message: &str) {
    // If standard error is closed, there is nowhere to report that.
    _ = writeln!(std::io::stderr(), "{kind}: {}", Printable(message));
}

pub(super) fn print_notes(notices: &[String]) {
    notices.iter().for_each(|notice| print_notice("note", notice));
}

pub(super) fn print_warnings(warnings: &[String]) {
    warnings.iter().for_each(|warning| print_notice("warning", warning));
}
