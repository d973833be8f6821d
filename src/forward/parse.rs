//! Checks the frames of a burst, and sorts those that pass into a queue for each family.

use super::burst::{Burst, Scrutiny, Transit};
use super::screen::Screen;
use super::verdict::Verdict;
use crate::addr::NewIpAddress;
use crate::cpu::{Isa, LANES, Words};
use crate::lookup::{Fib, Lookups};
use crate::port::{Frame, FrameColumns, Frames};
use crate::wire::plain::Head;
use crate::wire::{DropReason, ethernet, ipv4, ipv6, newip, plain};

/// What a burst had besides valid packets.
#[derive(Clone, Copy, Default)]
pub(super) struct ParseSummary {
    pub refused: bool,
    /// Some frame is cut short or damaged.
    pub odd: bool,
    /// Some plain frame may be longer than its packet.
    pub has_trailers: bool,
}

struct Parser<'a> {
    fib: &'a Fib,
    screen: Option<&'a Screen<'a>>,
    verdicts: &'a mut [Verdict],
    ipv4: FamilyQueue<'a, u32>,
    ipv6: FamilyQueue<'a, u128>,
    newip_keys: &'a mut Vec<NewIpAddress>,
    newip_transits: &'a mut Vec<Transit>,
    summary: ParseSummary,
}

/// The positions of the bits that are set.
#[inline(always)]
fn ones(mut mask: u16) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = std::num::NonZero::new(mask)?.trailing_zeros();
        mask &= mask - 1;
        Some(position as usize % LANES)
    })
}

/// Up to sixteen frames from `first` on, and which of them are plain. The masks have a bit for each.
struct Group {
    first: usize,
    ipv4: u16,
    ipv6: u16,
    doubts: u16,
    ipv4_destinations: [u32; LANES],
    starts: [u32; LANES],
    lens: [u32; LANES],
}

impl Group {
    #[inline(always)]
    fn transit(&self, n: usize, scrutiny: Scrutiny) -> Transit {
        let (frame, offset) = ((self.first + n) as u16, ethernet::HEADER as u8);
        Transit { frame, offset, scrutiny, len: self.lens[n], start: self.starts[n] }
    }

    /// With the screen's word on it.
    #[inline(always)]
    fn judged(&self, n: usize) -> Transit {
        self.transit(
            n,
            if self.doubts >> n & 1 == 0 { Scrutiny::Plain } else { Scrutiny::Doubtful },
        )
    }
}

/// The heads of a group, if they lie side by side in the buffer, as they do as a rule.
#[inline(always)]
fn heads_in_place<I: Isa>(isa: I, buffer: &[u8], starts: I::Words) -> Option<&[Head; LANES]> {
    let first = starts.to_array()[0];
    let steps = isa.words(std::array::from_fn(|n| (n * size_of::<Head>()) as u32));
    let are_adjacent = starts.equals(isa.splat(first) + steps).signs() == u16::MAX;
    buffer.get(first as usize..).filter(|_| are_adjacent)?.as_chunks().0.first_chunk()
}

