//! Many nodes on one Redis. A and B are real processes, each behind a relay of its own.

mod coherence;
mod foreign;
mod layouts;
mod losses;
mod outages;
mod single_flight;
mod storage;
mod topologies;

use crate::support::*;

const MEMORY: &str = "larder; hit; detail=memory";
const REDIS: &str = "larder; hit; detail=redis";

struct Pair {
    a: Process,
    b: Process,
    to_a: Relay,
    to_b: Relay,
    origin: Origin,
    site: Site,
}

impl Pair {
    async fn start(config: &str) -> Self {
        Self::on(Site::new(Backend::Redis, &["music", "shop", "kv", "lab"], config).await).await
    }

    async fn on(site: Site) -> Self {
        let ((a, to_a), (b, to_b)) = (Process::relayed(&site).await, Process::relayed(&site).await);
        Self { a, b, to_a, to_b, origin: site.origin.clone(), site }
    }

    /// Leaves the value in Redis and in both nodes' memory.
    async fn share(&self, key: &str, value: &str) {
        self.a.set(key, value).await;
        self.b.until_in_memory(key, value).await;
    }
}
