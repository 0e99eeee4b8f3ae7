//! What a connection is doing. Its task writes this, and the reaper reads it, so a request needs no timer.

use std::future::poll_fn;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::Poll;

use futures_util::task::AtomicWaker;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Idle,
    /// Part of a request has arrived. Entering it again, as more of a body arrives, gives the client more time.
    Receiving,
    /// The service owes an answer, and has time-outs of its own for that.
    Working,
}

#[derive(Default)]
pub struct Activity {
    /// A count of the changes of phase, above two bits for the phase.
    request: AtomicU32,
    /// A count of the writes that went through, above a bit that says the last one did not.
    reply: AtomicU32,
    is_ending: AtomicBool,
    task: AtomicWaker,
}

/// Two that are equal show that nothing has happened between them.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Glimpse {
    pub request: u32,
    pub reply: u32,
}

impl Glimpse {
    pub fn is_in(self, phase: Phase) -> bool {
        self.request & 3 == phase as u32
    }

    pub fn is_blocked(self) -> bool {
        self.reply & 1 == 1
    }
}

impl Activity {
    pub fn enter(&self, phase: Phase) {
        let count = (self.request.load(Relaxed) | 3).wrapping_add(1);
        self.request.store(count | phase as u32, Relaxed);
    }

    pub(super) fn note_bytes_read(&self) {
        if self.glimpse().is_in(Phase::Idle) {
            self.enter(Phase::Receiving);
        }
    }

    pub(super) fn note_write(&self, is_blocked: bool) {
        let blocked = self.reply.load(Relaxed) | 1;
        self.reply.store(if is_blocked { blocked } else { blocked.wrapping_add(1) }, Relaxed);
    }

    pub(super) fn glimpse(&self) -> Glimpse {
        Glimpse { request: self.request.load(Relaxed), reply: self.reply.load(Relaxed) }
    }

    /// Call it once, from the connection's task, before [`ending`](Self::ending).
    pub(super) async fn adopt_task(&self) {
        self.task.register(&poll_fn(|context| Poll::Ready(context.waker().clone())).await);
    }

    pub(super) fn ask_to_end(&self) {
        self.is_ending.store(true, SeqCst);
        self.task.wake();
    }

    pub fn is_ending(&self) -> bool {
        self.is_ending.load(SeqCst)
    }

    /// Completes when the service stops. Only the connection's own task may await it.
    pub fn ending(&self) -> impl Future<Output = ()> {
        poll_fn(|_| if self.is_ending() { Poll::Ready(()) } else { Poll::Pending })
    }
}
