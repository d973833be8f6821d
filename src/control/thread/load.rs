//! Replacing all static routes, and listing routes, without holding the control thread up.
//!
//! The caller's thread does the work, and gives the control thread only short jobs. For a load it
//! builds new engines from the kernel's routes and the new static ones. The control thread notes
//! what changes meanwhile, and makes those changes in the new engines before it swaps them in.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;

use itertools::Itertools;

use super::commands::ListedRoute;
use super::step::Control;
use crate::addr::Prefix;
use crate::control::export::ExportCompletion;
use crate::control::rib::{BestRoute, PendingLoad, Precedence, RouteSource, StaticRoutes};
use crate::cpu::check_memory;
use crate::error::{Result, fail};
use crate::lookup::{BuildOptions, Fib};
use crate::rib::{HopId, NextHop, Routes};

/// So many routes or next hops take the control thread well under a millisecond.
const ROUTES_AT_A_TIME: usize = 2048;
const HOPS_AT_A_TIME: usize = 256;
/// What a route takes while two engines are built of it.
const BYTES_PER_ROUTE: usize = 512;

/// A way to have the control thread do a job.
pub(crate) trait ControlThread {
    fn run<R: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Control) -> Result<R> + Send + 'static,
    ) -> Result<R>;
}

/// The routes that engines are built from, by the ids of the tables.
#[derive(Default)]
pub(super) struct MergedRoutes {
    pub routes: Routes,
    pub conflicts: BTreeSet<Prefix>,
}

impl MergedRoutes {
    pub fn of_static(statics: &StaticRoutes) -> Self {
        let mut merged = Self::default();
        for (prefix, hop) in statics.iter_from(Bound::Unbounded) {
            merged.routes.set(prefix, hop.id);
        }
        merged
    }

    pub fn add(&mut self, BestRoute { prefix, hop, precedence }: BestRoute) {
        match (self.routes.get(&prefix), precedence) {
            (None, _) | (_, Precedence::Wins) => _ = self.routes.set(prefix, hop),
            (Some(_), Precedence::Conflicts) => _ = self.conflicts.insert(prefix),
            (Some(_), Precedence::Yields) => {}
        }
    }
}

/// Replaces all static routes, as a whole or not at all. Workers see the old ones or the new, never
/// a mix. Returns notices of routes that leave by no port, or that the kernel refuses.
pub(crate) fn load_routes(
    control: &impl ControlThread,
    routes: Routes,
    source: RouteSource,
) -> Result<Vec<String>> {
    let count = routes.len();
    let engine = control.run(move |control| control.begin_load(count))?;
    build_and_commit(control, routes, source, &engine).or_else(|error| {
        control.run(|control| Ok(control.abandon_load()))?.wait();
        Err(error)
    })
}

fn build_and_commit(
    control: &impl ControlThread,
    routes: Routes,
    source: RouteSource,
    engine: &BuildOptions,
) -> Result<Vec<String>> {
    let mut unusable = None;
    let next_hops = routes.hops_in_use().map(|(id, next_hop)| (id, next_hop.clone()));
    for batch in &next_hops.chunks(HOPS_AT_A_TIME) {
        let batch = batch.collect_vec();
        unusable = unusable.or(control.run(move |control| control.acquire_for_load(&batch))?);
    }
    let loaded_hops =
        control.run(|control| Ok(control.pending_load().routes.loaded_hops.clone()))?;
    let statics =
        StaticRoutes { loaded: Arc::new(routes), loaded_hops, changes: Default::default() };
    let mut merged = MergedRoutes::of_static(&statics);
    let mut start = Bound::Unbounded;
    loop {
        let batch = control.run(move |control| {
            let routes = control.state.mirror.rib.best_routes_from(start.as_ref());
            Ok(routes.take(ROUTES_AT_A_TIME).collect_vec())
        })?;
        let Some(last) = batch.last() else { break };
        start = Bound::Excluded(last.prefix.clone());
        batch.into_iter().for_each(|route| merged.add(route));
    }
    let fibs = [Fib::build(&merged.routes, engine)?, Fib::build(&merged.routes, engine)?];

    // The kernel must have a route before we forward by it, or it would answer the packet too.
    let refused = control.run(move |control| {
        control.pending_load().routes.loaded = statics.loaded;
        Ok(control.export_all())
    })?;
    let refused = refused.wait();
    // The replaced routes come back too, so that this thread frees them, not the control thread.
    let (removed, _) = control.run(move |control| control.commit_load(merged, fibs, source))?;
    Ok(unusable.into_iter().chain(refused.or(removed.wait())).collect())
}

/// Calls `take` with each route but those to the machine's own addresses, in order.
pub(crate) fn list_routes(
    control: &impl ControlThread,
    mut take: impl FnMut(ListedRoute) -> Result<()>,
) -> Result<()> {
    let mut start = Bound::Unbounded;
    loop {
        let batch = control.run(move |control| {
            Ok(control.routes_from(start.as_ref()).take(ROUTES_AT_A_TIME).collect_vec())
        })?;
        let Some(last) = batch.last() else { return Ok(()) };
        start = Bound::Excluded(last.prefix.clone());
        batch.into_iter().try_for_each(&mut take)?;
    }
}

impl Control {
    fn pending_load(&mut self) -> &mut PendingLoad {
        self.state.mirror.rib.pending_load.get_or_insert_default()
    }

    fn begin_load(&mut self, routes: usize) -> Result<BuildOptions> {
        self.check_may_change_routes()?;
        if self.state.mirror.rib.pending_load.is_some() {
            fail!("other routes are being loaded");
        }
        let kernel_routes = self.state.mirror.rib.kernel_prefixes();
        // An engine takes up to twice its size while it is built.
        check_memory((routes + kernel_routes) * BYTES_PER_ROUTE + 4 * self.fib().bytes([1; 3]))?;
        self.pending_load();
        Ok(self.fib().options().clone())
    }

    /// Returns what is wrong with the first next hop that cannot be used.
    fn acquire_for_load(&mut self, next_hops: &[(HopId, NextHop)]) -> Result<Option<String>> {
        let wanted = || next_hops.iter().map(|(_, next_hop)| next_hop);
        self.await_ports(wanted())?;
        for (id, next_hop) in next_hops {
            let hop = self.state.acquire(next_hop);
            self.pending_load().routes.set_loaded_hop(*id, hop);
        }
        Ok(wanted().find_map(|next_hop| self.why_unusable(next_hop)))
    }

    fn abandon_load(&mut self) -> ExportCompletion {
        let rib = &mut self.state.mirror.rib;
        let Some(load) = rib.pending_load.take() else { return ExportCompletion::default() };
        rib.release_all(&load.routes);
        if load.routes.loaded.is_empty() { ExportCompletion::default() } else { self.export_all() }
    }

    fn commit_load(
        &mut self,
        MergedRoutes { routes, conflicts }: MergedRoutes,
        fibs: [Fib; 2],
        source: RouteSource,
    ) -> Result<(ExportCompletion, (Routes, StaticRoutes))> {
        self.check_may_change_routes()?;
        self.settle()?;
        let replaced = self.state.mirror.rib.commit_load(&routes, conflicts);
        self.state.review_all_hosts();
        self.publish_engines(fibs);
        (self.route_source, self.route_serial) = (source, self.route_serial + 1);
        // The routes are in force now, even if a worker stalls before it has them.
        self.settle().ok();
        Ok((self.export_all(), (routes, replaced)))
    }
}
