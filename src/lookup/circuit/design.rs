//! What an engine must do to be turned into a circuit and kept in step with it.

use num_bigint::BigUint;

use super::{Circuit, Images, Signals};
use crate::addr::{IpKey, Key};
use crate::error::Result;
use crate::lookup::Table;
use crate::rib::RouteMap;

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
