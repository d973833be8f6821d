//! The frames that a tester sends in turn, each with room for a tag at its end.

use foldhash::HashMap;
use pnet_base::MacAddr;

use super::tag;
use crate::error::{Result, fail};
use crate::port::capture::loop_period;
use crate::port::{Frame, Frames};
use crate::wire::ethernet::{self, MacPair};
use crate::wire::plain::Head;
use crate::wire::{ParsedFrame, checksum, flow_hash, ipv4};

const MAX_BYTES: usize = 1 << 30;
/// In an IPv4 header, the checksum follows the word that holds the TTL.
const IPV4_CHECKSUM: usize = ipv4::TTL + 2;

/// Which bytes of a frame's head must come back as they went.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct HeaderMask {
    kept: Head,
    is_ipv4: bool,
}

impl HeaderMask {
    fn of(parsed: &ParsedFrame, frame: &[u8]) -> Self {
        let is_ipv4 = parsed.kind == ethernet::IPV4;
        let checksum = parsed.start + IPV4_CHECKSUM..parsed.start + IPV4_CHECKSUM + 2;
        let is_kept = |at: usize| {
            (size_of::<MacPair>()..frame.len() - tag::BYTES).contains(&at)
                && at != parsed.ttl
                && !(is_ipv4 && checksum.contains(&at))
        };
        Self { kept: std::array::from_fn(|at| if is_kept(at) { 0xff } else { 0 }), is_ipv4 }
    }
}

/// A template's flow and mask, by their positions.
#[derive(Clone, Copy)]
struct Class {
    flow: u32,
    mask: u32,
}

/// The templates' times, and how long a pass over them takes.
pub(super) struct Stamps {
    times: Vec<u64>,
    period: u64,
}

impl Stamps {
    /// The nanoseconds from the first packet to this one of an endless loop.
    pub fn of(&self, packet: u64) -> f64 {
        let len = self.times.len() as u64;
        (packet / len) as f64 * self.period as f64 + self.times[(packet % len) as usize] as f64
    }
}

#[derive(Default)]
pub(crate) struct Templates {
    /// Their times count from the first, and never go back.
    pub(super) frames: Frames,
    classes: Vec<Class>,
    masks: Vec<HeaderMask>,
    mask_positions: HashMap<HeaderMask, u32>,
    flow_positions: HashMap<u64, u32>,
    /// How many frames are sent before a trial, so that the router resolves its next hops.
    pub(super) learning_frames: u64,
}

impl Templates {
    /// Returns false, and keeps nothing, unless the frame is IP or New IP and fits `longest` bytes.
    /// A packet that has no room for a tag, or would be padded, is lengthened.
    pub(super) fn push(&mut self, mut frame: Vec<u8>, time: u64, longest: usize) -> Result<bool> {
        if let Some(tagged) =
            ParsedFrame::of(&frame).filter(|parsed| parsed.start > ethernet::HEADER)
        {
            frame.drain(size_of::<MacPair>()..tagged.start - size_of::<u16>());
        }
        let Some(mut parsed) = ParsedFrame::of(&frame) else { return Ok(false) };
        let for_tag = tag::BYTES.saturating_sub(parsed.payload.len());
        let for_minimum = ethernet::MIN_FRAME.saturating_sub(parsed.payload.end);
        parsed.lengthen(&mut frame, for_tag.max(for_minimum));
        if frame.len() > longest {
            return Ok(false);
        }
        if self.frames.size() + frame.len() > MAX_BYTES {
            fail!("the frames to be sent are past the limit of {} GiB", MAX_BYTES >> 30);
        }
        frame[parsed.payload.end - tag::BYTES..].fill(0);
        parsed.fill_checksum(&mut frame);

        let mask = HeaderMask::of(&parsed, &frame);
        let mask = *self.mask_positions.entry(mask).or_insert_with(|| {
            self.masks.push(mask);
            self.masks.len() as u32 - 1
        });
        let flows = self.flows() as u32;
        let flow = *self.flow_positions.entry(flow_hash(&frame, 0)).or_insert(flows);
        self.classes.push(Class { flow, mask });
        self.frames.push(Frame::new(time.max(self.span()), 0), &frame);
        Ok(true)
    }

