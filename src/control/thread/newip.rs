//! Changing the New IP addresses and the LANs of a running forwarder's ports.

use serde::{Deserialize, Serialize};

use super::step::Control;
use crate::addr::{AnyPrefix, NewIpPrefix, Prefix};
use crate::error::{Result, fail};
use crate::forward::NewIpPort;

#[derive(Serialize, Deserialize)]
pub(crate) struct ListedNewIp {
    pub port: String,
    pub addresses: Vec<String>,
    pub lan: Option<String>,
}

fn as_prefix(lan: &NewIpPrefix) -> Prefix {
    Prefix(AnyPrefix::NewIp(lan.clone()))
}

impl Control {
    /// Gives a port more addresses, and a LAN in the place of any that it has.
    pub fn add_newip(&mut self, name: &str, added: NewIpPort) -> Result<()> {
        self.change_newip(name, |port| {
            for address in added.addresses {
                port.addresses.extend((!port.addresses.contains(&address)).then_some(address));
            }
            port.lan = added.lan.or(port.lan.take());
            Ok(())
        })
    }

    pub fn delete_newip(&mut self, name: &str, deleted: NewIpPort) -> Result<()> {
        self.change_newip(name, |port| {
            let mut given = deleted.addresses.iter();
            if let Some(address) = given.find(|address| !port.addresses.contains(address)) {
                fail!("{name} does not have the address {address}");
            }
            port.addresses.retain(|address| !deleted.addresses.contains(address));
            match deleted.lan {
                Some(lan) if port.lan.take().as_ref() != Some(&lan) => {
                    fail!("{name} does not have the LAN {}", as_prefix(&lan))
                }
                _ => Ok(()),
            }
        })
    }

    /// A LAN's route comes and goes with it.
    fn change_newip(
        &mut self,
        name: &str,
        change: impl FnOnce(&mut NewIpPort) -> Result<()>,
    ) -> Result<()> {
        let Some(id) = self.state.ports.named(name) else { fail!("{name} is not a port") };
        self.workers.check_progress()?;
        let old = self.state.ports.all[id as usize].newip.clone();
        let mut new = old.clone();
        change(&mut new)?;
        if new.lacks_gateway_address() {
            fail!("the LAN on {name} needs an address of one segment for its gateway");
        }
        for (present, lan) in [(false, old.lan), (true, new.lan.clone())] {
            lan.into_iter().for_each(|lan| self.state.set_lan_route(present, id, lan));
        }
        self.state.ports.all[id as usize].newip = new;
        self.state.mirror.changed = true;
        self.settle()
    }

    pub fn list_newip(&self) -> Vec<ListedNewIp> {
        let ports =
            self.state.ports.all.iter().filter(|managed| !managed.newip.addresses.is_empty());
        let listed = ports.map(|managed| ListedNewIp {
            port: managed.port.name.clone(),
            addresses: managed.newip.addresses.iter().map(ToString::to_string).collect(),
            lan: managed.newip.lan.as_ref().map(|lan| as_prefix(lan).to_string()),
        });
        listed.collect()
    }
}
