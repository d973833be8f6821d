//! What has gone to each next hop, and which of them a flow takes.

use serde::{Deserialize, Serialize};

use super::step::Control;
use crate::addr::Address;
use crate::error::Result;
use crate::forward::NextHopCount;

/// Without a port, it stands for all that are past the limit.
#[derive(Default, Serialize, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NamedNextHop {
    pub port: Option<String>,
    pub via: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ListedNextHop {
    #[serde(flatten)]
    pub next_hop: NamedNextHop,
    pub packets: u64,
    pub bytes: u64,
}

impl Control {
    fn named_next_hops(&self) -> impl Iterator<Item = (u32, NamedNextHop)> {
        let named = self.state.next_hop_ids.list().into_iter().map(|(id, port, via)| {
            (id, NamedNextHop { port: Some(port), via: via.as_ref().map(Address::to_string) })
        });
        named.chain([(0, NamedNextHop::default())])
    }

    /// Those to which anything has been forwarded since the counters were reset.
    pub fn list_next_hops(&mut self) -> Result<Vec<ListedNextHop>> {
        self.workers.collect_counters()?;
        let counted = self.named_next_hops().filter_map(|(id, next_hop)| {
            let mut listed = ListedNextHop { next_hop, packets: 0, bytes: 0 };
            let counts =
                self.workers.by_worker.iter().filter_map(|of| of.next_hops.get(id as usize));
            for NextHopCount { packets, bytes } in counts {
                listed.packets += packets;
                listed.bytes += bytes;
            }
            (listed.packets > 0).then_some(listed)
        });
        let mut listed: Vec<_> = counted.collect();
        listed.sort_by(|a, b| a.next_hop.cmp(&b.next_hop));
        Ok(listed)
    }

    /// Where the workers would send `frame`. `None` if they would drop it or leave it to the kernel.
    pub fn next_hop_of(&self, destination: &Address, frame: &[u8]) -> Option<NamedNextHop> {
        let seed = self.workers.ecmp_seed();
        let id = self.publisher.active.next_hop_of(destination, frame, seed)?;
        let (_, next_hop) = self.named_next_hops().find(|&(other, _)| other == id)?;
        self.standing_aside().is_empty().then_some(next_hop)
    }
}
