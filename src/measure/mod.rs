//! Testing any forwarder from outside (`docs/measure.md`).
//!
//! One thread sends and receives, so both ends of a packet's way are timed by one clock.

// Each module uses only those above it.
mod tag;

mod templates;

mod traffic;

mod tracker;

mod ports;

mod neighbours;

mod tester;

mod sweep;

pub(crate) use neighbours::find_router;
pub(crate) use ports::TestPorts;
pub(crate) use sweep::{SizeSweep, TRIALS_PER_SIZE};
pub(crate) use templates::Templates;
pub(crate) use tester::{Limit, MeasuredTrial, Pace, Plan, Tester};
pub(crate) use tracker::PortCount;
pub(crate) use traffic::{FlowDestinations, FrameSize, Generator, RFC_2544_SIZES, from_captures};
