//! A load that began before a write or invalidation is never stored after it, nor given to a later read.

use crate::support::*;

on_every_backend!(
    no_stale_fill_by_a_foreground_load,
    no_stale_fill_by_a_background_load,
    no_stale_fill_by_a_refresh,
    no_stale_fill_by_a_lease,
    no_stale_fill_after_a_soft_invalidation,
    a_later_reader_does_not_share_a_load_whose_tag_was_invalidated,
    a_slow_load_does_not_replace_a_later_one,
    invalidating_other_keys_does_not_keep_a_slow_load_out,
    a_value_invalidated_during_a_failing_load_does_not_stand_in,
);
core_on_clusters!(no_stale_fill_by_a_foreground_load, no_stale_fill_by_a_lease);

pub const OLD: &str = r#"{"version":"old","tags":["t"]}"#;
pub const NEW: &str = r#"{"version":"new","tags":["t"]}"#;

#[derive(Clone, Copy, Debug)]
pub enum Change {
    Entry,
    Partition,
    Matching,
    All,
    Tag,
    Dependency,
    Write,
    Delete,
}

impl Change {
    /// Each change, with a key of its own in this cache.
    pub fn each(cache: &str) -> impl Iterator<Item = (Self, String)> {
        use Change::*;
        let changes = [Entry, Partition, Matching, All, Tag, Dependency, Write, Delete];
        changes.map(|change| (change, format!("{cache}?group={}&id=1", change as u8))).into_iter()
    }

    /// Changes the origin from `OLD` to `NEW`, and tells the cache.
    pub async fn make(self, origin: &Origin, node: &Client, key: &str) {
        origin.set(key, NEW);
        let (cache, group) = (key.split('?').next().unwrap(), self as u8);
        let target = match self {
            Self::Entry => json!({"cache": cache, "entry": {"group": group, "id": 1}}),
            Self::Partition => json!({"cache": cache, "partition": {"group": group}}),
            Self::Matching => {
                json!({"cache": cache, "partition": {"group": group}, "matching": {"id": 1}})
            }
            Self::All => json!({"cache": cache, "all": true}),
            Self::Tag => json!({"tag": "t"}),
            Self::Dependency => return node.set("source", "1").await,
            Self::Write => return node.set(key, NEW).await,
            Self::Delete => return assert_eq!(node.delete(key).await.status, 204),
        };
        node.invalidate(target).await;
    }
}

async fn until_loads_end(world: &World, cache: &str) {
    world.until_figure(cache, "/backlog/running_loads", 0).await;
}

async fn no_stale_fill_by_a_foreground_load(backend: Backend) {
    let world = World::start(backend, "").await;
    for (change, key) in Change::each("plain") {
        world.origin.set(&key, OLD);
        let (first, held) = world.origin.hold_one(|| world.start_get(&key)).await;
        change.make(&world.origin, &world, &key).await;
        let second = world.start_get(&key);
        until("the second read waits or has its answer", async || {
            second.is_finished() || world.figure("plain", "/backlog/waiters").await == 1
        })
        .await;
        drop(held);
        assert_eq!(
            first.await.unwrap().cache_status(),
            "larder; fwd=miss; detail=superseded",
            "{change:?}"
        );
        assert_eq!(second.await.unwrap().text(), NEW, "{change:?}");
        assert_eq!(world.peek(&key).await.as_deref(), Some(NEW), "{change:?}");
    }
}

/// Reads `key`, holds the load that this causes, makes the change, and releases it.
async fn overtake_load(world: &World, change: Change, key: &str) {
    world.origin.set(key, OLD);
    let (read, held) = world.origin.hold_one(|| world.start_get(key)).await;
    change.make(&world.origin, world, key).await;
    drop(held);
    read.await.unwrap();
    until_loads_end(world, key.split('?').next().unwrap()).await;
    assert_ne!(world.peek(key).await.as_deref(), Some(OLD), "{change:?} in {key}");
    assert_ne!(world.get(key).await.text(), OLD, "{change:?} in {key}");
    world.until_cached(key, NEW).await;
}

async fn no_stale_fill_by_a_background_load(backend: Backend) {
    let world = World::start(backend, "").await;
    for (change, key) in Change::each("deferred") {
        overtake_load(&world, change, &key).await;
    }
}

