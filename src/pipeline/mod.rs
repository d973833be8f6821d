//! The stage contract and the two drivers that run it. This module knows no engine.

mod jobs;
mod lockstep;
pub(crate) mod ring;

use std::sync::Arc;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use strum::Display;

use crate::error::Result;
pub(crate) use jobs::{Job, Pipeline};
use lockstep::Lockstep;

/// Work cut into stages, each of which reads shared tables and writes only its slot.
pub(crate) trait Stages: Send + Sync + 'static {
    /// A burst, with all that its stages pass on to each other.
    type Slot: Send + 'static;

    /// At least 1.
    fn depth(&self) -> usize;

    /// A slot goes through the stages from 0 to `depth() - 1`, in order. Later ones do nothing.
    fn run(&self, stage: usize, slot: &mut Self::Slot);

    fn run_all(&self, slot: &mut Self::Slot) {
        (0..self.depth()).for_each(|stage| self.run(stage, slot));
    }
}

/// A burst or a bubble.
pub(crate) type Token<S> = Option<Box<<S as Stages>::Slot>>;

#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, ValueEnum, Display, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Mode {
    /// Call the stages in a row
    #[default]
    Inline,
    /// Join the stages by rings and advance them all on each tick
    Lockstep,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Layout {
    pub mode: Mode,
    /// For lockstep: a core for each run of stages. Empty keeps them all on the calling thread.
    pub stage_cores: Vec<usize>,
}

enum Driver<S: Stages> {
    Inline(Arc<S>),
    Lockstep(Lockstep<S>),
}

impl<S: Stages> Driver<S> {
    /// `caller_core` is where the calling thread is pinned.
    pub fn start(stages: Arc<S>, layout: &Layout, caller_core: usize) -> Result<Self> {
        Ok(match layout.mode {
            Mode::Inline => Self::Inline(stages),
            Mode::Lockstep => {
                Self::Lockstep(Lockstep::start(stages, &layout.stage_cores, caller_core)?)
            }
        })
    }

    /// How many ticks after it went in a token comes out.
    pub fn delay(&self) -> usize {
        match self {
            Self::Inline(_) => 0,
            Self::Lockstep(lockstep) => lockstep.depth(),
        }
    }

    fn retarget(&mut self, new: Arc<S>) -> Result<()> {
        match self {
            Self::Inline(stages) => *stages = new,
            Self::Lockstep(lockstep) => lockstep.retarget(new)?,
        }
        Ok(())
    }

    #[inline]
    pub fn tick(&mut self, mut token: Token<S>) -> Result<Token<S>> {
        match self {
            Self::Inline(stages) => {
                if let Some(slot) = &mut token {
                    stages.run_all(slot);
                }
                Ok(token)
            }
            Self::Lockstep(lockstep) => lockstep.tick(token),
        }
    }
}
