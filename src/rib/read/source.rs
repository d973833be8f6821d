//! A file whose format is known.

use super::options::Format;
use crate::files::{Input, Lines};

pub(super) enum Source {
    Mrt(Input),
    Text(Format, Lines),
}
