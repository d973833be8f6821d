//! A burst of frames on its way through a worker: checked before the lookup, rewritten after it.

use super::{Counters, Egress, Verdict};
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
    pub len: u32,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Routed {
    pub family: Family,
    pub transit: Transit,
    pub hop: u32,
}

#[derive(Default)]
pub(super) struct Batch {
    pub frames: Frames,
    /// When the frames arrived, on the workers' clock.
    pub arrived: u64,
    pub tick: u64,
    /// One for each frame; final once the batch has been routed.
    pub verdicts: Vec<Verdict>,
    /// By family, in the order of that family's keys.
    transits: [Vec<Transit>; 3],
}

impl Batch {
    /// Checks each frame, and puts the destinations of those to be routed in `lookups`.
    /// Returns whether any frame was refused or is not whole.
    #[inline]
    pub fn classify(&mut self, lookups: &mut Lookups) -> bool {
        let mut unusual = false;
        lookups.clear();
        self.transits.iter_mut().for_each(Vec::clear);
        self.verdicts.clear();
        self.verdicts.resize(self.frames.len(), Verdict::LOCAL);
        let Frames { frames, buffer } = &self.frames;
        for (position, (frame, verdict)) in frames.iter().zip(&mut self.verdicts).enumerate() {
            if let Err(reason) =
                admit(frame.captured(buffer), position as u16, lookups, &mut self.transits)
            {
                (*verdict, unusual) = (Verdict::dropped(reason), true);
            }
            unusual |= frame.len < frame.wire_len;
        }
        unusual
    }

    /// For a replay: counts the frames that the capture cut, and those that it caught before a
    /// network card had finished them. With `accept`, the latter are routed after all.
    pub fn review(&mut self, lookups: &mut Lookups, accept: bool, counters: &mut Counters) {
        let Frames { frames, buffer } = &mut self.frames;
        let suspect = [DropReason::BadChecksum, DropReason::Malformed].map(Verdict::dropped);
        for (position, (frame, verdict)) in (0..).zip(frames.iter().zip(&mut self.verdicts)) {
            counters.cut_short += u64::from(frame.len < frame.wire_len);
            if suspect.contains(verdict)
                && let Ok((ethernet::IPV4, offset)) = ethernet::payload(frame.captured(buffer))
                && let Some((header_len, destination)) =
                    ipv4::validate_offloaded(frame.captured(buffer).skip(offset))
            {
                counters.offloaded += 1;
                match destination {
                    _ if !accept => {}
                    Err(reason) => *verdict = reason.into(),
                    Ok(destination) => {
                        ipv4::seal(&mut frame.bytes_mut(buffer)[offset..][..header_len]);
                        lookups.ipv4.keys.push(destination);
                        self.transits[Family::Ipv4 as usize].push(Transit {
                            frame: position,
                            offset: offset as u16,
                            len: 0,
                        });
                    }
                }
            }
        }
    }

    /// Gives `decide` each frame in order, with its lookup, or with its verdict if it needed none.
    #[inline]
    pub fn for_each(
        &mut self,
        lookups: &Lookups,
        mut decide: impl FnMut(usize, &Frame, &mut [u8], Result<Routed, Verdict>),
    ) {
        let (hops, mut next) = (lookups.hops(), [0; 3]);
        for (position, frame) in self.frames.frames.iter().enumerate() {
            let routed = Family::ALL.into_iter().find_map(|family| {
                let next = &mut next[family as usize];
                let transit = *self.transits[family as usize]
                    .get(*next)
                    .filter(|t| usize::from(t.frame) == position)?;
                *next += 1;
                Some(Routed { family, transit, hop: hops[family as usize][*next - 1] })
            });
            decide(
                position,
                frame,
                frame.bytes_mut(&mut self.frames.buffer),
                routed.ok_or(self.verdicts[position]),
            );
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

/// A packet that expires is left as it came.
#[inline(always)]
fn rewrite(
    family: Family,
    transit: Transit,
    frame: &mut Frame,
    buffer: &mut [u8],
    macs: &MacPair,
) -> Result<(), DropReason> {
    let bytes = frame.bytes_mut(buffer);
    if expires(family, transit.offset.into(), bytes) {
        return Err(DropReason::TtlExpired);
    }
    prepare(family, transit.offset.into(), bytes, macs);
    if family == Family::NewIp {
        frame.trim_and_pad(buffer, transit.len as usize);
    }
    Ok(())
}

/// `offset` is that of a [`Transit`].
#[inline(always)]
fn ttl_offset(family: Family, offset: usize) -> usize {
    match family {
        Family::Ipv4 => offset + ipv4::TTL,
        Family::Ipv6 => offset + ipv6::HOP_LIMIT,
        Family::NewIp => offset,
    }
}

#[inline(always)]
pub(super) fn expires(family: Family, offset: usize, frame: &[u8]) -> bool {
    frame[ttl_offset(family, offset)] <= 1
}

/// Lowers the TTL of a packet that does not expire, and writes the MAC addresses.
#[inline(always)]
pub(super) fn prepare(family: Family, offset: usize, frame: &mut [u8], macs: &MacPair) {
    match (family, frame[offset..].first_chunk_mut()) {
        (Family::Ipv4, Some(header)) => ipv4::lower_ttl(header),
        _ => frame[ttl_offset(family, offset)] -= 1,
    }
    frame[..macs.len()].copy_from_slice(macs);
}
