//! Frees the memory of expired and invalidated entries. No answer depends on it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::engine::context::blocking;
use crate::engine::transaction::Transactions;
use crate::memory::Memory;
use crate::model::Clock;

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// For a sweep that only seemed long, as the process was paused.
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
/// Keeps sweeping to about a hundredth of one core, however many entries there are.
const PAUSE_PER_SWEEP: u32 = 100;

pub async fn keep_sweeping(memory: Arc<Memory>, clock: Clock, transactions: Arc<Transactions>) {
    let mut pause = SHORTEST_PAUSE;
    loop {
        tokio::time::sleep(pause).await;
        transactions.forget_abandoned();
        let (memory, now, began) = (memory.clone(), clock.now(), Instant::now());
        blocking(move || memory.sweep(now)).await;
        pause = (began.elapsed() * PAUSE_PER_SWEEP).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
    }
}
