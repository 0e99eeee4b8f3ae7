//! Many nodes on one Redis. A and B are real processes, each behind a relay of its own.

mod clocks;
mod clusters;
mod coherence;
mod costs;
mod foreign;
mod layouts;
mod losses;
mod neighbours;
mod outages;
mod pressure;
mod single_flight;
mod storage;
mod topologies;
mod upgrade;

use crate::support::*;

const MEMORY: &str = "larder; hit; detail=memory";
const REDIS: &str = "larder; hit; detail=redis";

async fn node_with_port(modules: &[&str]) -> (Site, Process, Resp) {
    let site = Site::new(Backend::Redis, modules, "resp_listen = 0").await;
    let node = Process::on(&site).await;
    let port = Resp::connect(node.resp_address()).await;
    (site, node, port)
}

/// Writes `kv:PREFIX0`… as one pipeline, and returns the replies that are not `OK`.
async fn set_all(port: &mut Resp, prefix: &str, count: usize, value: &str) -> Vec<Value> {
    port.write(String::from_iter(
        (0..count).map(|key| Resp::encode(&format!("SET kv:{prefix}{key} {value}"))),
    ))
    .await;
    port.replies(count).await.into_iter().filter(|reply| reply != "OK").collect()
}

fn tags(numbers: std::ops::Range<usize>) -> Value {
    numbers.map(|tag| json!({"tag": format!("t{tag}")})).collect()
}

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
