//! The kernel's routes and ours, merged: which wins for each prefix, and under which next-hop id.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;

use super::routes::{self, Candidate, Choice, Ignored, KernelRoute, Rank, RouteEvent};
use crate::addr::{Family, Prefix};
use crate::forward::{Device, Target};
use crate::port::PortId;
use crate::rib::{HopId, Update};

/// A route with no more prefixes than this lists them, so that a link can go without a search.
const FEW_PREFIXES: usize = 32;

/// The route that we are to have to each prefix, if any.
pub(super) type OurChanges = BTreeMap<Prefix, Option<Arc<Target>>>;

/// In this order, an id is always defined before a route uses it.
pub(super) enum Edit {
    Define(HopId, Arc<Target>),
    Route(Update),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Origin {
    /// The kernel's local table, and its main one.
    Local,
    #[default]
    Kernel,
    /// A route file, or the control socket.
    Static,
}

#[derive(Default)]
pub(super) struct Entry {
    kernel: Box<[Candidate]>,
    ours: Option<Arc<Target>>,
    pub winner: Option<Arc<Target>>,
    pub origin: Origin,
    /// The kernel has routes here, but a plain lookup among them may not find the winner.
    pub contested: bool,
}

/// The prefixes of one of the kernel's routes.
struct Users {
    count: usize,
    /// `None` once there have been too many.
    few: Option<Vec<Prefix>>,
}

#[derive(Default)]
pub(super) struct Rib {
    entries: BTreeMap<Prefix, Entry>,
    users: HashMap<Arc<KernelRoute>, Users>,
    /// Routes to single neighbours. They only speed up what a shorter route says, so any other
    /// route to the address wins, and they are neither listed nor counted.
    hosts: HashMap<Prefix, Arc<Target>>,
    /// The routes of the local table that are not for one address.
    local_networks: BTreeSet<Prefix>,
    ignored: Ignored,
    /// The number of the last dump.
    pub dump: u32,
    /// The id of each target that wins somewhere, and for how many prefixes.
    hops: HashMap<Arc<Target>, (HopId, usize)>,
    free_ids: Vec<HopId>,
    /// By family.
    pub counts: [usize; 3],
    pub edits: Vec<Edit>,
    /// The prefixes whose entry may have changed since this was cleared, winner or not.
    pub touched: Vec<Prefix>,
    /// No route expires before this.
    pub next_expiry: Option<Instant>,
}

impl Rib {
    pub fn entry(&self, prefix: &Prefix) -> Option<&Entry> {
        self.entries.get(prefix)
    }

    /// Each prefix comes just before those that it covers.
    pub fn entries(&self) -> impl Iterator<Item = (&Prefix, &Entry)> {
        self.entries.iter()
    }

    pub fn winner(&self, prefix: &Prefix) -> Option<(Origin, &Arc<Target>)> {
        self.entries.get(prefix).and_then(|entry| Some((entry.origin, entry.winner.as_ref()?)))
    }

    /// Each of the kernel's routes once, whatever the number of its prefixes.
    pub fn kernel_routes(&self) -> impl Iterator<Item = &KernelRoute> {
        self.users.keys().map(Arc::as_ref)
    }

    /// The machine's own addresses come first; then our routes win a tie with the kernel's.
    fn elect(&self, prefix: &Prefix, entry: &mut Entry) {
        let ignored = &self.ignored[usize::from(prefix.family() == Family::Ipv6)];
        let Choice { winner, skipped } = routes::choose(prefix, &entry.kernel, ignored);
        // Whether a local network hides the longer routes within it depends on the kernel's history.
        let is_hidden =
            self.local_networks.iter().any(|network| network != prefix && network.contains(prefix));
        (entry.origin, entry.winner, entry.contested) = match (winner, &entry.ours) {
            (Some((Rank::Local(_), target)), _) => (Origin::Local, Some(target), skipped),
            (_, Some(ours)) => (Origin::Static, Some(ours.clone()), !entry.kernel.is_empty()),
            (Some(_), _) if is_hidden => {
                (Origin::Kernel, Some(Arc::new(Target::single(Device::Tunnel(0), None))), true)
            }
            (Some((_, target)), _) => {
                (Origin::Kernel, Some(target.clone()), skipped || *target == Target::Local)
            }
            (None, None) => (Origin::Kernel, None, skipped),
        };
    }

