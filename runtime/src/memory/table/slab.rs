//! Records of one size, packed with no gaps into pages that come straight from the system.

use std::alloc::{Layout, handle_alloc_error};

use memmap2::{MmapMut, UncheckedAdvice};

const FIRST_CHUNK: usize = 64 << 10;

/// A vector of records that grows without copying, and can give its unused end back.
pub struct Slab {
    record_size: usize,
    /// The first chunk has `1 << shift` records, and each other twice as many as the one before.
    shift: u32,
    chunks: Vec<MmapMut>,
    len: usize,
    /// The most records that it has had since the last trim.
    touched: usize,
}

impl Slab {
    pub fn new(record_size: usize) -> Self {
        let shift = (FIRST_CHUNK / record_size).max(1).ilog2();
        Self { record_size, shift, chunks: Vec::new(), len: 0, touched: 0 }
    }

    /// The bytes that removed records still occupy.
    pub fn slack(&self) -> usize {
        (self.touched - self.len) * self.record_size
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        let (chunk, offset) = self.locate(index);
        &self.chunks[chunk][offset..][..self.record_size]
    }

    #[inline]
    pub fn get_mut(&mut self, index: usize) -> &mut [u8] {
        let (chunk, offset) = self.locate(index);
        &mut self.chunks[chunk][offset..][..self.record_size]
    }

    /// Adds a record of arbitrary bytes, and returns its index.
    pub fn push(&mut self) -> usize {
        let (chunk, _) = self.locate(self.len);
        if chunk == self.chunks.len() {
            self.chunks.push(map(self.record_size << self.shift << chunk));
        }
        self.len += 1;
        self.touched = self.touched.max(self.len);
        self.len - 1
    }

    /// Moves the last record into the gap. Returns the index that it had, unless it is the one removed.
    pub fn swap_remove(&mut self, index: usize) -> Option<usize> {
        self.len -= 1;
        if index == self.len {
            return None;
        }
        let ((from, source), (to, target)) = (self.locate(self.len), self.locate(index));
        let source = source..source + self.record_size;
        match self.chunks.get_disjoint_mut([from, to]) {
            Ok([from, to]) => to[target..][..self.record_size].copy_from_slice(&from[source]),
            Err(_) => self.chunks[to].copy_within(source, target),
        }
        Some(self.len)
    }

    /// Gives the pages past the last record back to the system.
    #[expect(
        unsafe_code,
        reason = "the pages are zeroed, and `&mut self` shows that none is borrowed"
    )]
    pub fn trim(&mut self) {
        if std::mem::replace(&mut self.touched, self.len) == self.len {
            return;
        }
        let (chunk, end) = self.locate(self.len);
        self.chunks.truncate(chunk + usize::from(end > 0));
        let start = end.next_multiple_of(rustix::param::page_size());
        if let Some(last) = self.chunks.get(chunk).filter(|last| start < last.len()) {
            let length = last.len() - start;
            _ = unsafe { last.unchecked_advise_range(UncheckedAdvice::DontNeed, start, length) };
        }
    }

    /// The chunk, and the offset in it.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        let position = index + (1 << self.shift);
        let top = position.ilog2();
        ((top - self.shift) as usize, (position - (1 << top)) * self.record_size)
    }
}

/// A page takes no memory until it is written.
fn map(size: usize) -> MmapMut {
    MmapMut::map_anon(size).unwrap_or_else(|_| {
        handle_alloc_error(Layout::array::<u8>(size).unwrap_or(Layout::new::<u8>()))
    })
}
