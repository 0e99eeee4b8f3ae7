//! Background tasks that die.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use larder::{BoxError, Bytes, Larder, SnapshotStore};

use crate::support::*;

/// Holds nothing, and panics at so many of its first listings.
struct Buggy {
    panics_left: AtomicU32,
    saved: AtomicU32,
}

#[larder::async_trait]
impl SnapshotStore for Buggy {
    async fn put(&self, _: &str, _: Bytes) -> Result<(), BoxError> {
        self.saved.fetch_add(1, SeqCst);
        Ok(())
    }

    async fn get(&self, _: &str) -> Result<Option<Bytes>, BoxError> {
        Ok(None)
    }

    async fn delete(&self, _: &str) -> Result<(), BoxError> {
        Ok(())
    }

    async fn list(&self, _: &str) -> Result<Vec<String>, BoxError> {
        let is_over =
            self.panics_left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_err();
        assert!(is_over, "the store has a bug");
        Ok(Vec::new())
    }
}

async fn node_whose_store_panics(times: u32) -> (Site, Client, Arc<Buggy>) {
    let config = "caches.kv.snapshot = { store = 'custom:buggy', interval = '50ms' }";
    let site = Site::new(Backend::Memory, &["kv"], config).await;
    let store = Arc::new(Buggy { panics_left: times.into(), saved: 0.into() });
    let builder =
        Larder::builder().config(site.path("larder.toml")).snapshot_store("buggy", store.clone());
    (site, serve(builder).await.1, store)
}

#[tokio::test]
async fn a_task_that_dies_is_started_again() {
    let (_site, node, store) = node_whose_store_panics(1).await;
    node.set("kv?key=a", "1").await;
    until("a snapshot is saved", async || store.saved.load(SeqCst) > 0).await;
    assert_eq!(node.look_at("/readyz").await["status"], "ok");
    assert_contains(
        node.send("GET", "/metrics", "").await.text(),
        "larder_task_restarts_total 1\n",
    );
}

#[tokio::test]
async fn one_that_keeps_dying_makes_the_node_unhealthy() {
    let (site, node, _) = node_whose_store_panics(u32::MAX).await;
    until("it is not ready", async || node.send("GET", "/readyz", "").await.status == 503).await;
    let status =
        run(&mut shell(site.folder(), &format!("larder status --url {}", node.address))).await;
    status.assert_failure(1, "taking snapshots of `kv` keeps failing: the store has a bug");
    node.set("kv?key=a", "1").await;
}