impl Parser<'_> {
    /// Queues those frames of a group that are plain and have their bit in `wanted`.
    #[inline(always)]
    fn queue_plain(&mut self, frames: &Frames, group: &Group, wanted: u16) {
        for n in ones(group.ipv4 & wanted) {
            self.ipv4.push(group.ipv4_destinations[n], group.judged(n));
        }
        for n in ones(group.ipv6 & wanted) {
            let head = frames.frames[group.first + n].head(&frames.buffer);
            self.ipv6.push(head.map_or(0, plain::ipv6_destination), group.judged(n));
        }
    }

    #[inline(always)]
    fn check_fully(&mut self, frames: &mut Frames, position: usize) {
        frames.make_contiguous(position);
        let frame = &frames.frames[position];
        self.summary.odd |= !frame.is_whole();
        match parse_frame(position, frame, &frames.buffer, self.newip_keys) {
            Ok((Destination::Ipv4(key), transit)) => self.ipv4.push(key, transit),
            Ok((Destination::Ipv6(key), transit)) => self.ipv6.push(key, transit),
            Ok((Destination::NewIp, transit)) => self.newip_transits.push(transit),
            Err(refusal) => {
                self.verdicts[position] = refusal;
                self.summary.refused = true;
                self.summary.odd |= is_damaged(refusal);
            }
        }
    }

    /// The packets of each family stay in their order.
    #[inline(always)]
    fn take_group(&mut self, isa: impl Isa, frames: &mut Frames, first: usize) {
        let rest = &frames.frames[first..];
        let present = u16::MAX >> LANES.saturating_sub(rest.len());
        let padded: [Frame; LANES];
        let records = match rest.first_chunk() {
            Some(whole) => whole,
            None => {
                padded = std::array::from_fn(|n| rest[n.min(rest.len() - 1)]);
                &padded
            }
        };
        let FrameColumns { starts, lens, wire_lens, ports } = FrameColumns::of(isa, records);
        let mut gathered: [Head; LANES];
        let heads = match heads_in_place(isa, &frames.buffer, starts) {
            Some(heads) => heads,
            None => {
                gathered = [[0; _]; _];
                for (head, frame) in gathered.iter_mut().zip(records) {
                    frame.head(&frames.buffer).inspect(|bytes| *head = **bytes);
                }
                &gathered
            }
        };
        let mut uncut = lens.equals(wire_lens);
        if let Some(lent_lens) = frames.lent_lens().get(first..) {
            uncut = uncut | isa.load(lent_lens).equals(wire_lens);
        }
        let batch = plain::classify_batch(isa, heads, wire_lens);
        let group = Group {
            first,
            ipv4: batch.ipv4 & uncut.signs() & present,
            ipv6: batch.ipv6 & uncut.signs() & present,
            doubts: match self.screen {
                Some(screen) => screen.doubts(isa, ports, heads, &batch),
                None => 0,
            },
            ipv4_destinations: batch.ipv4_destinations.to_array(),
            starts: starts.to_array(),
            lens: batch.lens.to_array(),
        };
        self.summary.has_trailers |= !batch.lens.equals(wire_lens).signs() & present != 0;
        let transit = |n: usize| group.transit(n, Scrutiny::Plain);
        if group.ipv4 & !group.doubts == u16::MAX {
            self.fib.ipv4.prefetch(&group.ipv4_destinations);
            if self.screen.is_some_and(Screen::may_need_sources) {
                self.fib.ipv4.prefetch(&batch.ipv4_sources.to_array());
            }
            return self.ipv4.push_sixteen(|n| group.ipv4_destinations[n], transit);
        }
        if group.ipv6 & !group.doubts == u16::MAX {
            return self.ipv6.push_sixteen(|n| plain::ipv6_destination(&heads[n]), transit);
        }
        let mut others = present & !(group.ipv4 | group.ipv6);
        // Frames that have no place in any queue cannot upset the order of those that do.
        let is_arp =
            |n: usize| heads[n][ethernet::HEADER - 2..].starts_with(&ethernet::ARP.to_be_bytes());
        if group.ipv6 == 0 && group.ipv4 != 0 && ones(others).all(is_arp) {
            self.fib.ipv4.prefetch(&group.ipv4_destinations);
            self.ipv4.push_chosen(group.ipv4, |n| group.ipv4_destinations[n], |n| group.judged(n));
            return ones(others).for_each(|n| self.check_fully(frames, first + n));
        }
        let mut waiting = group.ipv4 | group.ipv6;
        loop {
            // These come before the next frame that is not plain.
            let earlier = waiting & others.wrapping_sub(1) & !others;
            if earlier != 0 {
                self.queue_plain(frames, &group, earlier);
            }
            let Some(n) = ones(others).next() else { return };
            self.check_fully(frames, first + n);
            (waiting, others) = (waiting ^ earlier, others & (others - 1));
        }
    }
}