async fn no_stale_fill_by_a_refresh(backend: Backend) {
    let world = World::start(backend, "").await;
    for (change, key) in Change::each("refreshed").chain(Change::each("refreshed-behind")) {
        world.set(&key, OLD).await;
        world.clock.advance(minutes(2));
        overtake_load(&world, change, &key).await;
    }
}

async fn no_stale_fill_by_a_lease(backend: Backend) {
    let world = World::start(backend, "").await;
    for (change, key) in Change::each("plain") {
        let lease = world.lease(&key).await;
        change.make(&world.origin, &world, &key).await;
        assert_eq!(
            world.holding(&lease).put(&key, OLD).await.json()["stored"],
            false,
            "{change:?}"
        );
        assert_eq!(world.get(&key).await.text(), NEW, "{change:?}");
    }
}

async fn no_stale_fill_after_a_soft_invalidation(backend: Backend) {
    let world = World::start(backend, "").await;
    let key = "plain?group=1&id=1";
    for target in [
        json!({"cache": "plain", "entry": {"group": 1, "id": 1}, "soft": true}),
        json!({"tag": "t", "soft": true}),
    ] {
        let lease = world.lease(key).await;
        world.invalidate(target).await;
        assert_eq!(
            world.holding(&lease).put(key, OLD).await.json(),
            json!({"stored": false, "reason": "superseded"})
        );
    }
}

/// Until the value arrives, nobody knows that it has the tag.
async fn a_later_reader_does_not_share_a_load_whose_tag_was_invalidated(backend: Backend) {
    let world = World::start(backend, "").await;
    let key = "price?sku=a";
    world.origin.set(key, OLD);
    let (first, held) = world.origin.hold_one(|| world.start_get(key)).await;
    Change::Tag.make(&world.origin, &world, key).await;
    let second = world.start_get(key);
    world.until_figure("price", "/backlog/waiters", 1).await;
    drop(held);
    assert_eq!(first.await.unwrap().text(), OLD);
    assert_eq!(second.await.unwrap().text(), NEW);
}

async fn a_slow_load_does_not_replace_a_later_one(backend: Backend) {
    let world = World::start(backend, "caches.song.single_flight = 'none'").await;
    world.origin.set("song?id=7", OLD);
    let (slow, held) = world.origin.hold_one(|| world.start_get("song?id=7")).await;
    world.origin.set("song?id=7", NEW);
    assert_eq!(world.get("song?id=7").await.text(), NEW);
    drop(held);
    slow.await.unwrap();
    assert_eq!(world.get("song?id=7").await.text(), NEW);
}

async fn invalidating_other_keys_does_not_keep_a_slow_load_out(backend: Backend) {
    let world = World::start(backend, "").await;
    let key = "plain?group=0&id=0";
    world.origin.set(key, OLD);
    let (read, held) = world.origin.hold_one(|| world.start_get(key)).await;
    for other in 1..50 {
        let targets = json!([
            {"cache": "plain", "entry": {"group": 0, "id": other}},
            {"cache": "plain", "partition": {"group": other}},
            {"cache": "plain", "partition": {"group": 0}, "matching": {"id": other}},
            {"cache": "song", "all": true},
            {"tag": format!("t{other}")},
        ]);
        world.post("/v1/invalidate", targets).await.json();
        world.set(&format!("plain?group=0&id={other}"), "1").await;
    }
    drop(held);
    assert_eq!(read.await.unwrap().cache_status(), "larder; fwd=miss; stored");
    assert!(world.get(key).await.is_hit());
}

async fn a_value_invalidated_during_a_failing_load_does_not_stand_in(backend: Backend) {
    let world = World::start(backend, "caches.song.stale_on_failure = '1h'").await;
    world.set("song?id=7", OLD).await;
    world.clock.advance(minutes(11));
    world.origin.set_status("song?id=7", 500);
    let (read, held) = world.origin.hold_one(|| world.start_get("song?id=7")).await;
    world.invalidate(json!({"cache": "song", "all": true})).await;
    drop(held);
    read.await.unwrap().assert_problem(502, "500");
}
