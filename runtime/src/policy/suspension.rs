//! Rests a hook that keeps timing out, so that it cannot starve the other caches.

use std::time::{Duration, Instant};

use parking_lot::RwLock;

const TIMEOUTS_ALLOWED: u32 = 3;
/// Both how long time-outs count against a hook, and how long it then rests.
pub const PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Suspension(RwLock<Option<Timeouts>>);

#[derive(Clone, Copy)]
struct Timeouts {
    count: u32,
    last: Instant,
}

impl Suspension {
    pub fn is_in_force(&self) -> bool {
        self.0.read().is_some_and(|timeouts| {
            timeouts.count >= TIMEOUTS_ALLOWED && timeouts.last.elapsed() < PERIOD
        })
    }

    pub fn note_timeout(&self) {
        let mut timeouts = self.0.write();
        let recent = timeouts.filter(|timeouts| timeouts.last.elapsed() < PERIOD);
        *timeouts = Some(Timeouts {
            count: recent.map_or(0, |recent| recent.count) + 1,
            last: Instant::now(),
        });
    }
}