/// Gives each frame that is refused its verdict, and each other a key and a transit. Only a router
/// that follows the kernel has a `screen`.
#[inline(always)]
pub(super) fn parse_all(
    isa: impl Isa,
    fib: &Fib,
    screen: Option<&Screen>,
    burst: &mut Burst,
    lookups: &mut Lookups,
) -> ParseSummary {
    let frames = &mut burst.frames;
    burst.verdicts.clear();
    burst.verdicts.resize(frames.len(), Verdict::Local);
    let [ipv4_transits, ipv6_transits, newip_transits] = &mut burst.transits;
    newip_transits.clear();
    lookups.newip.keys.clear();
    let mut parser = Parser {
        fib,
        screen,
        verdicts: &mut burst.verdicts,
        ipv4: FamilyQueue::emptied(&mut lookups.ipv4.keys, ipv4_transits),
        ipv6: FamilyQueue::emptied(&mut lookups.ipv6.keys, ipv6_transits),
        newip_keys: &mut lookups.newip.keys,
        newip_transits,
        summary: ParseSummary::default(),
    };
    let [mut upcoming, _] = frames.upcoming.halves();
    for first in (0..frames.len()).step_by(LANES) {
        upcoming.fetch_some();
        parser.take_group(isa, frames, first);
    }
    parser.summary
}

/// A packet that its sender left to its network card to finish looks like this too.
#[inline(always)]
pub(super) fn is_damaged(verdict: Verdict) -> bool {
    matches!(verdict, Verdict::Drop(DropReason::BadChecksum | DropReason::Malformed))
}

/// One family's packets in transit.
struct FamilyQueue<'a, K> {
    keys: &'a mut Vec<K>,
    transits: &'a mut Vec<Transit>,
}

impl<'a, K: Copy> FamilyQueue<'a, K> {
    #[inline(always)]
    fn emptied(keys: &'a mut Vec<K>, transits: &'a mut Vec<Transit>) -> Self {
        keys.clear();
        transits.clear();
        Self { keys, transits }
    }

    #[inline(always)]
    fn push(&mut self, key: K, transit: Transit) {
        self.keys.push(key);
        self.transits.push(transit);
    }

    #[inline(always)]
    fn push_sixteen(&mut self, key: impl Fn(usize) -> K, transit: impl Fn(usize) -> Transit) {
        // `extend` would not be inlined into the vector code.
        let (mut keys, mut transits) = ([key(0); LANES], [transit(0); LANES]);
        for n in 1..LANES {
            (keys[n], transits[n]) = (key(n), transit(n));
        }
        self.keys.extend_from_slice(&keys);
        self.transits.extend_from_slice(&transits);
    }

    /// The same for those that have their bit in `chosen`, without a branch for each.
    #[inline(always)]
    fn push_chosen(
        &mut self,
        chosen: u16,
        key: impl Fn(usize) -> K,
        transit: impl Fn(usize) -> Transit,
    ) {
        let (start, mut left) = (self.keys.len(), u32::from(chosen));
        let lanes: [usize; LANES] = std::array::from_fn(|_| {
            let lane = left.trailing_zeros() as usize % LANES;
            left &= left.wrapping_sub(1);
            lane
        });
        self.push_sixteen(|n| key(lanes[n]), |n| transit(lanes[n]));
        self.keys.truncate(start + chosen.count_ones() as usize);
        self.transits.truncate(start + chosen.count_ones() as usize);
    }
}

enum Destination {
    Ipv4(u32),
    Ipv6(u128),
    /// It is long, so it goes straight to its queue.
    NewIp,
}

/// The full checks, for any frame.
#[inline(always)]
fn parse_frame(
    position: usize,
    frame: &Frame,
    buffer: &[u8],
    newip_keys: &mut Vec<NewIpAddress>,
) -> Result<(Destination, Transit), Verdict> {
    let (kind, offset) = ethernet::payload(frame.captured(buffer))?;
    let packet = frame.captured(buffer).skip(offset);
    let ip = |key, len: usize| Ok((key, Transit::new(position, frame, offset, offset + len)));
    match kind {
        ethernet::IPV4 => {
            ip(Destination::Ipv4(ipv4::validate(packet)?), ipv4::total_len(packet.bytes))
        }
        ethernet::IPV6 => {
            ip(Destination::Ipv6(ipv6::validate(packet)?), ipv6::total_len(packet.bytes))
        }
        ethernet::NEWIP => {
            let newip::Accepted::Transit { ttl_offset, len } = newip::validate(packet, newip_keys)?
            else {
                return Err(Verdict::Local);
            };
            Ok((
                Destination::NewIp,
                Transit::new(position, frame, offset + ttl_offset, offset + len),
            ))
        }
        _ => Err(DropReason::NotIp.into()),
    }
}
