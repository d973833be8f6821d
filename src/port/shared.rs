//! Memory that a peer or the kernel may rewrite at any moment, and payloads on loan from it.
//!
//! No plain reference into such memory ever exists: bytes are copied through pointers, and every
//! access is checked against its bounds. Whoever writes meanwhile spoils only the bytes that are copied.

use std::marker::PhantomData;
use std::ops::{Deref, Range};
use std::sync::Arc;

use crate::cpu::{prefetch_to_read, prefetch_to_write};

const LONGEST_INLINE_COPY: usize = 2048;

/// Bytes that may be read. The bounds are held by value, so a loop can keep them in registers.
#[derive(Clone, Copy)]
pub(crate) struct SharedBytes<'a> {
    start: *const u8,
    len: usize,
    memory: PhantomData<&'a [u8]>,
}

// SAFETY: it stands for a shared borrow, and every access is a copy that tolerates other writers.
unsafe impl Send for SharedBytes<'_> {}
// SAFETY: as above.
unsafe impl Sync for SharedBytes<'_> {}

impl<'a> From<&'a [u8]> for SharedBytes<'a> {
    #[inline(always)]
    fn from(bytes: &'a [u8]) -> Self {
        Self { start: bytes.as_ptr(), len: bytes.len(), memory: PhantomData }
    }
}

impl Default for SharedBytes<'_> {
    #[inline(always)]
    fn default() -> Self {
        Self::from(&[][..])
    }
}

impl SharedBytes<'_> {
    #[inline(always)]
    pub fn len(self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    pub fn part(self, offset: usize, len: usize) -> Option<Self> {
        let start = self.start.wrapping_add(offset);
        (offset.checked_add(len)? <= self.len).then_some(Self { start, len, ..self })
    }

    /// Its first `len` bytes, or all if it has fewer.
    #[inline(always)]
    pub fn up_to(self, len: usize) -> Self {
        Self { len: self.len.min(len), ..self }
    }

    /// All but its first `count` bytes.
    #[inline(always)]
    pub fn skip(self, count: usize) -> Self {
        Self { start: self.start.wrapping_add(count), len: self.len.saturating_sub(count), ..self }
    }

    /// Fills `bytes` from `offset` on.
    #[inline(always)]
    pub fn read(self, offset: usize, bytes: &mut [u8]) -> Option<()> {
        let from = self.part(offset, bytes.len())?;
        // SAFETY: both ranges have that many bytes.
        unsafe { copy(from.start, bytes.as_mut_ptr(), bytes.len()) };
        Some(())
    }

    pub fn append_to(self, out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + self.len, 0);
        self.read(0, &mut out[start..]);
    }

    /// For a system call, which reads the bytes itself.
    #[inline(always)]
    pub fn as_ptr(self) -> *const u8 {
        self.start
    }

    /// An offset out of range is harmless.
    #[inline(always)]
    pub fn prefetch_to_read(self, offset: usize) {
        prefetch_to_read(self.start.wrapping_add(offset));
    }
}

/// Bytes that may be written too.
#[derive(Clone, Copy)]
pub(crate) struct SharedBuffer<'a>(SharedBytes<'a>);

impl<'a> Deref for SharedBuffer<'a> {
    type Target = SharedBytes<'a>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl SharedBuffer<'_> {
    /// # Safety
    /// The bytes must stay mapped for reading and writing for the whole lifetime, and the program
    /// must refer to them only through atomics.
    #[inline(always)]
    pub unsafe fn new(start: *mut u8, len: usize) -> Self {
        Self(SharedBytes { start, len, memory: PhantomData })
    }

    #[inline(always)]
    pub fn part_mut(self, offset: usize, len: usize) -> Option<Self> {
        self.part(offset, len).map(Self)
    }

    #[inline(always)]
    pub fn write(self, offset: usize, bytes: &[u8]) -> Option<()> {
        self.copy_from(offset, bytes.into())
    }

    #[inline(always)]
    pub fn copy_from(self, offset: usize, from: SharedBytes) -> Option<()> {
        let to = self.part(offset, from.len)?;
        // SAFETY: both ranges have that many bytes, and `new` vouches that these may be written.
        unsafe { copy(from.start, to.start.cast_mut(), from.len) };
        Some(())
    }

    /// An offset out of range is harmless.
    #[inline(always)]
    pub fn prefetch_to_write(self, offset: usize) {
        prefetch_to_write(self.0.start.wrapping_add(offset));
    }
}

/// Copies in moves of a fixed size, of which the last may overlap the one before. The C library's
/// copy costs a call, and runs backwards between buffers that lie a multiple of a page apart.
///
/// # Safety
/// Both ranges must have `len` bytes. They may overlap, as when a peer offers a buffer that it has
/// also sent in, and then the copy is of no use but harmless.
#[inline(always)]
unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    const HALF: usize = 32;
    const LINE: usize = 2 * HALF;
    // SAFETY: each move stays within the first `len` bytes.
    unsafe {
        let move_at =
            |offset: usize, size: usize| std::ptr::copy(from.add(offset), to.add(offset), size);
        if (HALF..=LINE).contains(&len) {
            move_at(0, HALF);
            move_at(len - HALF, HALF);
        } else if (LINE..=LONGEST_INLINE_COPY).contains(&len) {
            let mut offset = 0;
            while offset < len - LINE {
                move_at(offset, LINE);
                offset += LINE;
            }
            move_at(len - LINE, LINE);
        } else {
            move_at(0, len);
        }
    }
}

