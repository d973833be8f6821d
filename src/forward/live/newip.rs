//! New IP on live ports: our own addresses, neighbour discovery, and the LAN gateway.

use pnet_base::MacAddr;

use super::router::{Departure, Packet, Router};
use super::{NeighbourKey, Request, Tables};
use crate::addr::{Address, Family};
use crate::forward::batch::Routed;
use crate::forward::{Fate, Verdict};
use crate::wire::newip::{Message, View, solicitation};
use crate::wire::{DropReason, ethernet};

impl Router<'_> {
    /// The header is at `start`.
    pub fn decide_newip(
        &mut self,
        tables: &Tables,
        packet: Packet,
        start: usize,
        lookup: Result<Routed, Verdict>,
    ) -> Result<Fate, Verdict> {
        let view = View::new(&packet.bytes[start..]).ok_or(DropReason::Malformed)?;
        let (ingress, destination) = (&tables.port(packet.port).newip, view.destination());
        if view.is_broadcast()
            || ingress.addresses.contains(&destination)
            || tables.machine.own_newip.contains(&destination)
        {
            self.consume(tables, &packet, start, &view);
            return Err(Verdict::LOCAL);
        }
        let routed = lookup?;
        let exit = self.exit(tables, &packet, routed.hop)?;

        // Within a LAN an address is its last segment; beyond the gateway it is whole.
        let completed = match (&ingress.lan, view.source()) {
            (Some(lan), Some(source)) if source.is_flat() => {
                Some(lan.complete(&source).ok_or(DropReason::TooBig)?)
            }
            _ => None,
        };
        let shortened =
            tables.port(exit.port).newip.lan.as_ref().and_then(|lan| lan.shorten(&destination));
        let mut changed = Vec::new();
        let bytes = if completed.or(shortened).is_some() {
            changed.extend(&packet.bytes[..start]);
            view.readdress(completed, shortened, &mut changed).ok_or(DropReason::TooBig)?;
            &mut changed[..]
        } else {
            &mut packet.bytes[..routed.transit.len as usize]
        };
        if bytes.len() - start > exit.mtu as usize {
            return Err(DropReason::TooBig.into());
        }
        let departure = Departure {
            family: Family::NewIp,
            offset: routed.transit.offset.into(),
            port: exit.port,
            fragment_to: None,
        };
        let destination = Address::NewIp(shortened.unwrap_or(destination));
        self.send_via(tables, Packet { bytes, ..packet }, departure, exit.via, destination)
    }

    fn consume(&mut self, tables: &Tables, packet: &Packet, start: usize, view: &View) {
        let (port, sender) = (tables.port(packet.port), ethernet::source(packet.bytes));
        let Some((source, message)) = view.message().filter(|_| sender.is_unicast()) else {
            return;
        };
        let neighbour = (packet.port, Address::NewIp(source));
        match message {
            Message::Advertisement { mac } => {
                self.request(Request::Heard { neighbour, mac, asked: false })
            }
            Message::Solicitation { wanted } if port.newip.addresses.contains(&wanted) => {
                self.request(Request::Heard { neighbour, mac: sender, asked: true });
            }
            _ => {}
        }
        if let Some(answer) = view.answer(&port.newip.addresses, port.mac) {
            self.output.generate(tables, packet.port, sender, &packet.bytes[12..start], &answer);
        }
    }

    /// Solicits a New IP neighbour from each of the port's addresses. The kernel asks for IP ones.
    pub fn solicit_newip(&mut self, tables: &Tables, key: NeighbourKey) {
        let (port, Address::NewIp(wanted)) = key else { return };
        let known = tables.neighbours.get(&key).map(|neighbour| neighbour.mac);
        for own in &tables.port(port).newip.addresses {
            let (to, packet) = (
                known.unwrap_or(MacAddr::broadcast()),
                solicitation(own, &wanted, known.is_some()),
            );
            self.output.generate(tables, port, to, &ethernet::NEWIP.to_be_bytes(), &packet);
        }
    }
}
