//! Stores that are slow or fail, a program's own store, and S3.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use larder::{BoxError, Bytes, Clock, Larder, SnapshotStore};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::*;

#[derive(Default)]
struct State {
    objects: BTreeMap<String, Bytes>,
    chunks_read: Vec<String>,
    /// How many more puts and deletes succeed.
    changes_left: Option<usize>,
    holds_next: bool,
    unreadable: Option<String>,
}

/// A store in memory, which can fail, or hold back the next transfer of a chunk.
struct Store {
    state: Mutex<State>,
    release: Semaphore,
}

impl Store {
    fn new() -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), release: Semaphore::new(0) })
    }

    fn change(&self, change: impl FnOnce(&mut BTreeMap<String, Bytes>)) -> Result<(), BoxError> {
        let mut state = self.state.lock();
        state.changes_left = state
            .changes_left
            .map(|left| left.checked_sub(1).ok_or("the disk is full"))
            .transpose()?;
        change(&mut state.objects);
        Ok(())
    }

    async fn pass(&self, name: &str) {
        if name.ends_with(".chunk") && std::mem::take(&mut self.state.lock().holds_next) {
            self.release.acquire().await.unwrap().forget();
        }
    }

    fn names_with(&self, part: &str) -> Vec<String> {
        self.state.lock().objects.keys().filter(|name| name.contains(part)).cloned().collect()
    }

    async fn until_holding(&self) {
        until("the store holds a chunk back", async || !self.state.lock().holds_next).await;
    }
}

#[larder::async_trait]
impl SnapshotStore for Store {
    async fn put(&self, name: &str, bytes: Bytes) -> Result<(), BoxError> {
        self.pass(name).await;
        self.change(|objects| _ = objects.insert(name.to_owned(), bytes))
    }

    async fn get(&self, name: &str) -> Result<Option<Bytes>, BoxError> {
        self.pass(name).await;
        let mut state = self.state.lock();
        if state.unreadable.as_deref() == Some(name) {
            return Err("the store is busy".into());
        }
        state.chunks_read.extend(name.ends_with(".chunk").then(|| name.to_owned()));
        Ok(state.objects.get(name).cloned())
    }

    async fn delete(&self, name: &str) -> Result<(), BoxError> {
        self.change(|objects| _ = objects.remove(name))
    }

    async fn list(&self, folder: &str) -> Result<Vec<String>, BoxError> {
        Ok(self
            .state
            .lock()
            .objects
            .keys()
            .filter(|name| name.starts_with(folder))
            .cloned()
            .collect())
    }
}

async fn node_on(site: &Site, store: &Arc<Store>) -> Client {
    serve(Larder::builder().config(site.path("larder.toml")).snapshot_store("mine", store.clone()))
        .await
        .1
}

async fn site(backend: Backend, settings: &str) -> Site {
    Site::new(
        backend,
        &["kv"],
        &format!("caches.kv.snapshot = {{ store = 'custom:mine', {settings} }}"),
    )
    .await
}

/// Each value fills a chunk.
async fn fill(node: &Client, keys: std::ops::Range<u8>) {
    for key in keys {
        node.set(&format!("kv?key={key}"), vec![b'0' + key; 1 << 20]).await;
    }
}

async fn save(node: &Client) -> Reply {
    node.send("POST", "/v1/caches/kv/snapshots", "").await
}

#[tokio::test]
async fn a_save_that_stops_at_any_step_leaves_a_whole_snapshot() {
    let site = site(Backend::Memory, "retention = 'latest-only'").await;
    for steps in 0.. {
        let store = Store::new();
        let node = node_on(&site, &store).await;
        fill(&node, 0..2).await;
        save(&node).await.json();
        fill(&node, 2..3).await;
        store.state.lock().changes_left = Some(steps);
        let saved = save(&node).await;
        let restored = node_on(&site, &store).await.figure("kv", "/memory/entries").await;
        assert!([2, 3].contains(&restored), "{restored} after {steps} steps");
        if saved.status == 200 {
            return assert!(restored == 3 && steps > 5);
        }
        saved.assert_problem(500, "the disk is full");
    }
}

#[tokio::test]
async fn a_snapshot_that_cannot_be_read_during_a_save_keeps_its_later_changes() {
    let site = site(Backend::Memory, "retention = 'latest-and-previous'").await;
    let (store, clock) = (Store::new(), Clock::stopped());
    let builder = Larder::builder().config(site.path("larder.toml")).clock(clock.clone());
    let (_larder, node) = serve(builder.snapshot_store("mine", store.clone())).await;
    node.set("kv?key=kept", "1").await;
    node.set("kv?key=deleted", "1").await;
    save(&node).await.json();
    // Changes are recorded in order, so once a later one is in the store, this one is.
    for _ in 0..2 {
        let before = store.names_with("/changes/").len();
        node.delete("kv?key=deleted").await;
        until("it is recorded", async || store.names_with("/changes/").len() > before).await;
    }

    clock.advance(Duration::from_secs(120));
    store.state.lock().unreadable = store.names_with("manifest").pop();
    save(&node).await.json();
    store.state.lock().unreadable = store.names_with("manifest").pop();
    let restored = node_on(&site, &store).await;
    assert!(restored.has("kv?key=kept").await && !restored.has("kv?key=deleted").await);
}

