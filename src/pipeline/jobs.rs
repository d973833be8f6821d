//! A driver and a queue: only slots go through the stages, while their payloads wait in the queue.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Driver, Layout, Stages};
use crate::error::Result;

pub(crate) struct Job<S: Stages, C> {
    pub slot: Box<S::Slot>,
    pub payload: Box<C>,
}

/// Jobs leave in the order they came. Once as many exist as can be under way, none is allocated.
pub(crate) struct Pipeline<S: Stages, C> {
    driver: Driver<S>,
    waiting: VecDeque<Box<C>>,
    spare: Vec<Job<S, C>>,
}

impl<S: Stages<Slot: Default>, C: Default> Pipeline<S, C> {
    /// `caller_core` is where the calling thread is pinned.
    pub fn start(stages: Arc<S>, layout: &Layout, caller_core: usize) -> Result<Self> {
        let driver = Driver::start(stages, layout, caller_core)?;
        Ok(Self {
            waiting: VecDeque::with_capacity(driver.delay() + 1),
            spare: Vec::with_capacity(driver.delay() + 1),
            driver,
        })
    }

    /// A job to fill. It holds whatever it was last used for.
    #[inline]
    pub fn spare(&mut self) -> Job<S, C> {
        self.spare.pop().unwrap_or_else(|| Job { slot: Box::default(), payload: Box::default() })
    }

    #[inline]
    pub fn recycle(&mut self, job: Job<S, C>) {
        self.spare.push(job);
    }

    /// Takes a job or a bubble, and gives back what has been through every stage.
    #[inline]
    pub fn tick(&mut self, job: Option<Job<S, C>>) -> Result<Option<Job<S, C>>> {
        let token = job.map(|job| {
            self.waiting.push_back(job.payload);
            job.slot
        });
        let done = self.driver.tick(token)?;
        Ok(done.and_then(|slot| Some(Job { slot, payload: self.waiting.pop_front()? })))
    }

    /// Goes on with other tables. No job may be under way, so that none sees a mix of the two.
    pub fn retarget(&mut self, stages: Arc<S>) -> Result<()> {
        debug_assert!(self.is_empty());
        self.driver.retarget(stages)
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }
}
