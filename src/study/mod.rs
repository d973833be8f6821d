//! Questions about a table: what hardware for it would cost, and how the engines compare on it.

mod compare;
mod device;
mod energy;
mod model;
mod ports;
mod question;
mod sweep;
mod updates;

pub(crate) use compare::{Comparison, Contender, compare};
pub(crate) use device::Device;
pub(crate) use energy::Energy;
pub(crate) use model::{FamilyModel, Hardware, Model};
pub(crate) use ports::Sharing;
pub(crate) use question::{Question, Setting};
pub(crate) use sweep::{Sweep, Swept, sweep};
