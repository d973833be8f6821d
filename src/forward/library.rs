//! Forwarding for programs that bring their own frames.

use super::Egress;
use super::batch::Batch;
use crate::error::Error;
use crate::lookup::{Engine, Fib, Lookups};
use crate::pipeline::Stages;
use crate::port::{Frame, Frames};
use crate::rib::Routes;

const BURST: usize = 256;

/// What a [`Forwarder`] did with one frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome<'a> {
    /// It is to be sent.
    Forwarded {
        /// The route's device, or else its gateway or its word.
        port: &'a str,
        /// The frame, with its TTL lowered and its MAC addresses rewritten.
        frame: &'a [u8],
    },
    /// It is for the router itself.
    Local,
    /// It was dropped, for the reason that reports give this name, such as `no_route`.
    Dropped(&'static str),
}

/// Checks, routes and rewrites Ethernet frames as `fibline replay` does.
pub struct Forwarder {
    fib: Fib,
    egress: Egress,
    batch: Batch,
    lookups: Lookups,
}

impl Forwarder {
    /// Builds `engine` from `routes`.
    pub fn new(routes: &Routes, engine: Engine) -> Result<Self, Error> {
        let (fib, egress) = (Fib::new(routes, engine)?, Egress::new(routes, 0));
        Ok(Self { fib, egress, batch: Batch::default(), lookups: Lookups::default() })
    }

    /// Calls `report` once for each frame, in order. Frames are taken a burst at a time, so many
    /// in one call are faster than one in each. A frame over 512 KiB is dropped as `truncated`.
    pub fn forward(
        &mut self,
        frames: impl IntoIterator<Item = impl AsRef<[u8]>>,
        mut report: impl FnMut(Outcome),
    ) {
        let (Self { fib, egress, batch, lookups }, mut frames) = (self, frames.into_iter().fuse());
        loop {
            batch.frames.clear();
            while batch.frames.len() < BURST
                && !batch.frames.is_full()
                && let Some(frame) = frames.next()
            {
                let bytes = Some(frame.as_ref()).filter(|all| all.len() <= Frames::BURST_BYTES);
                batch.frames.push(Frame::default(), bytes.unwrap_or_default());
            }
            if batch.frames.is_empty() {
                return;
            }
            batch.classify(lookups);
            fib.run_all(lookups);
            batch.route(lookups, egress);
            for (verdict, (_, frame)) in batch.verdicts.iter().zip(batch.frames.iter()) {
                report(match (verdict.port(), verdict.reason()) {
                    (Some(port), _) => {
                        Outcome::Forwarded { port: &egress.ports()[port as usize], frame }
                    }
                    (_, Some(reason)) => Outcome::Dropped(reason.name()),
                    _ => Outcome::Local,
                });
            }
        }
    }
}

impl std::fmt::Debug for Forwarder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Forwarder").field("fib", &self.fib).finish_non_exhaustive()
    }
}
