//! An engine's tables for the three families, as lanes of one pipeline.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::batch::{converted, look_up};
use super::bpfl::Bpfl;
use super::cam::{IpCam, NewIpCam};
use super::default_route::WithDefaultRoute;
use super::native::{NativeIpv6, NativeNewIp, WideningIpv4};
use super::polp::Polp;
use super::reference::Reference;
use super::{BuildOptions, Engine, MISS, StageInfo, Table};
use crate::addr::{Address, AnyPrefix, Family, IpKey, NewIpAddress, Prefix};
use crate::cpu::{Simd, check_memory};
use crate::error::{Error, Place, Result};
use crate::rib::{HopId, RouteMap, Routes};

/// How many routes are added between two looks at the memory that is left.
pub(super) const ROUTES_PER_CHECK: usize = 4096;
/// What a route of an Internet table takes at most, while an engine is built.
const BUILD_BYTES_PER_ROUTE: usize = 256;

impl BuildOptions {
    /// `native` is the one engine that has a type for each IP family.
    fn ip_table<K: IpKey, N: Table<K> + 'static>(
        &self,
        routes: &RouteMap<K>,
        native: fn(&RouteMap<K>, Simd) -> N,
    ) -> Result<Box<dyn Table<K>>> {
        Ok(match self.engine {
            Engine::Native => Box::new(WithDefaultRoute::build::<K>(routes, self.simd, native)),
            Engine::Bpfl => Box::new(Bpfl::build(routes, self.bpfl, self.simd).at(K::FAMILY)?),
            Engine::Polp => Box::new(Polp::build(routes, self.polp, self.simd).at(K::FAMILY)?),
            Engine::Cam => {
                Box::new(WithDefaultRoute::around(IpCam::build(routes, &self.cam), self.simd))
            }
            Engine::Reference => Box::new(Reference::<K>::build(routes)),
        })
    }

    fn newip_table(&self, routes: &RouteMap<NewIpAddress>) -> Box<dyn Table<NewIpAddress>> {
        match self.engine.for_newip() {
            Engine::Native => Box::new(NativeNewIp::build(routes, self.simd)),
            Engine::Bpfl | Engine::Polp | Engine::Cam => {
                Box::new(NewIpCam::build(routes, &self.cam))
            }
            Engine::Reference => Box::new(Reference::<NewIpAddress>::build(routes)),
        }
    }
}

/// Fails if too little memory is left to build an engine from these routes.
pub(super) fn check_build_memory(routes: &Routes) -> Result<()> {
    match routes.len() < ROUTES_PER_CHECK {
        true => Ok(()),
        false => check_memory(routes.len() * BUILD_BYTES_PER_ROUTE),
    }
}

/// Evaluates `$body` with `$table` bound to one family's table.
macro_rules! with_table {
    ($fib:expr, $family:expr, |$table:ident| $body:expr) => {
        match ($family, &$fib.ipv4, &$fib.ipv6, &$fib.newip) {
            ($crate::addr::Family::Ipv4, $table, _, _) => $body,
            ($crate::addr::Family::Ipv6, _, $table, _) => $body,
            ($crate::addr::Family::NewIp, _, _, $table) => $body,
        }
    };
}
#[cfg(feature = "cli")]
pub(crate) use with_table;

/// The structure that answers lookups: one [`Engine`], built from [`Routes`].
///
/// It holds [`HopId`]s; the `Routes` that gave them out says what they mean.
pub struct Fib {
    options: BuildOptions,
    /// The routes added since the memory was last found to suffice.
    unchecked: usize,
    pub(crate) ipv4: Box<dyn Table<u32>>,
    pub(crate) ipv6: Box<dyn Table<u128>>,
    pub(crate) newip: Box<dyn Table<NewIpAddress>>,
}

impl Fib {
    /// Builds `engine` for the widest vector instructions that this CPU has.
    pub fn new(routes: &Routes, engine: Engine) -> Result<Self, Error> {
        Self::build(routes, &engine.into())
    }

    pub(crate) fn build(routes: &Routes, options: &BuildOptions) -> Result<Self> {
        check_build_memory(routes)?;
        Ok(Self {
            unchecked: 0,
            options: options.clone(),
            ipv4: options.ip_table(&routes.ipv4, WideningIpv4::build)?,
            ipv6: options.ip_table(&routes.ipv6, NativeIpv6::build)?,
            newip: options.newip_table(&routes.newip),
        })
    }

