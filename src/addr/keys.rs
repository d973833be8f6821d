//! Addresses grouped by family, each family in the order given.

use super::{Address, Family, Key, NewIpAddress};

#[derive(Debug, Default, Clone)]
pub(crate) struct Keys {
    pub ipv4: Vec<u32>,
    pub ipv6: Vec<u128>,
    pub newip: Vec<NewIpAddress>,
}

impl Keys {
    pub fn push(&mut self, address: &Address) {
        match *address {
            Address::Ipv4(address) => self.ipv4.push(address.into()),
            Address::Ipv6(address) => self.ipv6.push(address.into()),
            Address::NewIp(address) => self.newip.push(address),
        }
    }

    pub fn of(&self, family: Family) -> Vec<Address> {
        fn addresses<K: Key>(keys: &[K]) -> Vec<Address> {
            keys.iter().map(|key| key.to_address()).collect()
        }
        match family {
            Family::Ipv4 => addresses(&self.ipv4),
            Family::Ipv6 => addresses(&self.ipv6),
            Family::NewIp => addresses(&self.newip),
        }
    }

    pub fn len(&self) -> usize {
        self.ipv4.len() + self.ipv6.len() + self.newip.len()
    }
}

impl FromIterator<Address> for Keys {
    fn from_iter<I: IntoIterator<Item = Address>>(addresses: I) -> Self {
        let mut keys = Self::default();
        addresses.into_iter().for_each(|address| keys.push(&address));
        keys
    }
}
