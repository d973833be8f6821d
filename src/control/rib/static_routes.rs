//! The routes that the operator has given: a table that was loaded, and single changes since.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use itertools::{EitherOrBoth, Itertools};

use super::hop_ids::SharedHop;
use crate::addr::Prefix;
use crate::rib::{HopId, Routes};

/// Who gave the loaded table.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RouteSource {
    /// The `--routes` files.
    Files,
    #[default]
    Ctl,
}

/// A copy shares the loaded table, so that another thread can walk it.
#[derive(Clone, Default)]
pub(crate) struct StaticRoutes {
    pub loaded: Arc<Routes>,
    /// By the index of a next hop of `loaded`, for those that a route uses.
    pub loaded_hops: Arc<Vec<Option<SharedHop>>>,
    /// `None` withdraws a route of `loaded`.
    pub changes: BTreeMap<Prefix, Option<SharedHop>>,
}

impl StaticRoutes {
    fn loaded_hop(&self, id: HopId) -> Option<&SharedHop> {
        self.loaded_hops.get(id.index())?.as_ref()
    }

    pub fn get(&self, prefix: &Prefix) -> Option<&SharedHop> {
        match self.changes.get(prefix) {
            Some(change) => change.as_ref(),
            None => self.loaded_hop(self.loaded.get(prefix)?),
        }
    }

    /// In ascending order.
    pub fn iter_from<'a>(
        &'a self,
        start: Bound<&Prefix>,
    ) -> impl Iterator<Item = (Prefix, &'a SharedHop)> + use<'a> {
        let changes = self.changes.range((start, Bound::Unbounded));
        let loaded = self.loaded.iter_from(start);
        let merged = loaded.merge_join_by(changes, |(loaded, _), (changed, _)| loaded.cmp(changed));
        merged.filter_map(|routes| match routes {
            EitherOrBoth::Left((prefix, id)) => Some((prefix, self.loaded_hop(id)?)),
            EitherOrBoth::Right((prefix, hop)) | EitherOrBoth::Both(_, (prefix, hop)) => {
                Some((prefix.clone(), hop.as_ref()?))
            }
        })
    }

    pub fn set_loaded_hop(&mut self, id: HopId, hop: SharedHop) {
        let hops = Arc::make_mut(&mut self.loaded_hops);
        hops.resize(hops.len().max(id.index() + 1), None);
        hops[id.index()] = Some(hop);
    }

    /// One for each hop that has been acquired.
    pub fn hops(&self) -> impl Iterator<Item = &SharedHop> {
        self.loaded_hops.iter().chain(self.changes.values()).flatten()
    }

    pub fn has_ip_routes(&self) -> bool {
        let first = self.iter_from(Bound::Unbounded).next();
        first.is_some_and(|(prefix, _)| prefix.address().is_some())
    }
}