    /// Lets `change` alter the kernel's routes and ours for `prefix`, and records what follows.
    fn edit(
        &mut self,
        prefix: &Prefix,
        change: impl FnOnce(&mut Vec<Candidate>, &mut Option<Arc<Target>>),
    ) {
        let mut entry = self.entries.get_mut(prefix).map(std::mem::take).unwrap_or_default();
        let before = entry.winner.take();
        let mut candidates = entry.kernel.to_vec();
        change(&mut candidates, &mut entry.ours);
        candidates.iter_mut().for_each(|new| self.add_user(&mut new.route, prefix));
        entry.kernel.iter().for_each(|old| self.remove_user(&old.route, prefix));
        entry.kernel = candidates.into();
        self.elect(prefix, &mut entry);

        let count = &mut self.counts[prefix.family() as usize];
        *count = *count + usize::from(entry.winner.is_some()) - usize::from(before.is_some());
        let host = self.hosts.get(prefix).cloned();
        entry.winner = self
            .install(prefix, before.or(host.clone()), entry.winner.clone().or(host))
            .filter(|_| entry.winner.is_some());
        let is_local_network = entry.origin == Origin::Local && !prefix.is_host();
        match entry.kernel.is_empty() && entry.ours.is_none() {
            true => self.entries.remove(prefix),
            false => self.entries.insert(prefix.clone(), entry),
        };
        self.touched.push(prefix.clone());
        let changed = match is_local_network {
            true => self.local_networks.insert(prefix.clone()),
            false => self.local_networks.remove(prefix),
        };
        if changed {
            let within = self
                .entries
                .range(prefix..)
                .map(|(own, _)| own)
                .take_while(|own| prefix.contains(own));
            within.cloned().collect::<Vec<_>>().iter().for_each(|own| self.elect_again(own));
        }
    }

    fn elect_again(&mut self, prefix: &Prefix) {
        self.edit(prefix, |_, _| {});
    }

    /// Makes `route` the shared copy of itself.
    fn add_user(&mut self, route: &mut Arc<KernelRoute>, prefix: &Prefix) {
        self.next_expiry = self
            .next_expiry
            .into_iter()
            .chain(route.expires.filter(|&end| end > Instant::now()))
            .min();
        let slot = self.users.entry(route.clone());
        *route = slot.key().clone();
        let users = slot.or_insert(Users { count: 0, few: Some(Vec::new()) });
        users.count += 1;
        users.few.take_if(|few| few.len() == FEW_PREFIXES);
        users.few.iter_mut().for_each(|few| few.push(prefix.clone()));
    }

    fn remove_user(&mut self, route: &Arc<KernelRoute>, prefix: &Prefix) {
        let Some(users) = self.users.get_mut(route) else { return };
        users.count -= 1;
        if let Some(few) = &mut users.few {
            few.iter().position(|own| own == prefix).map(|known| few.swap_remove(known));
        }
        if users.count == 0 {
            self.users.remove(route);
        }
    }

    /// Changes what the tables have for `prefix`. Returns the shared copy of `after`.
    fn install(
        &mut self,
        prefix: &Prefix,
        before: Option<Arc<Target>>,
        after: Option<Arc<Target>>,
    ) -> Option<Arc<Target>> {
        if before == after {
            return before;
        }
        let (hop, shared) = after.map(|target| self.acquire(target)).unzip();
        self.edits.push(Edit::Route(Update { prefix: prefix.clone(), hop }));
        before.inspect(|target| self.release(target));
        shared
    }

    fn acquire(&mut self, target: Arc<Target>) -> (HopId, Arc<Target>) {
        let unused = HopId::nth(self.hops.len());
        let slot = self.hops.entry(target);
        let shared = slot.key().clone();
        let (id, uses) = slot.or_insert_with(|| {
            let id = self.free_ids.pop().unwrap_or(unused);
            self.edits.push(Edit::Define(id, shared.clone()));
            (id, 0)
        });
        *uses += 1;
        (*id, shared)
    }

    fn release(&mut self, target: &Arc<Target>) {
        let Some((id, uses)) = self.hops.get_mut(target) else { return };
        *uses -= 1;
        if *uses == 0 {
            self.free_ids.push(*id);
            self.hops.remove(target);
        }
    }

    /// For when ports, neighbours or next-hop objects have changed under the routes.
    pub fn redefine_hops(&mut self, is_affected: impl Fn(&Target) -> bool) {
        let affected = self.hops.iter().filter(|(target, _)| is_affected(target));
        self.edits.extend(affected.map(|(target, &(id, _))| Edit::Define(id, target.clone())));
    }

    /// Whether one of our routes in use leaves by the port with this id.
    pub fn names_port(&self, id: PortId) -> bool {
        self.hops
            .keys()
            .flat_map(|target| target.paths())
            .any(|path| path.device == Device::Port(id))
    }

