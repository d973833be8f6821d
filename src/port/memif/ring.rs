//! One ring of descriptors in shared memory, and receiving frames from it.
//!
//! The client always writes `head` and the server `tail`. Towards the server, `head` publishes
//! frames and `tail` returns their slots. Towards the client, `head` offers empty buffers and `tail`
//! publishes the frames in them.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, Ordering, fence};

use bytemuck::{Pod, Zeroable};

use super::fault::DisconnectReason::{BadDescriptor, BadRing, BadRingIndex};
use super::fault::Fault;
use super::interrupt::Interrupt;
use super::region::Region;
use crate::cpu::{BATCH, prefetch_to_read};
use crate::port::frame::Frame;
use crate::port::frames::Frames;
use crate::port::shared::SharedBuffer;

const COOKIE: u32 = 0x3e3_1f20;
// The places of a ring's fields, in bytes.
const FLAGS: usize = 4;
pub(super) const HEAD: usize = 6;
pub(super) const TAIL: usize = 64;
pub(super) const DESCRIPTORS: usize = 128;
/// The ring's flag for a receiver that needs no interrupts.
const POLLING: u16 = 1;
/// A descriptor's flag for a frame that goes on in the next slot.
pub(super) const CHAINED: u16 = 1;

pub(super) const MAX_LOG2_SLOTS: u8 = 14;
/// The size of the buffers that we make as a client.
pub(super) const BUFFER_BYTES: u32 = 2048;
/// At a distance of a power of two, the starts of all buffers would share a few cache sets.
pub(super) const BUFFER_STRIDE: usize = BUFFER_BYTES as usize + 64;
pub(super) const MAX_FRAME_BYTES: usize = 256 * 1024;
/// A longer frame is copied as it is received, so that a burst's bytes have a bound.
const MAX_LENT_BYTES: u32 = 10 * 1024;
const SLOTS_PER_CACHE_LINE: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Server,
    Client,
}

#[derive(Debug, Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Descriptor {
    pub flags: u16,
    pub region: u16,
    /// For an empty buffer, its capacity.
    pub length: u32,
    pub offset: u32,
    pub metadata: u32,
}

impl Descriptor {
    #[inline(always)]
    pub fn load([first, second]: &[AtomicU64; 2]) -> Self {
        bytemuck::cast([first.load(Ordering::Relaxed), second.load(Ordering::Relaxed)])
    }

    /// Sets the flags, the region and the length. The rest of a descriptor never changes.
    #[inline(always)]
    pub fn store(self, [first, _]: &[AtomicU64; 2]) {
        first.store(bytemuck::cast::<_, [u64; 2]>(self)[0], Ordering::Relaxed);
    }
}

/// DPDK 22.11 never clears the flag when it uses the slot again.
fn unchain(slot: &[AtomicU64; 2]) {
    Descriptor { flags: 0, ..Descriptor::load(slot) }.store(slot);
}

const CLIENT_BUFFER: Descriptor =
    Descriptor { flags: 0, region: 0, length: BUFFER_BYTES, offset: 0, metadata: 0 };

/// What we know about a ring, out of the peer's reach. No two share a cache line.
#[repr(align(128))]
pub(super) struct Ring {
    pub region: u16,
    pub offset: u32,
    pub log2_slots: u8,
    pub interrupt: Interrupt,
    /// A worker has sent to a peer that does not poll, and the signaller has yet to tell it.
    pub interrupt_due: AtomicBool,
    /// For a client: where its buffers for this ring start, in region 0.
    buffers: Option<usize>,
    /// The next slot to receive from or to send in. Only one worker at a time uses it.
    pub position: AtomicU16,
    /// The peer's index as it was last read. Reading it again costs a cache miss.
    peer_index: AtomicU16,
    /// Workers take turns where the peer gave fewer rings than there are workers.
    pub send_lock: Mutex<()>,
}

