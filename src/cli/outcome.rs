//! How a command ends.

use std::fmt::Display;

use crate::error::{Error, Result};

/// Why a command did not succeed, which decides the exit code.
pub(super) enum Failure {
    Failed(Error),
    /// The flags make no sense together.
    Usage(String),
    /// Why each of some requirements is not met.
    Unmet(Vec<String>),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub(super) type CommandResult<T = ()> = Result<T, Failure>;

pub(super) fn usage<T>(message: impl Display) -> CommandResult<T> {
    Err(Failure::Usage(message.to_string()))
}

pub(super) fn failed<T>(message: impl Display) -> CommandResult<T> {
    Err(Failure::Failed(Error::new(message)))
}

pub(super) fn require_agreement(agreed: bool) -> CommandResult {
    match agreed {
        true => Ok(()),
        false => failed("the engines disagree; please report this, with the inputs"),
    }
}
