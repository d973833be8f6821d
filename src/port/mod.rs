//! Bursts of frames in and out.

mod burst;
pub(crate) mod capture;
pub(crate) mod packet;

pub(crate) use burst::{Frame, Frames};
