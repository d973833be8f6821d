//! Questions about a table: what hardware for it would cost, and how the engines compare on it.

mod compare;
mod model;
mod sweep;

pub(crate) use compare::{Comparison, Contender, compare};
pub(crate) use model::{Device, FamilyModel, Hardware, Model, Question};
pub(crate) use sweep::Sweep;