    /// Adds a route or changes its next hop, in place.
    pub fn insert(&mut self, prefix: &Prefix, hop: HopId) -> Result<(), Error> {
        self.check_room(1).at(format_args!("cannot add {prefix}"))?;
        self.insert_unchecked(prefix, hop)
    }

    /// Fails unless there is memory for this many more routes.
    pub(crate) fn check_room(&mut self, routes: usize) -> Result<()> {
        if self.unchecked + routes > ROUTES_PER_CHECK {
            // An array that grows is copied into one of twice its size.
            check_memory(2 * self.bytes([1; 3]))?;
            self.unchecked = 0;
        }
        Ok(())
    }

    /// As [`Fib::insert`], whatever the estimate of memory says.
    pub(crate) fn insert_unchecked(&mut self, prefix: &Prefix, hop: HopId) -> Result<()> {
        self.unchecked += 1;
        self.set(prefix, hop.word()).at(format_args!("cannot add {prefix}"))
    }

    /// Removes the route for exactly `prefix`, if there is one, in place.
    pub fn remove(&mut self, prefix: &Prefix) {
        // A removal cannot fail.
        _ = self.set(prefix, MISS);
    }

    fn set(&mut self, prefix: &Prefix, word: u32) -> Result<()> {
        match &prefix.0 {
            AnyPrefix::Ipv4(prefix) => self.ipv4.set(prefix, word),
            AnyPrefix::Ipv6(prefix) => self.ipv6.set(prefix, word),
            AnyPrefix::NewIp(prefix) => self.newip.set(prefix, word),
        }
    }

    #[cfg(feature = "cli")]
    pub(crate) fn apply(&mut self, update: &crate::rib::Update) -> Result<()> {
        match update.hop {
            Some(hop) => self.insert(&update.prefix, hop)?,
            None => self.remove(&update.prefix),
        }
        Ok(())
    }

    /// The next hop of the longest route that covers `address`. Batches are faster.
    #[inline]
    pub fn lookup(&self, address: &Address) -> Option<HopId> {
        HopId::from_word(match address {
            Address::Ipv4(address) => self.ipv4.lookup(address.to_bits()),
            Address::Ipv6(address) => self.ipv6.lookup(address.to_bits()),
            Address::NewIp(address) => self.newip.lookup(*address),
        })
    }

    /// Looks each address up into the answer at the same index, as far as both slices go.
    pub fn lookup_ipv4(&self, addresses: &[Ipv4Addr], answers: &mut [Option<HopId>]) {
        look_up(&*self.ipv4, self.options.simd, addresses, converted, answers, HopId::from_word);
    }

    /// As [`Fib::lookup_ipv4`], for IPv6.
    pub fn lookup_ipv6(&self, addresses: &[Ipv6Addr], answers: &mut [Option<HopId>]) {
        look_up(&*self.ipv6, self.options.simd, addresses, converted, answers, HopId::from_word);
    }

    /// As [`Fib::lookup_ipv4`], for New IP.
    pub fn lookup_newip(&self, addresses: &[NewIpAddress], answers: &mut [Option<HopId>]) {
        let simd = self.options.simd;
        look_up(&*self.newip, simd, addresses, |keys, _, _| keys, answers, HopId::from_word);
    }

    #[cfg(feature = "cli")]
    pub(crate) fn explain(&self, address: &Address) -> Vec<super::Step> {
        use super::inspect::explain;
        match *address {
            Address::Ipv4(address) => explain(&*self.ipv4, address.into()),
            Address::Ipv6(address) => explain(&*self.ipv6, address.into()),
            Address::NewIp(address) => explain(&*self.newip, address),
        }
    }

    #[cfg(feature = "cli")]
    pub(crate) fn options(&self) -> &BuildOptions {
        &self.options
    }

    pub(crate) fn stages(&self, family: Family) -> Vec<StageInfo> {
        with_table!(self, family, |table| table.stages())
    }

    /// The memory that lookups read, in the families that have routes by these counts.
    pub(crate) fn bytes(&self, routes: [usize; 3]) -> usize {
        let present = Family::ALL.into_iter().filter(|&family| routes[family as usize] > 0);
        present.flat_map(|family| self.stages(family)).map(|stage| stage.bytes).sum()
    }
}

impl std::fmt::Debug for Fib {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Fib").field("engine", &self.options.engine).finish_non_exhaustive()
    }
}
