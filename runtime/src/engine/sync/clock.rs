//! Keeps the shared time with the system's, on a node that has no Redis to take it from.

use std::time::Duration;

use crate::model::Clock;

const INTERVAL: Duration = Duration::from_millis(200);

/// Never ends.
pub async fn follow_system_time(clock: Clock) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        clock.note_system_time();
    }
}
