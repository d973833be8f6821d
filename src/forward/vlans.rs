//! The tags of the VLANs on twins, which are ports without queues of their own.
//!
//! A frame loses its tag as it is received and gets one as it is sent, so all between sees none.

use super::tables::Machine;
use crate::port::{Departure, Frame, Frames, PortId, Vlan};
use crate::wire::ethernet::VlanTag;

/// Moves the frames from `first` on that came by `trunk` to the ports of their VLANs. `count` gets
/// the port of each that has moved.
#[inline(never)]
pub(super) fn untag(
    machine: &Machine,
    trunk: PortId,
    frames: &mut Frames,
    first: usize,
    mut count: impl FnMut(PortId),
) {
    for position in first..frames.len() {
        let tag = VlanTag::of(frames.bytes(position));
        if let Some(&port) = tag.and_then(|tag| machine.port_of_vlan.get(&Vlan { trunk, tag })) {
            frames.remove_tag(position);
            frames.frames[position].port = port;
            count(port);
        }
    }
}

#[derive(Default)]
pub(super) struct Tagger {
    /// By port. It is empty if no port is a VLAN.
    vlans: Vec<Option<Vlan>>,
    /// The positions of the frames that have a tag for now, with their records as they were.
    tagged: Vec<(usize, Frame)>,
}

impl Tagger {
    pub fn follow(&mut self, machine: &Machine) {
        let ports = machine.ports.iter().take_while(|_| !machine.port_of_vlan.is_empty());
        self.vlans = ports.map(|port| port.vlan).collect();
    }

    /// Returns the port whose queue a frame of `port` takes, and tags the frame if that is another.
    #[inline]
    pub fn tag(&mut self, port: PortId, frames: &mut Frames, position: usize) -> PortId {
        let Some(&Some(Vlan { trunk, tag })) = self.vlans.get(port as usize) else { return port };
        self.tagged.push((position, frames.insert_tag(position, tag)));
        trunk
    }

    /// Moves the departures of each VLAN to the list of its trunk. `lists` is by port.
    #[inline]
    pub fn tag_all(&mut self, lists: &mut [Vec<Departure>], frames: &mut Frames) {
        for port in 0..self.vlans.len() {
            if self.vlans[port].is_some() && !lists[port].is_empty() {
                let mut list = std::mem::take(&mut lists[port]);
                for departure in list.drain(..) {
                    let trunk = self.tag(departure.port, frames, departure.frame as usize);
                    lists[trunk as usize].push(departure);
                }
                lists[port] = list;
            }
        }
    }

    /// Takes off again all the tags that it has put on.
    #[inline]
    pub fn restore(&mut self, frames: &mut Frames) {
        self.tagged
            .drain(..)
            .for_each(|(position, frame)| frames.restore_untagged(position, frame));
    }
}
