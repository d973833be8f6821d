//! The ids by which the engines know the routes' targets.

use std::sync::Arc;

use foldhash::HashMap;

use crate::forward::Target;
use crate::rib::HopId;

/// A target with its id. Whoever acquires one must release it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct SharedHop {
    pub id: HopId,
    pub target: Arc<Target>,
}

struct Uses {
    id: HopId,
    count: usize,
}

#[derive(Default)]
pub(crate) struct HopIds {
    by_target: HashMap<Arc<Target>, Uses>,
    free: Vec<HopId>,
}

impl HopIds {
    /// Also says whether the id is new, and so has yet to be defined.
    pub fn acquire(&mut self, target: Arc<Target>) -> (SharedHop, bool) {
        let unused = HopId::nth(self.by_target.len());
        let slot = self.by_target.entry(target);
        let target = slot.key().clone();
        let uses = slot.or_insert_with(|| Uses { id: self.free.pop().unwrap_or(unused), count: 0 });
        uses.count += 1;
        (SharedHop { id: uses.id, target }, uses.count == 1)
    }

    pub fn release(&mut self, hop: &SharedHop) {
        let Some(uses) = self.by_target.get_mut(&hop.target) else { return };
        uses.count -= 1;
        if uses.count == 0 {
            self.free.push(uses.id);
            self.by_target.remove(&hop.target);
        }
    }

    /// How often this target has been acquired and not released.
    pub fn uses_of(&self, target: &Target) -> usize {
        self.by_target.get(target).map_or(0, |uses| uses.count)
    }

    pub fn iter(&self) -> impl Iterator<Item = (HopId, &Arc<Target>)> {
        self.by_target.iter().map(|(target, uses)| (uses.id, target))
    }
}
