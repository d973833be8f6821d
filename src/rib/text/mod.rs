//! The text of one route, which is all that is read without the feature `files`.

pub(super) mod route;
pub(super) mod spreadsheet;
pub(super) mod syntax;