    pub fn len(&self) -> usize {
        self.frames.len()
    }

    pub fn flows(&self) -> usize {
        self.flow_positions.len()
    }

    pub fn mean_size(&self) -> f64 {
        self.frames.frames.iter().map(|frame| f64::from(frame.len)).sum::<f64>() / self.len() as f64
    }

    fn span(&self) -> u64 {
        self.frames.frames.last().map_or(0, |frame| frame.time)
    }

    pub(super) fn stamps(&self) -> Stamps {
        let times = self.frames.frames.iter().map(|frame| frame.time).collect();
        Stamps { times, period: loop_period(self.span(), self.len() as u64) }
    }

    pub(super) fn set_macs(&mut self, to: MacAddr, from: MacAddr) {
        let macs = ethernet::mac_pair(to, from);
        for frame in &self.frames.frames {
            frame.bytes_mut(&mut self.frames.buffer)[..macs.len()].copy_from_slice(&macs);
        }
    }

    /// The flows of the templates from `first` on.
    #[inline(always)]
    pub(super) fn flows_from(&self, first: usize) -> impl Iterator<Item = usize> {
        self.classes[first..].iter().map(|class| class.flow as usize)
    }

    /// How many leading frames of `received` equal the templates from `first` on, with tags from
    /// `number` on, apart from what plain forwarding changes.
    #[inline(never)]
    pub(super) fn count_unchanged(
        &self,
        received: &[Frame],
        buffer: &[u8],
        first: usize,
        number: u64,
    ) -> usize {
        let templates = self.frames.frames[first..].iter().zip(&self.classes[first..]);
        let is_same = |((frame, (sent, class)), number): ((&Frame, (&Frame, &Class)), u64)| {
            let head = frame.head(buffer)?;
            let sent_head = sent.head(&self.frames.buffer)?;
            let HeaderMask { kept, is_ipv4 } = self.masks.get(class.mask as usize)?;
            let [words, sent_words, kept] =
                [head, sent_head, kept].map(bytemuck::cast_ref::<_, [[u8; 8]; 8]>);
            let word = u64::from_ne_bytes;
            let changes = (1..8)
                .fold(0, |bits, n| bits | (word(words[n]) ^ word(sent_words[n])) & word(kept[n]));
            let bytes = frame.captured(buffer).bytes;
            let rest = head.len()..bytes.len().saturating_sub(tag::BYTES);
            Some(
                changes == 0
                    && frame.len == sent.len
                    && tag::is_of(bytes, number)
                    && (!is_ipv4 || ttl_and_checksum(head) == ttl_and_checksum(sent_head))
                    && (rest.is_empty()
                        || bytes[rest.clone()] == sent.captured(&self.frames.buffer).bytes[rest]),
            )
        };
        let pairs = received.iter().zip(templates).zip(number..);
        pairs.take_while(|&pair| is_same(pair) == Some(true)).count()
    }

    /// Whether a frame has this template's payload under right checksums. That allows for NAT,
    /// VLAN tags and marking.
    pub(super) fn is_intact(&self, template: usize, parsed: &ParsedFrame, frame: &[u8]) -> bool {
        let sent = self.frames.bytes(template);
        let untagged = |parsed: &ParsedFrame| parsed.payload.start..parsed.payload.end - tag::BYTES;
        let has_payload =
            |template: ParsedFrame| sent[untagged(&template)] == frame[untagged(parsed)];
        parsed.is_sound(frame) && ParsedFrame::of(sent).is_some_and(has_payload)
    }
}

/// If the rest of an IPv4 header is unchanged, its checksum is right only if this sum is too (RFC 1624).
#[inline(always)]
fn ttl_and_checksum(head: &Head) -> u16 {
    let word = |at: usize| {
        u16::from_ne_bytes([head[ethernet::HEADER + at], head[ethernet::HEADER + at + 1]])
    };
    checksum::add(word(ipv4::TTL), word(IPV4_CHECKSUM))
}
