//! Updates without stopping a worker: two copies of the tables, of which workers read one.
//!
//! Changes are made in the other, which is then handed to the workers. Once they have all let go of
//! the first, it catches up. So a lookup sees a table before a batch of changes or after it, engines
//! are plain `&mut` structures, and there is never a third copy to free.

use std::sync::Arc;

use crate::error::Result;
use crate::forward::live::{Change, Tables};

pub(super) struct Publisher {
    pub active: Arc<Tables>,
    idle: Arc<Tables>,
    /// In the active copy, but not yet in the idle one.
    behind: Vec<Change>,
    /// In neither.
    pub pending: Vec<Change>,
}

impl Publisher {
    pub fn new(mut build: impl FnMut() -> Result<Tables>) -> Result<Self> {
        Ok(Self {
            active: Arc::new(build()?),
            idle: Arc::new(build()?),
            behind: Vec::new(),
            pending: Vec::new(),
        })
    }

    /// Returns the tables to give the workers, if there are changes and no worker holds the idle copy.
    pub fn flip(&mut self) -> Result<Option<&Arc<Tables>>> {
        let Some(idle) = Arc::get_mut(&mut self.idle) else { return Ok(None) };
        std::mem::take(&mut self.behind).iter().try_for_each(|change| idle.apply(change))?;
        if self.pending.is_empty() {
            return Ok(None);
        }
        self.pending.iter().try_for_each(|change| idle.apply(change))?;
        self.behind = std::mem::take(&mut self.pending);
        std::mem::swap(&mut self.active, &mut self.idle);
        Ok(Some(&self.active))
    }
}
