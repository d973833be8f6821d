//! One family's table, held both by an emulator and by the images of a circuit.

use num_bigint::BigUint;

use super::{Circuit, Images, Room, Signal, Signals, Write};
use crate::addr::{Address, AnyPrefix, Family, IpKey, Key, NewIpAddress};
use crate::error::{Result, fail};
use crate::lookup::{BuildOptions, Engine, MISS, Table, bpfl, cam, polp};
use crate::rib::{HopId, RouteMap, Routes, Update};

/// An emulator whose shape is fixed, as that of hardware is.
pub(in crate::lookup) trait Design<K: Key> {
    fn circuit(&self) -> &Circuit;

    fn emulator(&self) -> &dyn Table<K>;

    /// Writes every word that a lookup can reach.
    fn write_all(&mut self, images: &mut Images) -> Result<()>;

    /// Sets a route's next hop, or removes it for `MISS`, and writes what that changed. After a
    /// failure, only [`Design::rebuild`] makes the design whole again.
    fn update(&mut self, prefix: &K::Prefix, hop: u32, images: &mut Images) -> Result<()>;

    /// Builds the emulator afresh in the same shape, which closes the gaps that updates have left.
    fn rebuild(&mut self, routes: &RouteMap<K>) -> Result<()>;

    /// What `in_key` is given for an address.
    fn key(&self, address: K) -> BigUint;

    /// What the engine's signals hold for an address, read off the emulator's stages.
    fn signals(&self, address: K) -> Signals;
}

/// The key of an IP address, which is the address.
pub(in crate::lookup) fn ip_key<K: IpKey>(address: K) -> BigUint {
    (address.left_aligned() >> (u128::BITS - K::BITS)).into()
}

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
