//! A growable array that sits on huge pages where the kernel gives them.

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use bytemuck::Pod;
use memmap2::MmapMut;

const HUGE_PAGE: usize = 2 << 20;
/// A smaller array would waste most of a huge page, and fits the TLB anyway.
const WORTH_A_HUGE_PAGE: usize = HUGE_PAGE / 4;

pub(crate) struct HugeVec<T> {
    /// Points into `_map`, at `capacity` elements that are zero from `len` on.
    start: NonNull<T>,
    len: usize,
    capacity: usize,
    _map: MmapMut,
}

// SAFETY: the array owns its mapping, and gives access only through `&self` and `&mut self`.
unsafe impl<T: Send> Send for HugeVec<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for HugeVec<T> {}

impl<T: Pod> HugeVec<T> {
    /// Like `Vec`, this aborts if the system has no memory left.
    pub fn zeroed(len: usize) -> Self {
        const { assert!(size_of::<T>() > 0 && align_of::<T>() <= 4096) };
        let wanted = len.max(1).saturating_mul(size_of::<T>());
        let page = if wanted < WORTH_A_HUGE_PAGE { 4096 } else { HUGE_PAGE };
        let mapped = wanted.checked_next_multiple_of(page).and_then(|bytes| {
            let map = MmapMut::map_anon(bytes.checked_add(page)?).ok()?;
            Some((bytes, map))
        });
        let Some((bytes, mut map)) = mapped else {
            handle_alloc_error(Layout::array::<T>(len).unwrap_or(Layout::new::<T>()));
        };
        let offset = map.as_ptr().addr().wrapping_neg() % page;
        #[cfg(target_os = "linux")]
        if page == HUGE_PAGE {
            // Only a hint: without huge pages the array works the same.
            map.advise_range(memmap2::Advice::HugePage, offset, bytes).ok();
        }
        Self {
            start: NonNull::from(&mut map[offset..offset + bytes]).cast(),
            len,
            capacity: bytes / size_of::<T>(),
            _map: map,
        }
    }

    pub fn filled(len: usize, value: T) -> Self {
        let mut array = Self::zeroed(len);
        array.fill(value);
        array
    }

    /// Appends `more` zeroed elements.
    pub fn grow(&mut self, more: usize) {
        let len = self.len.saturating_add(more);
        if len > self.capacity {
            let mut larger = Self::zeroed(len.saturating_mul(2));
            larger[..self.len].copy_from_slice(self);
            *self = larger;
        }
        self.len = len;
    }

    pub fn bytes(&self) -> usize {
        self.len * size_of::<T>()
    }
}

impl<T: Pod> Deref for HugeVec<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: `start` is page-aligned and has `capacity >= len` elements in a mapping that
        // lives as long as `self`. Any bytes are a valid `Pod`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T: Pod> DerefMut for HugeVec<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `&mut self` rules out any other access.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

/// How much of this process the kernel has really put on huge pages.
#[cfg(feature = "cli")]
pub(crate) fn huge_page_bytes() -> u64 {
    let rollup = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap_or_default();
    let kilobytes = rollup.lines().find_map(|line| {
        let value = line.strip_prefix("AnonHugePages:")?;
        value.split_whitespace().next()?.parse::<u64>().ok()
    });
    kilobytes.unwrap_or(0) * 1024
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growing_keeps_the_old_and_zeroes_the_new() {
        let mut array = HugeVec::filled(3, 7u32);
        array.grow(HUGE_PAGE);
        assert_eq!(array.len(), HUGE_PAGE + 3);
        assert_eq!(array[..3], [7; 3]);
        assert!(array[3..].iter().all(|&value| value == 0));
        assert_eq!(array.as_ptr().addr() % HUGE_PAGE, 0);
    }
}
