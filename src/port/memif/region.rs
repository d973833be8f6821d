//! Memory that the peer may rewrite at any moment, behind a safe interface.
//!
//! No plain reference into it ever exists: words are atomic, and bytes are a [`SharedBuffer`].
//! Every access is checked against the mapping, whose file cannot shrink or else is watched.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{self, MemfdFlags, SealFlags};

use super::bus_errors::BusErrorWatch;
use super::fault::DisconnectReason::BadRegion;
use super::fault::Fault;
use super::message::Channel;
use crate::port::shared::SharedBuffer;

/// Descriptors have 32-bit offsets, so nothing beyond this can be used.
const MAX_BYTES: u64 = 1 << 32;

const HUGE_PAGE: usize = 2 << 20;
/// Huge pages are filled at once, so all the regions of a peer together get only this many.
const MAX_HUGE_BYTES: usize = 64 << 20;
/// From <linux/mman.h>, since Linux 6.1.
const MADV_COLLAPSE: libc::c_int = 25;

/// A type of which any bytes are a value, and which may be changed through a shared reference.
pub(super) trait SharedWord: private::Sealed {}
impl<T: private::Sealed> SharedWord for T {}

mod private {
    pub trait Sealed {}
    impl Sealed for super::AtomicU16 {}
    impl Sealed for super::AtomicU32 {}
    impl Sealed for [super::AtomicU64; 2] {}
}

pub(super) struct Region {
    /// It is declared first, so that it ends before the mapping.
    watch: Option<BusErrorWatch>,
    /// The file is mapped over a part of these addresses, and is unmapped with them.
    reserved: MmapRaw,
    /// Where that part starts, and its length.
    skipped: usize,
    len: usize,
}

impl Region {
    /// Maps whole pages of a file at the boundary of a huge page, and touches none of them.
    fn map(file: &OwnedFd, len: usize, page: usize) -> io::Result<Self> {
        let (mapped, alignment) = (len.next_multiple_of(page), page.max(HUGE_PAGE));
        let reserved =
            MmapRaw::from(MmapOptions::new().len(mapped + alignment).no_reserve_swap().map_anon()?);
        let skipped = reserved.as_ptr().addr().wrapping_neg() % alignment;
        let region = Self { watch: None, skipped, reserved, len };
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_SHARED | libc::MAP_FIXED | libc::MAP_NORESERVE;
        let start = region.start().cast();
        // SAFETY: this replaces only addresses that we have just reserved, to which nothing refers.
        if unsafe { libc::mmap(start, mapped, access, flags, file.as_raw_fd(), 0) }
            == libc::MAP_FAILED
        {
            return Err(io::Error::last_os_error());
        }
        Ok(region)
    }

    #[inline(always)]
    fn start(&self) -> *mut u8 {
        self.reserved.as_mut_ptr().wrapping_add(self.skipped)
    }

    /// A zeroed region, and its file for the peer.
    pub fn create(size: usize) -> io::Result<(Self, OwnedFd)> {
        let file =
            fs::memfd_create("fibline-memif", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::ftruncate(&file, size as u64)?;
        fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        Ok((Self::map(&file, size, 1)?, file))
    }

    /// Maps the peer's file. If the peer later makes an access to it fail, `channel` is shut down.
    pub fn adopt(file: &OwnedFd, size: u64, channel: &Arc<Channel>) -> Result<Self, Fault> {
        // Only files in memory have seals. Any other's file system could keep a worker waiting.
        let system = fs::fcntl_get_seals(file).and_then(|_| fs::fstatfs(file));
        let system = system.map_err(|_| BadRegion.because("a region is not a file in memory"))?;
        // The seals show whether this worked, or was needless.
        fs::fcntl_add_seals(file, SealFlags::SHRINK).ok();
        let is_sealed =
            fs::fcntl_get_seals(file).is_ok_and(|seals| seals.contains(SealFlags::SHRINK));
        if size == 0
            || size > MAX_BYTES
            || !fs::fstat(file).is_ok_and(|stat| stat.st_size as u64 >= size)
        {
            return Err(BadRegion
                .because(format_args!("a region cannot have the {size} bytes that it claims")));
        }
        let page = system.f_bsize as usize;
        let mut region = Self::map(file, size as usize, page)
            .map_err(|error| BadRegion.because(format_args!("cannot map a region: {error}")))?;
        if !is_sealed || system.f_type as u32 != libc::TMPFS_MAGIC as u32 {
            let mapped = region.len.next_multiple_of(page);
            // SAFETY: those are the mapping's pages, to which no plain reference ever exists.
            let watch = unsafe { BusErrorWatch::new(region.start(), mapped, channel.clone()) };
            region.watch =
                Some(watch.ok_or_else(|| BadRegion.because("too many regions could shrink"))?);
        }
        Ok(region)
    }

    /// Whether the peer has taken a page away that was in use. The region is ours alone from then on.
    pub fn is_lost(&self) -> bool {
        self.watch.as_ref().is_some_and(BusErrorWatch::has_failed)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn bytes(&self) -> SharedBuffer<'_> {
        // SAFETY: the mapping lives as long as `self`, and `words` gives only atomics.
        unsafe { SharedBuffer::new(self.start(), self.len) }
    }

    /// `None` if they are not all inside the region, or not aligned.
    #[inline(always)]
    pub fn words<T: SharedWord>(&self, offset: usize, count: usize) -> Option<&[T]> {
        let bytes = self.bytes().part(offset, count.checked_mul(size_of::<T>())?)?;
        let start = bytes.as_ptr().cast::<T>();
        // SAFETY: the words are aligned and inside a mapping that lives as long as `self`. They are
        // atomics, so any bytes are valid and the peer's writes are no data race.
        start.is_aligned().then(|| unsafe { std::slice::from_raw_parts(start, count) })
    }
}

/// Fills the start of a connection's memory, on huge pages where the kernel can do so. Buffers lie
/// far apart, so on small pages a miss of the TLB would come with every other frame.
pub(super) fn use_huge_pages(regions: &[Region]) {
    let mut allowed = MAX_HUGE_BYTES;
    for region in regions {
        let len = region.len.min(allowed) / HUGE_PAGE * HUGE_PAGE;
        allowed -= len;
        for advice in [libc::MADV_POPULATE_WRITE, MADV_COLLAPSE] {
            // SAFETY: the range is mapped, and neither advice changes a byte. Both are hints, which
            // an old kernel refuses.
            unsafe { libc::madvise(region.start().cast(), len, advice) };
        }
    }
}
