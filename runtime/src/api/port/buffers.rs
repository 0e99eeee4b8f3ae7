//! A connection's input and output.

use std::cell::Cell;
use std::collections::VecDeque;
use std::thread::LocalKey;

use bytes::Bytes;

/// Output is sent once there is this much, and a buffer that has grown far past it is not kept.
const BUFFER_SIZE: usize = 64 << 10;
/// A read has room for this much at least. A connection that waits with less input gives its buffer back.
const SMALL: usize = 4 << 10;

// Connections borrow these. They stay in the processor's cache, and an idle connection holds none.
thread_local! {
    static SPARE_INPUT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
    static SPARE_OUTPUT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// What a client has sent that has not been dealt with.
#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    consumed: usize,
}

impl std::ops::Deref for Input {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.consumed..]
    }
}

impl Input {
    pub fn consume(&mut self, length: usize) {
        self.consumed += length;
    }

    /// Puts bytes before those that have not been dealt with.
    pub fn put_back(&mut self, bytes: Vec<u8>) {
        self.bytes.splice(..std::mem::take(&mut self.consumed), bytes);
    }

    /// The buffer, with room to read into at its end.
    pub(super) fn with_room(&mut self) -> &mut Vec<u8> {
        if self.bytes.capacity() < BUFFER_SIZE {
            let mut spare = SPARE_INPUT.take();
            spare.reserve(BUFFER_SIZE);
            self.move_to(spare);
        } else if self.consumed >= self.len() {
            self.bytes.drain(..std::mem::take(&mut self.consumed));
        }
        self.bytes.reserve(SMALL);
        &mut self.bytes
    }

    /// For a connection that is about to wait.
    pub fn give_back_room(&mut self) {
        if self.len() < SMALL {
            keep_spare(&SPARE_INPUT, self.move_to(Vec::new()));
        }
    }

    /// Returns the buffer that it had.
    fn move_to(&mut self, mut buffer: Vec<u8>) -> Vec<u8> {
        buffer.extend_from_slice(self);
        self.consumed = 0;
        std::mem::replace(&mut self.bytes, buffer)
    }
}

fn keep_spare(spare: &'static LocalKey<Cell<Vec<u8>>>, mut buffer: Vec<u8>) {
    if (1..=2 * BUFFER_SIZE).contains(&buffer.capacity()) {
        buffer.clear();
        spare.set(buffer);
    }
}

/// What has yet to be sent.
#[derive(Default)]
pub struct Outgoing {
    /// These go before `bytes`.
    queued: VecDeque<Bytes>,
    pub bytes: Vec<u8>,
    /// Of the first piece.
    sent: usize,
}

impl Outgoing {
    /// Worth calling before a reply.
    #[inline]
    pub fn borrow_room(&mut self) {
        if self.bytes.capacity() == 0 {
            self.bytes = SPARE_OUTPUT.take();
        }
    }

    /// A large value is sent from where it is, so that slow readers of it do not each hold a copy.
    pub fn push(&mut self, value: Bytes) {
        if value.len() <= 2 * BUFFER_SIZE {
            return self.bytes.extend_from_slice(&value);
        }
        self.queued.extend(
            [Bytes::copy_from_slice(&self.bytes), value]
                .into_iter()
                .filter(|piece| !piece.is_empty()),
        );
        self.bytes.clear();
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= BUFFER_SIZE || !self.queued.is_empty()
    }

    /// Empty once all is sent.
    pub(super) fn next_piece(&self) -> &[u8] {
        &self.queued.front().map_or(&self.bytes[..], |piece| piece)[self.sent..]
    }

    pub(super) fn advance(&mut self, sent: usize) {
        self.sent += sent;
        if self.next_piece().is_empty() {
            self.sent = 0;
            if self.queued.pop_front().is_none() {
                keep_spare(&SPARE_OUTPUT, std::mem::take(&mut self.bytes));
            }
        }
    }
}