impl Ring {
    pub fn new(
        region: u16,
        offset: u32,
        log2_slots: u8,
        interrupt: Interrupt,
        buffers: Option<usize>,
    ) -> Self {
        Self {
            region,
            offset,
            log2_slots,
            interrupt,
            interrupt_due: Default::default(),
            buffers,
            position: Default::default(),
            peer_index: Default::default(),
            send_lock: Default::default(),
        }
    }

    pub fn bytes(log2_slots: u8) -> usize {
        DESCRIPTORS + (size_of::<Descriptor>() << log2_slots)
    }

    #[inline(always)]
    pub fn view<'a>(&'a self, regions: &'a [Region]) -> Result<RingView<'a>, Fault> {
        let start = self.offset as usize;
        let log2_slots = self.log2_slots;
        let view = regions
            .get(usize::from(self.region))
            .filter(|_| log2_slots <= MAX_LOG2_SLOTS)
            .and_then(|region| {
                let word = |offset| region.words::<AtomicU16>(start + offset, 1)?.first();
                Some(RingView {
                    cookie: region.words(start, 1)?.first()?,
                    flags: word(FLAGS)?,
                    head: word(HEAD)?,
                    tail: word(TAIL)?,
                    slots: region.words(start + DESCRIPTORS, 1 << log2_slots)?,
                    is_client: self.buffers.is_some(),
                    ring: self,
                    regions,
                })
            });
        view.ok_or_else(|| BadRing.because("a ring is too large, misaligned or outside its region"))
    }
}

#[derive(Clone, Copy)]
pub(super) struct RingView<'a> {
    pub ring: &'a Ring,
    pub is_client: bool,
    pub regions: &'a [Region],
    cookie: &'a AtomicU32,
    flags: &'a AtomicU16,
    head: &'a AtomicU16,
    tail: &'a AtomicU16,
    /// Their number is a power of two.
    slots: &'a [[AtomicU64; 2]],
}

#[cold]
pub(super) fn outside(descriptor: Descriptor) -> Fault {
    let Descriptor { region, length, offset, .. } = descriptor;
    BadDescriptor.because(format_args!(
        "there is no buffer of {length} bytes at {offset} in region {region}"
    ))
}

impl<'a> RingView<'a> {
    /// For the client, before the server sees the ring.
    pub fn initialise(self) {
        self.cookie.store(COOKIE, Ordering::Relaxed);
        for (slot, offset) in
            self.slots.iter().zip((self.ring.buffers.unwrap_or(0)..).step_by(BUFFER_STRIDE))
        {
            let words: [u64; 2] =
                bytemuck::cast(Descriptor { offset: offset as u32, ..CLIENT_BUFFER });
            slot.iter().zip(words).for_each(|(word, value)| word.store(value, Ordering::Relaxed));
        }
    }

    pub fn check_cookie(self) -> Result<(), Fault> {
        let is_right = self.cookie.load(Ordering::Relaxed) == COOKIE;
        is_right.then_some(()).ok_or_else(|| BadRing.because("a ring has the wrong cookie"))
    }

