//! Frees the memory of expired and invalidated entries. No answer depends on it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::yield_now;
use tokio::time::sleep;

use crate::engine::tiers::ReplayBuffer;
use crate::engine::transaction::Transactions;
use crate::memory::Memory;
use crate::model::Clock;

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// For a sweep that only seemed long, as the process was paused.
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
/// Keeps sweeping to about a hundredth of one core, however many entries there are.
const PAUSE_PER_SWEEP: u32 = 100;
/// How soon it is noticed that invalidations have piled up.
const BETWEEN_LOOKS: Duration = Duration::from_millis(100);

/// It also has the memory tier leave room for the copies of writes.
pub async fn keep_sweeping(
    memory: Arc<Memory>,
    replay: Arc<ReplayBuffer>,
    clock: Clock,
    transactions: Arc<Transactions>,
) {
    let mut copies = memory.new_charge();
    let mut due = Instant::now() + SHORTEST_PAUSE;
    loop {
        sleep(BETWEEN_LOOKS).await;
        copies.set(replay.size());
        if Instant::now() >= due || memory.needs_sweep() {
            transactions.forget_abandoned();
            let work = sweep(&memory, &clock).await;
            due = Instant::now() + (work * PAUSE_PER_SWEEP).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        }
    }
}

/// Requests get a turn after each step. Returns the time that the steps took.
async fn sweep(memory: &Memory, clock: &Clock) -> Duration {
    let (mut sweep, mut work) = (memory.begin_sweep(), Duration::ZERO);
    loop {
        let began = Instant::now();
        let has_more = sweep.step(clock.now());
        work += began.elapsed();
        if !has_more {
            return work;
        }
        yield_now().await;
    }
}