/// The slots of one of a lender's rings. Their numbers may wrap, as the lender has it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Slots {
    pub ring: usize,
    pub numbers: Range<usize>,
}

/// A port's buffers, in which payloads stay until their burst has been sent.
pub(crate) trait Lender: Send + Sync {
    /// It is empty if there is no such region.
    fn region(&self, number: usize) -> SharedBytes<'_>;

    /// The frames in these slots are needed no longer.
    fn take_back(&self, slots: Slots);
}

/// The frames at some positions of a burst, which lie in one region of a lender.
struct LentRun {
    /// The position after the last.
    end: usize,
    region: SharedBytes<'static>,
}

/// What a burst has on loan.
#[derive(Default)]
pub(super) struct Loans {
    /// By position: where each frame lies in its run's region, and its bytes there. Both end early
    /// where the other frames have nothing on loan.
    offsets: Vec<u32>,
    lens: Vec<u32>,
    /// Each points into the memory of one of `lenders`, and is dropped before they are.
    runs: Vec<LentRun>,
    lenders: Vec<(Arc<dyn Lender>, Slots)>,
}

impl Loans {
    pub fn begin(&mut self, lender: Arc<dyn Lender>) {
        self.lenders.push((lender, Slots::default()));
    }

    /// A region of the last lender.
    #[inline(always)]
    pub fn region(&self, number: usize) -> SharedBytes<'_> {
        self.lenders.last().map(|(lender, _)| lender.region(number)).unwrap_or_default()
    }

    /// Notes that the frames from position `first` on lie in that region.
    #[inline]
    pub fn add_run(&mut self, first: usize, region: usize, offsets: &[u32], lens: &[u32]) {
        let SharedBytes { start, len, .. } = self.region(region);
        for (ours, more) in [(&mut self.offsets, offsets), (&mut self.lens, lens)] {
            ours.resize(first, 0);
            ours.extend_from_slice(more);
        }
        self.runs.pop_if(|run| (run.region.start, run.region.len) == (start, len));
        // The lender keeps its memory for as long as it lives, and `end` drops the runs first.
        // Nothing hands these bytes out for longer than a borrow of `self`.
        let region = SharedBytes { start, len, memory: PhantomData };
        self.runs.push(LentRun { end: self.lens.len(), region });
    }

    /// Names what the last lender gets back in the end.
    pub fn set_slots(&mut self, slots: Slots) {
        self.lenders.last_mut().into_iter().for_each(|(_, lent)| *lent = slots.clone());
    }

    #[inline(always)]
    pub fn lens(&self) -> &[u32] {
        &self.lens
    }

    /// The whole frame at this position, as it lies in its port's buffer.
    #[inline(always)]
    pub fn frame(&self, position: usize) -> Option<SharedBytes<'_>> {
        let run = self.runs.iter().find(|run| position < run.end)?;
        run.region.part(*self.offsets.get(position)? as usize, *self.lens.get(position)? as usize)
    }

    /// Whether the region has fewer than `count` bytes before a frame that is on loan.
    #[inline(always)]
    pub fn starts_within(&self, position: usize, count: usize) -> bool {
        self.offsets.get(position).is_some_and(|&offset| (offset as usize) < count)
    }

    /// Lets a frame that is on loan start `count` bytes later, and end where it did.
    #[inline(always)]
    pub fn move_start(&mut self, position: usize, count: i32) {
        if let Some(len @ 1..) = self.lens.get_mut(position) {
            *len = len.wrapping_add_signed(-count);
            self.offsets[position] = self.offsets[position].wrapping_add_signed(count);
        }
    }

    #[inline]
    pub fn end(&mut self) {
        self.offsets.clear();
        self.lens.clear();
        self.runs.clear();
        self.lenders.drain(..).for_each(|(lender, slots)| lender.take_back(slots));
    }
}

impl Drop for Loans {
    fn drop(&mut self) {
        self.end();
    }
}
