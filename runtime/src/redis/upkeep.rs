//! Freeing Redis's memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::call::Author;
use super::{Redis, scripts};
use crate::model::SHARDS;

const LONGEST_TIDYING_PAUSE: Duration = Duration::from_secs(5);

impl Redis {
    /// Never ends. No answer depends on it.
    pub async fn keep_tidying(self: Arc<Self>) {
        loop {
            sleep(LONGEST_TIDYING_PAUSE.min(self.spec.history / 2)).await;
            // In turns, so that a large sweep in one shard does not hold up the others.
            let mut untidy: Vec<_> = (0..SHARDS).collect();
            while !untidy.is_empty() {
                for shard in std::mem::take(&mut untidy) {
                    untidy.extend(self.tidy(shard).await.then_some(shard));
                }
            }
        }
    }

    /// Takes one step, and returns whether there is more to do.
    async fn tidy(&self, shard: usize) -> bool {
        let (began, history) = (Instant::now(), self.spec.history.as_millis() as u64);
        let step = self
            .run(shard, &scripts::TIDY, Author::Anonymous, |call, _| _ = call.arg(history))
            .await;
        let has_more = matches!(step, Ok((_, true)));
        if has_more {
            // As long again, which leaves Redis to its clients at least half of the time.
            sleep(began.elapsed()).await;
        }
        has_more
    }
}
