//! A hardware design's tables for the three families, to be costed.

use super::bpfl::Bpfl;
use super::cam::{IpCam, NewIpCam};
use super::circuit::HardwareDesign;
use super::default_route::WithDefaultRoute;
use super::fib::{ROUTES_PER_CHECK, check_build_memory, with_table};
use super::polp::Polp;
use super::{BuildOptions, Engine, MISS};
use crate::addr::{AnyPrefix, Family, IpKey, NewIpAddress};
use crate::cpu::check_memory;
use crate::error::{Place, Result, fail};
use crate::rib::{HopId, RouteMap, Routes, Update};

pub(crate) struct HardwareFib {
    pub ipv4: Box<dyn HardwareDesign<u32>>,
    pub ipv6: Box<dyn HardwareDesign<u128>>,
    pub newip: Box<dyn HardwareDesign<NewIpAddress>>,
    /// The routes added since the memory was last found to suffice.
    unchecked: usize,
}

fn ip_design<K: IpKey>(
    routes: &RouteMap<K>,
    options: &BuildOptions,
) -> Result<Box<dyn HardwareDesign<K>>> {
    let &BuildOptions { engine, simd, bpfl, polp, ref cam } = options;
    Ok(match engine {
        Engine::Bpfl => Box::new(Bpfl::build(routes, bpfl, simd).at(K::FAMILY)?),
        Engine::Polp => Box::new(Polp::build(routes, polp, simd).at(K::FAMILY)?),
        Engine::Cam => Box::new(WithDefaultRoute::around(IpCam::build(routes, cam), simd)),
        Engine::Native | Engine::Reference => fail!("{engine} is not a hardware design"),
    })
}

impl HardwareFib {
    pub fn build(routes: &Routes, options: &BuildOptions) -> Result<Self> {
        check_build_memory(routes)?;
        Ok(Self {
            ipv4: ip_design(&routes.ipv4, options)?,
            ipv6: ip_design(&routes.ipv6, options)?,
            newip: Box::new(NewIpCam::build(&routes.newip, &options.cam)),
            unchecked: 0,
        })
    }

    pub fn apply(&mut self, &Update { ref prefix, hop }: &Update) -> Result<()> {
        if hop.is_some() && self.unchecked >= ROUTES_PER_CHECK {
            let stages =
                Family::ALL.map(|family| with_table!(self, family, |table| table.stages()));
            check_memory(2 * stages.iter().flatten().map(|stage| stage.bytes).sum::<usize>())?;
            self.unchecked = 0;
        }
        self.unchecked += usize::from(hop.is_some());
        let word = hop.map_or(MISS, HopId::word);
        match &prefix.0 {
            AnyPrefix::Ipv4(prefix) => self.ipv4.set(prefix, word),
            AnyPrefix::Ipv6(prefix) => self.ipv6.set(prefix, word),
            AnyPrefix::NewIp(prefix) => self.newip.set(prefix, word),
        }
    }
}
