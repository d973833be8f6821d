//! The inputs of `hdl`, and the circuit that they compile to.

use crate::addr::{Address, Family, Prefix};
use crate::error::{Place, Result};
use crate::lookup::{BuildOptions, Compiled, Room, bits_for};
use crate::rib::{HopId, Routes, Update};
use crate::study::FpgaDevice;

/// The table and the updates have one family, and next hops numbered from 1.
pub(crate) struct HdlOptions {
    pub(super) family: Family,
    pub(super) routes: Routes,
    /// The next hops that the table uses. Those of the updates follow them.
    table_hops: usize,
    pub(super) updates: Option<Vec<Update>>,
    pub options: BuildOptions,
    /// In percent.
    pub headroom: Option<u32>,
    pub device: Option<FpgaDevice>,
    /// What the test bench looks up, if not keys of our choice.
    pub keys: Option<Vec<Address>>,
}

impl HdlOptions {
    /// Takes one family of the routes and the updates.
    pub fn new(
        table: &Routes,
        family: Family,
        updates: Option<&[Update]>,
        options: BuildOptions,
    ) -> Result<Self> {
        let mut routes = Routes { has_seeded_hops: table.has_seeded_hops, ..Routes::new() };
        let renumber = |routes: &mut Routes, hop: Option<HopId>| {
            let hop = hop.and_then(|id| table.next_hop(id));
            hop.map(|hop| routes.hops.intern(hop.clone())).transpose()
        };
        for (prefix, hop) in table.iter().filter(|(prefix, _)| prefix.family() == family) {
            let hop = renumber(&mut routes, Some(hop))?;
            routes.apply(&Update { prefix, hop });
        }
        let table_hops = routes.hops.len();
        let mut updates = updates.map(<[Update]>::to_vec);
        if let Some(updates) = &mut updates {
            updates.retain(|update| update.prefix.family() == family);
            for update in updates {
                update.hop = renumber(&mut routes, update.hop)?;
            }
        }
        let (headroom, device, keys) = (None, None, None);
        Ok(Self { family, routes, table_hops, updates, options, headroom, device, keys })
    }

    pub(super) fn updates(&self) -> &[Update] {
        self.updates.as_deref().unwrap_or_default()
    }

    /// `routes` is the table, or a sample of it.
    pub(super) fn compile(&self, routes: &Routes, percent: u32) -> Result<Compiled> {
        let announced = self.updates().iter().filter(|update| update.hop.is_some());
        let expected: Vec<Prefix> = announced.map(|update| update.prefix.clone()).collect();
        let mut room = Room { percent, expected: &expected, ..Room::default() };
        let hops = room.few(self.table_hops).max(self.routes.hops.len());
        room.hop_bits = bits_for(hops + 1).max(1) as u32;
        Compiled::new(routes, self.family, &self.options, room).at(self.family)
    }

    /// The circuit that is written when there are no updates and no headroom.
    pub fn compile_without_headroom(&self) -> Result<Compiled> {
        self.compile(&self.routes, 0)
    }
}