    #[inline(always)]
    fn slot(self, position: u16) -> &'a [AtomicU64; 2] {
        &self.slots[usize::from(position) & (self.slots.len() - 1)]
    }

    #[inline(always)]
    fn load(self, position: u16) -> Descriptor {
        Descriptor::load(self.slot(position))
    }

    /// The empty buffer of a slot. A client knows the size of its own, and a server is told.
    #[inline(always)]
    pub fn empty_buffer(self, position: u16) -> Descriptor {
        let descriptor = self.load(position);
        let known_size = if self.is_client { BUFFER_BYTES } else { 0 };
        Descriptor { length: descriptor.length.max(known_size), ..descriptor }
    }

    #[inline(always)]
    pub fn update(self, position: u16, descriptor: Descriptor) {
        descriptor.store(self.slot(position));
    }

    /// The region of a slot's buffer, with its number. Those that follow are most likely there too.
    #[inline(always)]
    pub fn usual_region(self, position: u16) -> Option<(u16, SharedBuffer<'a>)> {
        let number = self.load(position).region;
        Some((number, self.regions.get(usize::from(number))?.bytes()))
    }

    /// Starts fetching the descriptors of `count` slots from `position` on.
    #[inline(always)]
    pub fn fetch_slots(self, position: u16, count: usize, fetch: impl Fn(*const [AtomicU64; 2])) {
        for n in (0..count).step_by(SLOTS_PER_CACHE_LINE) {
            fetch(self.slot(position.wrapping_add(n as u16)));
        }
    }

    /// Up to `count` slots from `position` on, as far as the end of the ring.
    #[inline(always)]
    pub fn slots_from(self, position: u16, count: usize) -> &'a [[AtomicU64; 2]] {
        let rest = &self.slots[usize::from(position) & (self.slots.len() - 1)..];
        &rest[..count.min(rest.len())]
    }

    /// The index that we write, and the one that the peer writes.
    #[inline(always)]
    pub fn indices(self) -> (&'a AtomicU16, &'a AtomicU16) {
        if self.is_client { (self.head, self.tail) } else { (self.tail, self.head) }
    }

    /// How many slots from `position` on are ours, after adding `lead` to the peer's index. There
    /// may be more than this says, unless it says fewer than are `wanted`.
    #[inline(always)]
    pub fn available(self, position: u16, lead: usize, wanted: usize) -> Result<usize, Fault> {
        let distance =
            |index: u16| usize::from(index.wrapping_add(lead as u16).wrapping_sub(position));
        let mut index = self.ring.peer_index.load(Ordering::Relaxed);
        if distance(index) < wanted {
            // This pairs with the peer's release, after which its descriptors and buffers are there.
            index = self.indices().1.load(Ordering::Acquire);
            if distance(index) > self.slots.len() {
                return Err(BadRingIndex
                    .because(format_args!("index {index} is out of reach of {position}")));
            }
            self.ring.peer_index.store(index, Ordering::Relaxed);
        }
        Ok(distance(index))
    }

    /// A client's index is a whole ring ahead of the server's while all its buffers are on offer.
    #[inline(always)]
    pub fn client_lead(self) -> usize {
        if self.is_client { self.slots.len() } else { 0 }
    }

    /// Gives the peer every slot that we have received from.
    #[inline]
    pub fn return_slots(self) {
        let index =
            self.ring.position.load(Ordering::Relaxed).wrapping_add(self.client_lead() as u16);
        self.indices().0.store(index, Ordering::Release);
    }

    pub fn set_polling(self, polling: bool) {
        self.flags.store(if polling { POLLING } else { 0 }, Ordering::Relaxed);
        // This pairs with the fence in `wants_interrupt`: the sender sees the flag, or we its frames.
        fence(Ordering::SeqCst);
    }

    /// For a ring in which frames have been published. It waits until the peer can see them.
    #[inline]
    pub fn wants_interrupt(self) -> bool {
        fence(Ordering::SeqCst);
        self.flags.load(Ordering::Relaxed) & POLLING == 0
    }

    #[inline(always)]
    pub fn waiting(self, wanted: usize) -> Result<usize, Fault> {
        self.available(self.ring.position.load(Ordering::Relaxed), 0, wanted)
    }

    /// Takes frames from the first `waiting` slots, until `frames` has `limit` or is full. The last
    /// loan of `frames` must be from this ring's connection, which returns the slots.
    #[inline(never)]
    pub fn receive(
        self,
        waiting: usize,
        frame: Frame,
        frames: &mut Frames,
        limit: usize,
    ) -> Result<(), Fault> {
        let first = self.ring.position.load(Ordering::Relaxed);
        let at = |n: usize| first.wrapping_add(n as u16);
        let count = waiting.min(limit - frames.len());
        self.fetch_slots(first, count, prefetch_to_read);
        let mut taken = 0;
        while taken < count && !frames.is_full() {
            taken += match self.receive_lent(at(taken), count - taken, frame, frames) {
                0 => match self.receive_lent_chain(at(taken), waiting - taken, frame, frames) {
                    Some(buffers) => buffers,
                    None => self.receive_any(at(taken), waiting - taken, frame, frames)?,
                },
                lent => lent,
            };
        }
        if self.is_client {
            (0..taken).for_each(|n| self.update(at(n), CLIENT_BUFFER));
        }
        self.ring.position.store(at(taken), Ordering::Relaxed);
        self.fetch_slots(at(taken), taken.min(waiting - taken), prefetch_to_read);
        Ok(())
    }

    /// Receives frames that lie in one buffer each, until `count` are taken or another kind comes.
    #[inline(always)]
    fn receive_lent(self, first: u16, count: usize, frame: Frame, frames: &mut Frames) -> usize {
        let usual = self.load(first).region;
        let (mut offsets, mut lens) = ([0; BATCH], [0; BATCH]);
        let mut found = 0;
        for ((offset, len), slot) in
            offsets.iter_mut().zip(&mut lens).zip(self.slots_from(first, count))
        {
            let descriptor = Descriptor::load(slot);
            if descriptor.flags & CHAINED != 0
                || descriptor.region != usual
                || descriptor.length > MAX_LENT_BYTES
            {
                break;
            }
            (*offset, *len) = (descriptor.offset, descriptor.length);
            found += 1;
        }
        frames
            .push_lent(usual.into(), [&offsets[..found], &lens], move |_, len| frame.with_len(len))
    }

    /// Receives a frame whose buffers follow each other without a gap, as a peer's do as a rule, and
    /// returns how many they were.
    #[inline(never)]
    fn receive_lent_chain(
        self,
        first: u16,
        waiting: usize,
        frame: Frame,
        frames: &mut Frames,
    ) -> Option<usize> {
        let slots = self.slots_from(first, waiting);
        let Descriptor { region, offset, .. } = self.load(first);
        let mut len: u32 = 0;
        for (count, descriptor) in (1..).zip(slots.iter().map(Descriptor::load)) {
            if (descriptor.region, descriptor.offset) != (region, offset.checked_add(len)?) {
                return None;
            }
            len = len.checked_add(descriptor.length).filter(|&len| len <= MAX_LENT_BYTES)?;
            if descriptor.flags & CHAINED == 0 {
                let record = move |_, len| frame.with_len(len);
                let is_lent = frames.push_lent(region.into(), [&[offset], &[len]], record) == 1;
                return is_lent.then(|| {
                    slots[..count - 1].iter().for_each(unchain);
                    count
                });
            }
        }
        None
    }

    /// Copies out a frame that may lie in several buffers, and returns how many those were.
    #[inline(never)]
    fn receive_any(
        self,
        first: u16,
        waiting: usize,
        frame: Frame,
        frames: &mut Frames,
    ) -> Result<usize, Fault> {
        frames.push_room(frame, 0);
        let gather = |frames: &mut Frames| {
            let mut len = 0;
            for n in 0..waiting {
                let position = first.wrapping_add(n as u16);
                let descriptor = self.load(position);
                len += descriptor.length as usize;
                if len > MAX_FRAME_BYTES {
                    return Err(BadDescriptor.because(format_args!(
                        "a frame is past the limit of {MAX_FRAME_BYTES} bytes"
                    )));
                }
                let room = frames.lengthen_last(descriptor.length as usize);
                let region = self.regions.get(usize::from(descriptor.region));
                region
                    .and_then(|region| region.bytes().read(descriptor.offset as usize, room))
                    .ok_or_else(|| outside(descriptor))?;
                if descriptor.flags & CHAINED == 0 {
                    return Ok(n + 1);
                }
                unchain(self.slot(position));
            }
            Err(BadDescriptor.because("a chain of buffers does not end"))
        };
        gather(frames).inspect_err(|_| _ = frames.frames.pop())
    }
}