    pub fn set_host(&mut self, prefix: Prefix, target: Option<Target>) {
        let before = self.hosts.remove(&prefix);
        let after = target.map(Arc::new);
        if self.winner(&prefix).is_none() {
            self.install(&prefix, before, after.clone());
        }
        self.hosts.extend(after.map(|target| (prefix, target)));
    }

    pub fn follow(&mut self, present: bool, RouteEvent { prefix, routes, placing }: RouteEvent) {
        let family = prefix.family();
        let seen = self.dump;
        self.edit(&prefix, |all, _| match present {
            true => {
                let new =
                    routes.into_iter().map(|route| Candidate { route: Arc::new(route), seen });
                routes::add(all, new.collect(), placing, family);
            }
            false => routes::remove(all, &routes, family),
        });
    }

    /// The prefixes that have a route for which `test` holds.
    pub fn prefixes_with(&self, test: impl Fn(&KernelRoute) -> bool) -> Vec<Prefix> {
        let lists = self
            .users
            .iter()
            .filter(|(route, _)| test(route))
            .map(|(_, users)| users.few.as_deref());
        lists.collect::<Option<Vec<_>>>().map(|lists| lists.concat()).unwrap_or_else(|| {
            let all = self
                .entries
                .iter()
                .filter(|(_, entry)| entry.kernel.iter().any(|own| test(&own.route)));
            all.map(|(prefix, _)| prefix.clone()).collect()
        })
    }

    /// Lets `change` alter the kernel's routes to each prefix that has one for which `test` holds.
    pub fn rework(
        &mut self,
        test: impl Fn(&KernelRoute) -> bool,
        mut change: impl FnMut(&mut Vec<Candidate>, Family),
    ) {
        for prefix in self.prefixes_with(test) {
            self.edit(&prefix, |all, _| change(all, prefix.family()));
        }
    }

    /// The routes of one family that the last dump did not list, and no event has announced since.
    pub fn unseen(&self, family: Family) -> Vec<(Prefix, Arc<KernelRoute>)> {
        let all = self.entries.iter().filter(|(prefix, _)| prefix.family() == family);
        let candidates =
            all.flat_map(|(prefix, entry)| entry.kernel.iter().map(move |own| (prefix, own)));
        candidates
            .filter(|(_, own)| own.seen != self.dump)
            .map(|(prefix, own)| (prefix.clone(), own.route.clone()))
            .collect()
    }

    pub fn set_ignored(&mut self, ignored: Ignored) {
        let changed: Vec<u32> = ignored
            .iter()
            .zip(&self.ignored)
            .flat_map(|(new, old)| new.symmetric_difference(old))
            .copied()
            .collect();
        self.ignored = ignored;
        if !changed.is_empty() {
            self.rework(
                |route| changed.iter().any(|&index| route.target.uses_interface(index)),
                |_, _| {},
            );
        }
    }

    /// Passes over the routes whose time is up. The kernel announces that only much later.
    pub fn expire(&mut self) {
        let now = Instant::now();
        if self.next_expiry.is_some_and(|end| end <= now) {
            self.next_expiry = self
                .kernel_routes()
                .filter_map(|route| route.expires)
                .filter(|&end| end > now)
                .min();
            self.rework(|route| route.expires.is_some_and(|end| end <= now), |_, _| {});
        }
    }

    /// Each of our routes, as a change that would remove it.
    pub fn withdrawals(&self) -> OurChanges {
        let ours = self.entries.iter().filter(|(_, entry)| entry.ours.is_some());
        ours.map(|(prefix, _)| (prefix.clone(), None)).collect()
    }

    /// Sets or removes routes of ours. Returns the changes that would undo it.
    pub fn change_ours(&mut self, changes: OurChanges) -> OurChanges {
        let each = changes
            .into_iter()
            .map(|(prefix, target)| (prefix.clone(), self.set_ours(prefix, target)));
        each.collect()
    }

