//! Updates without stopping a worker: two copies of the tables, of which workers read one.
//!
//! Changes are made in the other, which is then handed to the workers. Once they have all let go of
//! the first, it catches up. So a lookup sees a table before a batch of changes or after it, engines
//! are plain `&mut` structures, and there is never a third copy to free.

use std::sync::Arc;

use crate::error::Result;
use crate::lookup::Fib;
use crate::rib::Update;

pub(crate) trait Changeable {
    type Change;

    fn change(&mut self, change: &Self::Change) -> Result<()>;
}

impl Changeable for Fib {
    type Change = Update;

    fn change(&mut self, update: &Update) -> Result<()> {
        self.apply(update)
    }
}

pub(crate) struct Publisher<T: Changeable> {
    pub active: Arc<T>,
    idle: Arc<T>,
    /// In the active copy, but not yet in the idle one.
    behind: Vec<T::Change>,
    /// In neither.
    pub pending: Vec<T::Change>,
}

impl<T: Changeable> Publisher<T> {
    pub fn new(mut build: impl FnMut() -> Result<T>) -> Result<Self> {
        Ok(Self {
            active: Arc::new(build()?),
            idle: Arc::new(build()?),
            behind: Vec::new(),
            pending: Vec::new(),
        })
    }

    /// Returns the tables to give the workers, if there are changes and no worker holds the idle copy.
    pub fn flip(&mut self) -> Result<Option<&Arc<T>>> {
        let Some(idle) = Arc::get_mut(&mut self.idle) else { return Ok(None) };
        std::mem::take(&mut self.behind).iter().try_for_each(|change| idle.change(change))?;
        if self.pending.is_empty() {
            return Ok(None);
        }
        self.pending.iter().try_for_each(|change| idle.change(change))?;
        self.behind = std::mem::take(&mut self.pending);
        std::mem::swap(&mut self.active, &mut self.idle);
        Ok(Some(&self.active))
    }

    /// Whether every worker has every change.
    pub fn is_settled(&self) -> bool {
        self.pending.is_empty() && Arc::strong_count(&self.idle) == 1
    }
}
