//! One family's table, held both by an emulator and by the images of a circuit.

use num_bigint::BigUint;

use super::circuit::{Circuit, Design, Images, Room, Signal, Write};
use super::{BuildOptions, Engine, MISS, bpfl, cam, polp};
use crate::addr::{Address, AnyPrefix, Family, IpKey, Key, NewIpAddress};
use crate::error::{Result, fail};
use crate::rib::{HopId, RouteMap, Routes, Update};

enum AnyDesign {
    Ipv4(Box<dyn Design<u32>>),
    Ipv6(Box<dyn Design<u128>>),
    NewIp(Box<dyn Design<NewIpAddress>>),
}

/// Evaluates `$body` with `$design` bound to the design, and `$own` to its family's routes.
macro_rules! with_design {
    ($any:expr, $routes:expr, |$design:ident, $own:ident| $body:expr) => {
        match $any {
            AnyDesign::Ipv4($design) => {
                let $own = &$routes.ipv4;
                $body
            }
            AnyDesign::Ipv6($design) => {
                let $own = &$routes.ipv6;
                $body
            }
            AnyDesign::NewIp($design) => {
                let $own = &$routes.newip;
                $body
            }
        }
    };
}

fn ip_design<K: IpKey>(
    routes: &RouteMap<K>,
    options: &BuildOptions,
    room: Room,
    hop_bits: u32,
) -> Result<Box<dyn Design<K>>> {
    Ok(match options.engine {
        Engine::Bpfl => Box::new(bpfl::Hardware::new(routes, options, room, hop_bits)?),
        Engine::Polp => Box::new(polp::Hardware::new(routes, options, room, hop_bits)?),
        Engine::Cam => Box::new(cam::IpHardware::new(routes, &options.cam, room, hop_bits)),
        other => fail!("{other} is not a hardware design"),
    })
}

pub(crate) struct Compiled {
    design: AnyDesign,
    pub circuit: Circuit,
    pub images: Images,
}

impl Compiled {
    /// A next hop's word is its id, which must fit `hop_bits`.
    pub fn new(
        (routes, family): (&Routes, Family),
        options: &BuildOptions,
        room: Room,
        hop_bits: u32,
    ) -> Result<Self> {
        let mut design = match family {
            Family::Ipv4 => AnyDesign::Ipv4(ip_design(&routes.ipv4, options, room, hop_bits)?),
            Family::Ipv6 => AnyDesign::Ipv6(ip_design(&routes.ipv6, options, room, hop_bits)?),
            Family::NewIp => {
                let design = cam::NewIpHardware::new(&routes.newip, &options.cam, room, hop_bits);
                AnyDesign::NewIp(Box::new(design))
            }
        };
        let circuit = with_design!(&design, routes, |design, _own| design.circuit().clone());
        let mut images = Images::new(&circuit)?;
        with_design!(&mut design, routes, |design, _own| design.write_all(&mut images))?;
        images.take_writes();
        Ok(Self { design, circuit, images })
    }

    /// An address as a key, and the emulator's answer. `None` is for another family.
    pub fn lookup(&self, address: &Address) -> Option<(BigUint, Option<HopId>)> {
        fn ask<K: Key>(design: &dyn Design<K>, address: K) -> (BigUint, Option<HopId>) {
            (design.key(address), HopId::from_word(design.emulator().lookup(address)))
        }
        Some(match (&self.design, *address) {
            (AnyDesign::Ipv4(design), Address::Ipv4(address)) => ask(&**design, address.into()),
            (AnyDesign::Ipv6(design), Address::Ipv6(address)) => ask(&**design, address.into()),
            (AnyDesign::NewIp(design), Address::NewIp(address)) => ask(&**design, address),
            _ => return None,
        })
    }

    /// The signals of the core for an address. Another family's has none.
    pub fn signals(&self, address: &Address) -> Vec<Signal> {
        fn ask<K: Key>(design: &dyn Design<K>, address: K) -> Vec<Signal> {
            let key = design.key(address);
            let hop = design.emulator().lookup(address);
            design.signals(address).with_ports(design.circuit(), key, hop)
        }
        match (&self.design, *address) {
            (AnyDesign::Ipv4(design), Address::Ipv4(address)) => ask(&**design, address.into()),
            (AnyDesign::Ipv6(design), Address::Ipv6(address)) => ask(&**design, address.into()),
            (AnyDesign::NewIp(design), Address::NewIp(address)) => ask(&**design, address),
            _ => Vec::new(),
        }
    }

    /// The writes that make an update. After a failure, only [`Compiled::rebuild`] may follow.
    pub fn apply(&mut self, update: &Update) -> Result<Vec<Write>> {
        let hop = update.hop.map_or(MISS, HopId::word);
        let images = &mut self.images;
        match (&mut self.design, &update.prefix.0) {
            (AnyDesign::Ipv4(design), AnyPrefix::Ipv4(own)) => design.update(own, hop, images)?,
            (AnyDesign::Ipv6(design), AnyPrefix::Ipv6(own)) => design.update(own, hop, images)?,
            (AnyDesign::NewIp(design), AnyPrefix::NewIp(own)) => design.update(own, hop, images)?,
            _ => {}
        }
        Ok(images.take_writes())
    }

    /// The writes that lay these routes out afresh in the same memories.
    pub fn rebuild(&mut self, routes: &Routes) -> Result<Vec<Write>> {
        with_design!(&mut self.design, routes, |design, own| {
            design.rebuild(own)?;
            design.write_all(&mut self.images)?;
        });
        Ok(self.images.take_writes())
    }
}
