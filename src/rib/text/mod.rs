//! The text of one route. Without the feature `files`, only that of a next hop is read.

pub(super) mod attributes;
pub(super) mod route;
pub(super) mod spreadsheet;
#[cfg(feature = "files")]
pub(super) mod syntax;
