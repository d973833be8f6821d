//! One family's table, held both by an emulator and by the images of a circuit.

use num_bigint::BigUint;

use super::bpfl::hardware::MappedBpfl;
use super::cam::ip::hardware::MappedIpCam;
use super::cam::newip::hardware::MappedNewIpCam;
use super::circuit::{Circuit, Images, MappedDesign, Room, Signal, Write};
use super::polp::hardware::MappedPolp;
use super::{BuildOptions, Engine, MISS};
use crate::addr::{Address, AnyPrefix, Family, IpKey, Key, NewIpAddress};
use crate::error::{Result, fail};
use crate::rib::{HopId, RouteMap, Routes, Update};

type Mapped<K> = Box<dyn MappedDesign<K>>;

enum AnyDesign {
    Ipv4(Mapped<u32>),
    Ipv6(Mapped<u128>),
    NewIp(Mapped<NewIpAddress>),
}

/// Evaluates `$body` with the design and the address as its key, if their families are the same.
macro_rules! with_key {
    ($any:expr, $address:expr, |$design:ident, $key:ident| $body:expr) => {
        match ($any, $address) {
            (AnyDesign::Ipv4($design), Address::Ipv4(ip)) => Some(ip.to_bits()).map(|$key| $body),
            (AnyDesign::Ipv6($design), Address::Ipv6(ip)) => Some(ip.to_bits()).map(|$key| $body),
            (AnyDesign::NewIp($design), Address::NewIp($key)) => Some($body),
            _ => None,
        }
    };
}

fn map_ip<K: IpKey>(routes: &RouteMap<K>, options: &BuildOptions, room: Room) -> Result<Mapped<K>> {
    Ok(match options.engine {
        Engine::Bpfl => Box::new(MappedBpfl::new(routes, options, room)?),
        Engine::Polp => Box::new(MappedPolp::new(routes, options, room)?),
        Engine::Cam => Box::new(MappedIpCam::new(routes, &options.cam, room)),
        engine @ (Engine::Native | Engine::Reference) => fail!("{engine} is not a hardware design"),
    })
}

/// What `hdl` writes for one family.
pub(crate) struct Compiled {
    design: AnyDesign,
    pub circuit: Circuit,
    pub images: Images,
}

impl Compiled {
    /// A next hop's word is its id, which must fit `room.hop_bits`.
    pub fn new(
        routes: &Routes,
        family: Family,
        options: &BuildOptions,
        room: Room,
    ) -> Result<Self> {
        match family {
            Family::Ipv4 => Self::of(map_ip(&routes.ipv4, options, room)?, AnyDesign::Ipv4),
            Family::Ipv6 => Self::of(map_ip(&routes.ipv6, options, room)?, AnyDesign::Ipv6),
            Family::NewIp => {
                let design = MappedNewIpCam::new(&routes.newip, &options.cam, room);
                Self::of(Box::new(design), AnyDesign::NewIp)
            }
        }
    }

    fn of<K: Key>(mut design: Mapped<K>, variant: fn(Mapped<K>) -> AnyDesign) -> Result<Self> {
        let circuit = design.circuit().clone();
        let mut images = Images::new(&circuit)?;
        design.write_all(&mut images)?;
        images.take_writes();
        Ok(Self { design: variant(design), circuit, images })
    }

    /// An address as a key, and the emulator's answer. `None` is for another family.
    pub fn lookup(&self, address: &Address) -> Option<(BigUint, Option<HopId>)> {
        with_key!(&self.design, *address, |design, key| (
            design.key(key),
            HopId::from_word(design.emulator().lookup(key))
        ))
    }

    /// The signals of the core for an address. Another family's has none.
    pub fn signals(&self, address: &Address) -> Vec<Signal> {
        let signals = with_key!(&self.design, *address, |design, key| {
            let hop = design.emulator().lookup(key);
            design.signals(key).with_ports(&self.circuit, design.key(key), hop)
        });
        signals.unwrap_or_default()
    }

    /// The writes that make an update. After a failure, only [`Compiled::rebuild`] may follow.
    pub fn apply(&mut self, update: &Update) -> Result<Vec<Write>> {
        let hop = update.hop.map_or(MISS, HopId::word);
        let images = &mut self.images;
        match (&mut self.design, &update.prefix.0) {
            (AnyDesign::Ipv4(ip), AnyPrefix::Ipv4(prefix)) => ip.update(prefix, hop, images)?,
            (AnyDesign::Ipv6(ip), AnyPrefix::Ipv6(prefix)) => ip.update(prefix, hop, images)?,
            (AnyDesign::NewIp(cam), AnyPrefix::NewIp(prefix)) => cam.update(prefix, hop, images)?,
            _ => {}
        }
        Ok(images.take_writes())
    }

    /// The writes that lay these routes out afresh in the same memories.
    pub fn rebuild(&mut self, routes: &Routes) -> Result<Vec<Write>> {
        match &mut self.design {
            AnyDesign::Ipv4(ip) => ip.rebuild(&routes.ipv4, &mut self.images)?,
            AnyDesign::Ipv6(ip) => ip.rebuild(&routes.ipv6, &mut self.images)?,
            AnyDesign::NewIp(cam) => cam.rebuild(&routes.newip, &mut self.images)?,
        }
        Ok(self.images.take_writes())
    }
}