#[tokio::test]
async fn a_failed_save_is_reported_and_does_not_end_the_schedule() {
    let (site, store) = (site(Backend::Memory, "interval = '50ms'").await, Store::new());
    store.state.lock().changes_left = Some(0);
    let node = node_on(&site, &store).await;
    node.set("kv?key=a", "1").await;
    until("the failure shows", async || {
        node.look_at("/v1/caches/kv").await["snapshot_error"]
            .to_string()
            .contains("the disk is full")
    })
    .await;
    store.state.lock().changes_left = None;
    until("a snapshot is saved", async || {
        node.look_at("/v1/caches/kv/snapshots").await[0]["entries"] == 1
    })
    .await;
}

#[tokio::test]
async fn an_early_miss_reads_just_its_own_chunk_and_a_change_meanwhile_stands() {
    for backend in [Backend::Memory, Backend::Redis] {
        let (mut site, store) = (site(backend, "restore = 'on-demand'").await, Store::new());
        let first = node_on(&site, &store).await;
        fill(&first, 0..5).await;
        until("the first node saves", async || save(&first).await.status == 200).await;
        if backend == Backend::Redis {
            // A namespace of its own is as good as an empty Redis, which the first node would warm.
            site.extend_base("redis.namespace = 'empty'");
            site.write_config(
                "caches.kv.snapshot = { store = 'custom:mine', restore = 'on-demand' }",
            );
        }
        store.state.lock().holds_next = true;
        let node = node_on(&site, &store).await;
        store.until_holding().await;
        assert_eq!(node.get("kv?key=3").await.body[0], b'3');
        assert_eq!(
            (node.get("kv?key=9").await.status, store.state.lock().chunks_read.len()),
            (404, 1)
        );

        node.delete("kv?key=0").await;
        node.set("kv?key=1", "new").await;
        let (saved, ()) = tokio::join!(save(&node), async { store.release.add_permits(1) });
        assert_eq!(saved.json()["entries"], 4, "it waits for the restore");
        assert_eq!((node.has("kv?key=0").await, node.get("kv?key=1").await.text()), (false, "new"));
    }
}

#[tokio::test]
async fn one_node_saves_at_a_time() {
    let (site, store) = (site(Backend::Redis, "interval = '1h'").await, Store::new());
    let (a, b) = (node_on(&site, &store).await, node_on(&site, &store).await);
    fill(&a, 0..1).await;
    store.state.lock().holds_next = true;
    let (first, ()) = tokio::join!(save(&a), async {
        store.until_holding().await;
        save(&b).await.assert_problem(409, "another node");
        store.release.add_permits(1);
    });
    assert_eq!((first.json()["entries"].take(), save(&b).await.status), (json!(1), 200));
}

#[cfg(feature = "s3")]
#[tokio::test]
async fn snapshots_are_kept_in_s3_and_its_absence_is_reported() {
    let (mut moto, port) = (
        std::process::Command::new(repository().join("target/tools/bin/moto_server")),
        free_port(),
    );
    moto.args(["-H", "127.0.0.1", "-p", &port.to_string()]);
    let mut server = Daemon::start(moto, port, tempfile::tempdir().unwrap()).await;
    assert_eq!(
        Client::new(([127, 0, 0, 1], port).into()).send("PUT", "/pantry", "").await.status,
        200
    );

    let site =
        Site::new(Backend::Memory, &["kv"], "caches.kv.snapshot.store = 's3://pantry/shelf'").await;
    let mut command = Process::command(site.folder());
    command.env("AWS_ENDPOINT", format!("http://127.0.0.1:{port}")).env("AWS_ALLOW_HTTP", "true");
    command.env("AWS_ACCESS_KEY_ID", "test").env("AWS_SECRET_ACCESS_KEY", "test");
    let node = Process::start(&mut command).await;
    for _ in 0..3 {
        node.set("kv?key=a", "1").await;
        save(&node).await.json();
    }
    assert_eq!(node.look_at("/v1/caches/kv/snapshots").await.as_array().unwrap().len(), 2);
    assert!(Process::start(&mut command).await.has("kv?key=a").await);
    server.kill();
    save(&node).await.assert_problem(500, "could not be saved");
    assert_contains(&Process::start(&mut command).await.log(), "its snapshots cannot be read");
}

#[tokio::test]
async fn a_failure_to_record_changes_is_reported_until_they_are_recorded() {
    let (site, store) = (site(Backend::Memory, "interval = '1h'").await, Store::new());
    let node = node_on(&site, &store).await;
    let is_failing = async || node.look_at("/v1/caches/kv").await["snapshot_error"].is_string();
    node.set("kv?key=a", "1").await;
    save(&node).await.json();
    store.state.lock().changes_left = Some(0);
    node.delete("kv?key=a").await;
    until("the failure shows", is_failing).await;
    store.state.lock().changes_left = None;
    until("it is over", async || !is_failing().await).await;
}
