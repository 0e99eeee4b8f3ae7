//! Memory that the caches hold beside their entries. The store leaves that much of its bound unused.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The sum of all charges, in bytes.
#[derive(Default)]
pub struct Overhead(AtomicUsize);

impl Overhead {
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }
}

/// One holder's part of the overhead, which ends when this is dropped.
pub struct Charge {
    total: Arc<Overhead>,
    bytes: usize,
}

impl Charge {
    pub fn new(total: Arc<Overhead>) -> Self {
        Self { total, bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            self.total.0.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
            self.bytes = bytes;
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}