    /// Returns the route that we had to the prefix.
    pub fn set_ours(
        &mut self,
        prefix: Prefix,
        mut target: Option<Arc<Target>>,
    ) -> Option<Arc<Target>> {
        self.edit(&prefix, |_, ours| std::mem::swap(ours, &mut target));
        target
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::routes::Placing::{self, Dumped, First, Last, Replace};

    fn by(index: u32, rank: Rank) -> KernelRoute {
        KernelRoute::plain(rank, Target::single(Device::Interface(index), None))
    }

    /// Follows an event, and returns the interfaces of the winner.
    fn follow(
        rib: &mut Rib,
        prefix: &str,
        placing: Option<Placing>,
        routes: &[KernelRoute],
    ) -> Vec<u32> {
        let prefix: Prefix = prefix.parse().unwrap();
        let event = RouteEvent {
            prefix: prefix.clone(),
            routes: routes.into(),
            placing: placing.unwrap_or(Last),
        };
        rib.follow(placing.is_some(), event);
        let paths = match rib.winner(&prefix).map(|winner| &**winner.1) {
            Some(Target::Rivals(rivals)) => rivals[0].paths(),
            winner => winner.map_or(&[][..], Target::paths),
        };
        paths.iter().filter_map(|path| path.device.interface()).collect()
    }

    #[test]
    fn the_best_ipv4_route_wins_and_ids_are_reused() {
        let mut rib = Rib::default();
        let prefix = "198.18.0.0/15";
        let twin = KernelRoute { details: 1, ..by(4, Rank::Main(10)) };
        for (placing, route, winner) in [
            (Some(First), by(2, Rank::Main(20)), 2),
            (Some(First), by(1, Rank::Main(10)), 1),
            (Some(Last), by(3, Rank::Main(10)), 1),
            (Some(First), by(4, Rank::Main(10)), 4),
            (Some(Last), twin.clone(), 4),
            (Some(Replace), by(5, Rank::Main(10)), 5),
            (None, by(5, Rank::Main(10)), 1),
            (None, by(1, Rank::Main(10)), 3),
            (None, by(3, Rank::Main(10)), 4),
            (None, by(4, Rank::Main(10)), 4),
            (None, twin, 2),
            (Some(First), by(6, Rank::Unfollowed(0)), 2),
        ] {
            assert_eq!(follow(&mut rib, prefix, placing, &[route]), [winner]);
        }
        rib.set_ours(prefix.parse().unwrap(), Some(by(7, Rank::Main(0)).target));
        assert_eq!(follow(&mut rib, prefix, Some(First), &[by(8, Rank::Main(0))]), [7]);
        assert_eq!(follow(&mut rib, prefix, Some(First), &[by(9, Rank::Local(0))]), [9]);
        rib.rework(|_| true, |all, _| all.clear());
        rib.change_ours(rib.withdrawals());
        assert_eq!((rib.counts, rib.hops.len(), rib.free_ids.len()), ([0; 3], 0, 2));
        assert!(rib.entries.is_empty() && rib.users.is_empty());
    }

    #[test]
    fn ipv6_paths_join_and_preference_carrier_and_age_decide() {
        let mut rib = Rib::default();
        let prefix = "2001:db8::/32";
        let path = |index| KernelRoute { shares_flows: true, ..by(index, Rank::Main(1024)) };
        let high = KernelRoute { preference: 1, ..by(4, Rank::Main(1024)) };
        assert_eq!(follow(&mut rib, prefix, Some(Last), &[path(1)]), [1]);
        assert_eq!(follow(&mut rib, prefix, Some(Last), &[path(2), path(1)]), [1, 2]);
        assert_eq!(follow(&mut rib, prefix, Some(Last), std::slice::from_ref(&high)), [4]);
        assert_eq!(follow(&mut rib, prefix, Some(Replace), &[path(2), path(3)]), [4]);
        let expired = KernelRoute { expires: Some(Instant::now()), ..high };
        assert_eq!(follow(&mut rib, prefix, Some(Last), &[expired]), [2, 3]);
        rib.set_ignored([[3].into_iter().collect(), [2].into_iter().collect()]);
        assert_eq!(follow(&mut rib, prefix, None, &[path(1)]), [3]);
        assert_eq!(follow(&mut rib, prefix, None, &[path(3)]), [0; 0]);
    }

    #[test]
    fn a_dump_puts_routes_in_its_order_and_shows_those_that_have_gone() {
        let mut rib = Rib::default();
        let prefix = "198.18.0.0/15";
        let route = |index| [by(index, Rank::Main(0))];
        (1..4).for_each(|index| _ = follow(&mut rib, prefix, Some(Last), &route(index)));
        rib.dump += 1;
        for index in [3, 4, 3, 1] {
            assert_eq!(follow(&mut rib, prefix, Some(Dumped), &route(index)), [3]);
        }
        assert_eq!(*rib.unseen(Family::Ipv4)[0].1, route(2)[0]);
        assert_eq!(follow(&mut rib, prefix, None, &route(3)), [4]);
    }
}
