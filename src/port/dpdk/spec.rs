//! How a DPDK device is written, and what DPDK is to be started with.

use std::str::FromStr;

use crate::error::{Error, Quoted, Result, fail};

/// A device's name, and then any options of its driver, each after a comma.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct DpdkSpec(pub String);

/// A PCI address as sysfs and DPDK write it. The domain may be left out, as `lspci` does.
fn pci_address(text: &str) -> Option<String> {
    let number = |digits: &str, limit: u32| {
        let is_hex = digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        u32::from_str_radix(digits, 16).ok().filter(|&value| is_hex && value <= limit)
    };
    let (rest, function) = text.split_once('.')?;
    let (rest, device) = rest.rsplit_once(':')?;
    let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
    let (domain, bus) = (number(domain, u32::MAX)?, number(bus, 0xff)?);
    Some(format!("{domain:04x}:{bus:02x}:{:02x}.{}", number(device, 0x1f)?, number(function, 7)?))
}

impl DpdkSpec {
    pub fn name(&self) -> &str {
        self.0.split(',').next().unwrap_or_default()
    }

    pub fn is_card(&self) -> bool {
        self.name().contains(':')
    }

    #[cfg(feature = "dpdk")]
    pub(super) fn option(&self, key: &str) -> Option<&str> {
        self.0.split(',').find_map(|option| option.strip_prefix(key)?.strip_prefix('='))
    }
}

impl FromStr for DpdkSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, options) = text.split_at(text.find(',').unwrap_or(text.len()));
        let is_virtual = name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
        match pci_address(name) {
            Some(address) => Ok(Self(address + options)),
            None if is_virtual => Ok(Self(text.into())),
            None => fail!(
                "{} is neither a PCI address, such as 0000:03:00.0, nor a virtual device, such as \
                 net_vhost0,iface=vm.sock",
                Quoted(name)
            ),
        }
    }
}

/// It counts only for the first DPDK port, since DPDK starts once.
#[derive(Debug, Clone, Default)]
pub(crate) struct DpdkOptions {
    /// The user's own.
    pub arguments: Vec<String>,
    /// All that are known beforehand. DPDK chooses its kind of addresses to suit them.
    pub cards: Vec<DpdkSpec>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_is_a_pci_address_or_a_virtual_one() {
        let read = |text: &str| text.parse().map(|spec: DpdkSpec| (spec.is_card(), spec.0)).ok();
        assert_eq!(read("3B:0.1,a=b:c"), Some((true, "0000:3b:00.1,a=b:c".into())));
        assert_eq!(read("10000:03:00.0"), Some((true, "10000:03:00.0".into())));
        assert_eq!(read("net_vhost0,iface=a:b"), Some((false, "net_vhost0,iface=a:b".into())));
        for wrong in ["", "03:00", "03:20.0", "03:00.8", "+3:00.0", "../3:00.0", ",iface=a", "a b"]
        {
            assert_eq!(read(wrong), None, "{wrong}");
        }
    }
}
