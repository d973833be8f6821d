//! Checks the frames of a burst, and sorts those that pass into a queue for each family.

use super::burst::{Burst, Transit};
use super::verdict::Verdict;
use crate::addr::NewIpAddress;
use crate::cpu::{Isa, LANES};
use crate::lookup::Lookups;
use crate::port::Frame;
use crate::wire::{DropReason, ethernet, ipv4, ipv6, newip, plain};

/// What a burst had besides valid packets.
#[derive(Clone, Copy, Default)]
pub(super) struct ParseSummary {
    pub refused: bool,
    /// Some frame is cut short or damaged.
    pub odd: bool,
}

struct Parser<'a> {
    buffer: &'a [u8],
    verdicts: &'a mut [Verdict],
    ipv4: FamilyQueue<'a, u32>,
    ipv6: FamilyQueue<'a, u128>,
    newip_keys: &'a mut Vec<NewIpAddress>,
    newip_transits: &'a mut Vec<Transit>,
    summary: ParseSummary,
    /// Invalid frames come in runs, so after one the quick tests are skipped.
    after_refusal: bool,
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

impl Parser<'_> {
    #[inline(always)]
    fn check_fully(&mut self, position: usize, frame: &Frame) {
        self.summary.odd |= !frame.is_whole();
        self.after_refusal = false;
        match parse_frame(position, frame, self.buffer, self.newip_keys) {
            Ok((Destination::Ipv4(key), transit)) => self.ipv4.push(key, transit),
            Ok((Destination::Ipv6(key), transit)) => self.ipv6.push(key, transit),
            Ok((Destination::NewIp, transit)) => self.newip_transits.push(transit),
            Err(refusal) => {
                self.verdicts[position] = refusal;
                self.after_refusal = true;
                self.summary.refused = true;
                self.summary.odd |= is_damaged(refusal);
            }
        }
    }

    #[inline(always)]
    fn one_by_one(&mut self, first: usize, frames: &[Frame]) {
        for (position, frame) in (first..).zip(frames) {
            let head = frame.head(self.buffer).filter(|_| frame.is_whole() && !self.after_refusal);
            if let Some((key, len)) = head.and_then(|head| plain::ipv4(head, frame.len)) {
                self.ipv4.push(key, transit(position, frame, ethernet::HEADER, len as usize));
            } else if let Some((key, len)) = head.and_then(|head| plain::ipv6(head, frame.len)) {
                self.ipv6.push(key, transit(position, frame, ethernet::HEADER, len as usize));
            } else {
                self.check_fully(position, frame);
            }
        }
    }

    /// Takes sixteen frames if all are plain or New IP, and otherwise none, so that the packets of
    /// each family stay in their order.
    #[inline(always)]
    fn all_at_once(&mut self, isa: impl Isa, first: usize, frames: &[Frame; LANES]) -> bool {
        let mut heads = [&[0; _]; LANES];
        let mut lens = [0; LANES];
        let mut cut = 0;
        for ((head, len), frame) in heads.iter_mut().zip(&mut lens).zip(frames) {
            let Some(bytes) = frame.head(self.buffer) else { return false };
            *head = bytes;
            *len = frame.len;
            cut |= frame.len ^ frame.wire_len;
        }
        let found = plain::classify_batch(isa, &heads, &lens);
        if cut != 0 || found.ipv4 | found.ipv6 | found.newip != u16::MAX {
            return false;
        }
        let transit =
            |n: usize| transit(first + n, &frames[n], ethernet::HEADER, found.lens[n] as usize);
        if found.ipv4 == u16::MAX {
            self.ipv4.push_sixteen(|n| found.ipv4_destinations[n], transit);
            return true;
        }
        if found.ipv6 == u16::MAX {
            self.ipv6.push_sixteen(|n| plain::ipv6_destination(heads[n]), transit);
            return true;
        }
        for n in ones(found.ipv4) {
            self.ipv4.push(found.ipv4_destinations[n], transit(n));
        }
        for n in ones(found.ipv6) {
            self.ipv6.push(plain::ipv6_destination(heads[n]), transit(n));
        }
        for n in ones(found.newip) {
            self.check_fully(first + n, &frames[n]);
        }
        true
    }
}

/// Gives each frame that is refused its verdict, and each other a key and a transit.
#[inline(always)]
pub(super) fn parse_all(isa: impl Isa, burst: &mut Burst, lookups: &mut Lookups) -> ParseSummary {
    let frames = &burst.frames.frames;
    burst.verdicts.clear();
    burst.verdicts.resize(frames.len(), Verdict::Local);
    let [ipv4_transits, ipv6_transits, newip_transits] = &mut burst.transits;
    newip_transits.clear();
    lookups.newip.keys.clear();
    let mut parser = Parser {
        buffer: &burst.frames.buffer,
        verdicts: &mut burst.verdicts,
        ipv4: FamilyQueue::emptied(&mut lookups.ipv4.keys, ipv4_transits),
        ipv6: FamilyQueue::emptied(&mut lookups.ipv6.keys, ipv6_transits),
        newip_keys: &mut lookups.newip.keys,
        newip_transits,
        summary: ParseSummary::default(),
        after_refusal: false,
    };
    // After a group with a frame that is not plain, more are likely, so the rest go one by one.
    let mut done = 0;
    for group in frames.as_chunks().0 {
        if let Some(upcoming) = burst.frames.upcoming {
            upcoming.fetch_frames(done);
        }
        if !parser.all_at_once(isa, done, group) {
            break;
        }
        done += LANES;
    }
    parser.one_by_one(done, &frames[done..]);
    parser.summary
}

/// A packet that its sender left to its network card to finish looks like this too.
#[inline(always)]
pub(super) fn is_damaged(verdict: Verdict) -> bool {
    matches!(verdict, Verdict::Drop(DropReason::BadChecksum | DropReason::Malformed))
}

#[inline(always)]
pub(super) fn transit(position: usize, frame: &Frame, offset: usize, len: usize) -> Transit {
    Transit {
        frame: position as u16,
        offset: offset as u8,
        exceptional: false,
        len: len as u32,
        start: frame.start(),
    }
}

/// One family's packets in transit.
struct FamilyQueue<'a, K> {
    keys: &'a mut Vec<K>,
    transits: &'a mut Vec<Transit>,
}

impl<'a, K> FamilyQueue<'a, K> {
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
        self.keys.extend((0..LANES).map(key));
        self.transits.extend((0..LANES).map(transit));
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
    let ip = |key, len: usize| Ok((key, transit(position, frame, offset, offset + len)));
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
            Ok((Destination::NewIp, transit(position, frame, offset + ttl_offset, offset + len)))
        }
        _ => Err(DropReason::NotIp.into()),
    }
}
