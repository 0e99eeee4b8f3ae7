//! How long things take, counted without a lock.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// In seconds: three to each power of ten, from 100 ns to 10 s.
pub const BOUNDS: [f64; 25] = [
    1e-7, 2.5e-7, 5e-7, 1e-6, 2.5e-6, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3,
    5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0,
];

/// How many durations fell under each of the [`BOUNDS`].
#[derive(Default)]
pub struct Histogram {
    /// The last is for what is past every bound.
    counts: [AtomicU64; BOUNDS.len() + 1],
    nanoseconds: AtomicU64,
}

impl Histogram {
    /// A sample stands for `weight` events.
    pub fn note(&self, time: Duration, weight: u64) {
        let bucket = BOUNDS.partition_point(|&bound| bound < time.as_secs_f64());
        self.counts[bucket].fetch_add(weight, Relaxed);
        self.nanoseconds.fetch_add((time.as_nanos() as u64).saturating_mul(weight), Relaxed);
    }

    pub fn counts(&self) -> [u64; BOUNDS.len() + 1] {
        self.counts.each_ref().map(|count| count.load(Relaxed))
    }

    pub fn seconds(&self) -> f64 {
        Duration::from_nanos(self.nanoseconds.load(Relaxed)).as_secs_f64()
    }

    /// Notes the time from now until the stopwatch is dropped.
    pub fn start(self: &Arc<Self>) -> Stopwatch {
        Stopwatch { histogram: self.clone(), began: Instant::now() }
    }
}

/// A timing that is noted when it is dropped.
pub struct Stopwatch {
    histogram: Arc<Histogram>,
    began: Instant,
}

impl Stopwatch {
    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    pub fn restart(&mut self) {
        self.began = Instant::now();
    }
}

impl Drop for Stopwatch {
    fn drop(&mut self) {
        self.histogram.note(self.began.elapsed(), 1);
    }
}
