//! A burst of frames on its way through a worker: checked before the lookup, rewritten after it.

use super::{Egress, Verdict};
use crate::addr::Family;
use crate::lookup::Lookups;
use crate::port::{Frame, Frames};
use crate::wire::ethernet::{self, MacPair};
use crate::wire::{Captured, DropReason, ipv4, ipv6, newip};

/// A packet that passed its checks and waits for its route.
#[derive(Debug, Clone, Copy)]
pub(super) struct Transit {
    /// Its position in the burst.
    pub frame: u16,
    /// Where its IP header starts; for New IP, where its TTL is.
    pub offset: u16,
    /// For New IP, the frame's length without padding.
    len: u32,
}

#[derive(Default)]
pub(super) struct Batch {
    pub frames: Frames,
    /// When the frames arrived, on the workers' clock.
    pub arrived: u64,
    /// One for each frame; final once the batch has been routed.
    pub verdicts: Vec<Verdict>,
    /// By family, in the order of that family's keys.
    transits: [Vec<Transit>; 3],
}

impl Batch {
    /// Checks each frame, and puts the destinations of those to be routed in `lookups`.
    #[inline]
    pub fn classify(&mut self, lookups: &mut Lookups) {
        lookups.clear();
        self.transits.iter_mut().for_each(Vec::clear);
        self.verdicts.clear();
        self.verdicts.resize(self.frames.len(), Verdict::LOCAL);
        let Frames { frames, buffer } = &self.frames;
        for (position, (frame, verdict)) in frames.iter().zip(&mut self.verdicts).enumerate() {
            if let Err(reason) =
                admit(frame.captured(buffer), position as u16, lookups, &mut self.transits)
            {
                *verdict = Verdict::dropped(reason);
            }
        }
    }

    /// Gives each packet in transit its verdict, and rewrites those that leave.
    #[inline]
    pub fn route(&mut self, lookups: &Lookups, egress: &Egress) {
        self.route_family(Family::Ipv4, lookups, egress);
        self.route_family(Family::Ipv6, lookups, egress);
        self.route_family(Family::NewIp, lookups, egress);
    }

    #[inline(always)]
    fn route_family(&mut self, family: Family, lookups: &Lookups, egress: &Egress) {
        let (frames, buffer) = (&mut self.frames.frames[..], &mut self.frames.buffer[..]);
        let verdicts = &mut self.verdicts[..frames.len()];
        for (transit, &hop) in
            self.transits[family as usize].iter().zip(lookups.hops()[family as usize])
        {
            let frame = &mut frames[usize::from(transit.frame)];
            let adjacency = egress.choose(hop, frame.captured(buffer).bytes);
            let mut verdict = adjacency.verdict;
            // As in Linux, a packet without a route is that, whatever its TTL.
            if verdict.port().is_some()
                && let Err(reason) = rewrite(family, *transit, frame, buffer, &adjacency.macs)
            {
                verdict = Verdict::dropped(reason);
            }
            verdicts[usize::from(transit.frame)] = verdict;
        }
    }
}

/// A frame that is neither refused nor put in transit ends here, as local.
#[inline(always)]
fn admit(
    frame: Captured,
    position: u16,
    lookups: &mut Lookups,
    transits: &mut [Vec<Transit>; 3],
) -> Result<(), DropReason> {
    let (kind, offset) = ethernet::payload(frame)?;
    let packet = frame.skip(offset);
    let transit = |offset: usize, len: usize| Transit {
        frame: position,
        offset: offset as u16,
        len: len as u32,
    };
    match kind {
        ethernet::IPV4 => {
            lookups.ipv4.keys.push(ipv4::validate(packet)?);
            transits[Family::Ipv4 as usize].push(transit(offset, 0));
        }
        ethernet::IPV6 => {
            lookups.ipv6.keys.push(ipv6::validate(packet)?);
            transits[Family::Ipv6 as usize].push(transit(offset, 0));
        }
        ethernet::NEWIP => {
            if let newip::Accepted::Transit { destination, ttl_offset, len } =
                newip::validate(packet)?
            {
                lookups.newip.keys.push(destination);
                transits[Family::NewIp as usize].push(transit(offset + ttl_offset, offset + len));
            }
        }
        _ => return Err(DropReason::NotIp),
    }
    Ok(())
}

/// Lowers the TTL and writes the MAC addresses. A packet that expires is left as it came.
#[inline(always)]
fn rewrite(
    family: Family,
    transit: Transit,
    frame: &mut Frame,
    buffer: &mut [u8],
    macs: &MacPair,
) -> Result<(), DropReason> {
    let bytes = frame.bytes_mut(buffer);
    let offset = usize::from(transit.offset);
    let ttl = match family {
        Family::Ipv4 => offset + ipv4::TTL,
        Family::Ipv6 => offset + ipv6::HOP_LIMIT,
        Family::NewIp => offset,
    };
    if bytes[ttl] <= 1 {
        return Err(DropReason::TtlExpired);
    }
    match family {
        Family::Ipv4 => {
            ipv4::lower_ttl(bytes[offset..].first_chunk_mut().ok_or(DropReason::Truncated)?)
        }
        _ => bytes[ttl] -= 1,
    }
    bytes[..macs.len()].copy_from_slice(macs);
    if family == Family::NewIp {
        frame.trim_and_pad(buffer, transit.len as usize);
    }
    Ok(())
}
