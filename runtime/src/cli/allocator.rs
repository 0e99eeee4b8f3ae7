//! The program's allocator, which holds little back.
//!
//! mimalloc is the faster for small blocks, but with large ones of mixed sizes it grows to five times what is in use.
//! So the system's allocator gives each large block pages of its own, and takes them back when it is freed.

#![expect(unsafe_code, reason = "an allocator is an unsafe trait. This one only passes blocks on")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use mimalloc::MiMalloc;

/// Past this, mimalloc sets megabytes aside for each size of block, and holds on to them.
const LARGEST_SMALL: usize = 64 << 10;
/// What every large block is aligned to.
const ALIGN: usize = 16;
/// Fresh pages are slow, so freed large blocks are kept for reuse: this many, of this size together.
const MAX_SPARES: usize = 8;
const MAX_SPARE_SIZE: usize = 8 << 20;

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// Trimming walks the thread's whole heap. This keeps it to a two-hundredth of the time.
const PAUSE_PER_TRIM: u32 = 200;

static SPARES: Mutex<[Option<Block>; MAX_SPARES]> = Mutex::new([const { None }; MAX_SPARES]);

thread_local! {
    static NEXT_TRIM: Cell<Instant> = Cell::new(Instant::now());
}

/// A large block from the system's allocator that nobody uses.
struct Block {
    start: *mut u8,
    layout: Layout,
}

// SAFETY: a `Block` is the only reference to its memory.
unsafe impl Send for Block {}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: `System` gave it for this layout.
        unsafe { System.dealloc(self.start, self.layout) }
    }
}

/// mimalloc for small blocks, and the system's allocator for large ones.
pub struct Allocator;

/// The layout that the system's allocator is asked for, if the block is large.
#[inline]
fn large(size: usize, align: usize) -> Option<Layout> {
    (size > LARGEST_SMALL && align <= ALIGN).then(|| Layout::from_size_align(size, ALIGN).ok())?
}

// SAFETY: a block's layout decides which allocator has it, and each is given only its own blocks.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match large(layout.size(), layout.align()) {
            Some(layout) => reuse(layout.size()).unwrap_or_else(|| unsafe { System.alloc(layout) }),
            None => unsafe { MiMalloc.alloc(layout) },
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match large(layout.size(), layout.align()) {
            Some(layout) => unsafe { System.alloc_zeroed(layout) },
            None => unsafe { MiMalloc.alloc_zeroed(layout) },
        }
    }

    #[inline]
    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        match large(layout.size(), layout.align()) {
            Some(layout) => keep(Block { start, layout }),
            None => unsafe { MiMalloc.dealloc(start, layout) },
        }
    }

    #[inline]
    unsafe fn realloc(&self, start: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match (large(layout.size(), layout.align()), large(size, layout.align())) {
            (None, None) => unsafe { MiMalloc.realloc(start, layout, size) },
            (Some(layout), Some(_)) => unsafe { System.realloc(start, layout, size) },
            // SAFETY: the caller vouches for the new layout, and both blocks have the bytes that are copied.
            _ => unsafe {
                let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(start, layout.size().min(size));
                    self.dealloc(start, layout);
                }
                moved
            },
        }
    }
}

/// The spare block that is nearest in size, resized. That moves no bytes.
#[cold]
fn reuse(size: usize) -> Option<*mut u8> {
    let distance = |spare: &&mut Option<Block>| {
        spare.as_ref().map_or(usize::MAX, |block| block.layout.size().abs_diff(size))
    };
    let block = SPARES.lock().ok()?.iter_mut().min_by_key(distance)?.take()?;
    // SAFETY: `System` gave it for this layout, and `size` is that of a valid one.
    let resized = unsafe { System.realloc(block.start, block.layout, size) };
    (!resized.is_null()).then(|| {
        std::mem::forget(block);
        resized
    })
}

/// Frees the oldest spares that this one leaves no room for.
#[cold]
fn keep(block: Block) {
    let mut freed = [const { None }; MAX_SPARES + 1];
    if block.layout.size() <= MAX_SPARE_SIZE
        && let Ok(mut spares) = SPARES.lock()
    {
        let gap = spares.iter().position(Option::is_none).unwrap_or(MAX_SPARES - 1);
        spares[..=gap].rotate_right(1);
        freed[MAX_SPARES] = spares[0].replace(block);
        let mut total = 0;
        for (spare, freed) in spares.iter_mut().zip(&mut freed) {
            total += spare.as_ref().map_or(0, |block| block.layout.size());
            *freed = spare.take_if(|_| total > MAX_SPARE_SIZE);
        }
    }
}

/// Left alone, glibc soon puts large blocks on a heap, where they leave gaps.
pub fn configure() {
    // SAFETY: `mallopt` takes no pointer. Past half of the mappings that Linux allows a process, it uses its heap.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, LARGEST_SMALL as i32);
        libc::mallopt(libc::M_MMAP_MAX, 32 << 10);
    }
}

/// For a thread that has nothing else to do. Left alone, mimalloc gives memory back only where a thread goes on allocating.
pub fn trim_if_due() {
    let began = Instant::now();
    if began >= NEXT_TRIM.get() {
        // SAFETY: `mi_collect` takes no pointer, and may be called at any time.
        unsafe { libmimalloc_sys::mi_collect(true) };
        NEXT_TRIM.set(began + SHORTEST_PAUSE.max(began.elapsed() * PAUSE_PER_TRIM));
    }
}
