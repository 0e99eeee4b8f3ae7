//! Lifetimes, stand-ins past them, and the bounds on memory.

use crate::support::*;

on_every_backend!(
    an_entry_expires_at_its_own_deadline_in_every_plan,
    a_write_of_the_same_value_restarts_its_lifetime,
    reads_keep_an_entry_alive_up_to_its_lifetime,
    a_lifetime_is_computed_from_the_value_within_the_operators,
    jitter_spreads_expiry_and_never_lengthens_it,
    an_expired_value_stands_in_within_its_window,
    a_hot_entry_is_refreshed_before_it_expires,
);
core_on_clusters!(an_entry_expires_at_its_own_deadline_in_every_plan);

async fn an_entry_expires_at_its_own_deadline_in_every_plan(backend: Backend) {
    let world = World::start(backend, "defaults.expire_after_write = '10m'").await;
    for (key, value) in [
        ("song?id=", "1"),
        ("new-videos?page=", "1"),
        ("follow?artist=1&account=", "true"),
        ("reaction?song=1&account=", "\"like\""),
    ] {
        let (first, sibling) = (format!("{key}1"), format!("{key}2"));
        world.set(&first, value).await;
        world.clock.advance(minutes(10) - millis(1));
        world.set(&sibling, value).await;
        assert!(world.has(&first).await);
        world.clock.advance(millis(1));
        assert!(!world.has(&first).await && world.has(&sibling).await, "{key}");
    }
}

async fn a_write_of_the_same_value_restarts_its_lifetime(backend: Backend) {
    let world = World::start(backend, "").await;
    for _ in 0..2 {
        world.set("song?id=7", "1").await;
        world.clock.advance(minutes(9));
    }
    assert_eq!(world.get("song?id=7").await.header("age"), Some("540"));
}

async fn reads_keep_an_entry_alive_up_to_its_lifetime(backend: Backend) {
    let world = World::start(backend, "caches.song.expire_after_access = '3m'").await;
    world.set("song?id=1", "1").await;
    world.set("song?id=2", "1").await;
    for _ in 0..4 {
        world.clock.advance(minutes(2));
        assert!(world.get("song?id=1").await.is_hit());
    }
    assert!(!world.has("song?id=2").await);
    world.clock.advance(minutes(2));
    assert!(!world.has("song?id=1").await);
}

async fn a_lifetime_is_computed_from_the_value_within_the_operators(backend: Backend) {
    let world = World::start(backend, "").await;
    world.set("rate?id=1", r#"{"life_ms": 60000}"#).await;
    world.set("rate?id=2", r#"{"life_ms": 600000}"#).await;
    world.clock.advance(minutes(1));
    assert!(!world.has("rate?id=1").await && world.has("rate?id=2").await);
    world.reconfigure("caches.rate.expire_after_write = '1m'").await;
    assert!(!world.has("rate?id=2").await);
}

async fn jitter_spreads_expiry_and_never_lengthens_it(backend: Backend) {
    let world = World::start(backend, "caches.song.expiry_jitter = '50%'").await;
    for id in 0..100 {
        world.set(&format!("song?id={id}"), "1").await;
    }
    let mut live = Vec::new();
    for step in [299, 151, 150] {
        world.clock.advance(seconds(step));
        live.push(world.look_at("/v1/caches/song/keys").await["keys"].as_array().unwrap().len());
    }
    assert!(matches!(live[..], [100, 1..100, 0]), "{live:?}");
}

async fn an_expired_value_stands_in_within_its_window(backend: Backend) {
    let windows = "[caches.song]\nstale_on_failure = '1h'\nstale_on_timeout = '2h'\n";
    let world = World::start(backend, windows).await;
    world.set("song?id=7", "1").await;
    world.origin.set_status("song?id=7", 503);
    world.clock.advance(minutes(69));
    assert_eq!(world.get("song?id=7").await.cache_status(), "larder; fwd=stale; detail=stand-in");
    world.clock.advance(minutes(1));
    world.get("song?id=7").await.assert_problem(502, "503");

    world.reconfigure(&format!("{windows}load_timeout = '50ms'")).await;
    world.origin.hold();
    assert_eq!(world.get("song?id=7").await.text(), "1");
    world.clock.advance(hours(1));
    world.get("song?id=7").await.assert_problem(504, "`load_timeout` of 50ms");
}

async fn a_hot_entry_is_refreshed_before_it_expires(backend: Backend) {
    let world = World::start(backend, "caches.song.early_refresh = '1m'").await;
    world.set("song?id=7", "1").await;
    world.origin.set("song?id=7", "2");
    world.clock.advance(minutes(8));
    assert_eq!(world.get("song?id=7").await.text(), "1");
    assert_eq!(world.figure("song", "/counters/loads").await, 0);
    world.clock.advance(minutes(1));
    assert_eq!(world.get("song?id=7").await.text(), "1");
    world.until_cached("song?id=7", "2").await;
}

#[tokio::test]
async fn memory_is_bounded_in_entries_and_the_bound_reloads() {
    let world = World::with_modules(&["kv"], "caches.kv.max_entries = 20").await;
    for key in 0..100 {
        world.set(&format!("kv?key={key}"), "1").await;
    }
    assert_eq!(world.figure("kv", "/memory/entries").await, 20);
    world.reconfigure("caches.kv.max_entries = 5").await;
    assert_eq!(world.figure("kv", "/memory/entries").await, 5);
}

#[tokio::test]
async fn memory_is_bounded_in_bytes() {
    let world = World::with_modules(&["kv"], "memory.max_size = '1 MiB'").await;
    for key in 0..100 {
        world.set(&format!("kv?key={key}"), vec![b'x'; 50_000]).await;
    }
    assert!((900_000..=1 << 20).contains(&world.figure("kv", "/memory/bytes").await));
    let reply = world.put("kv?key=99", vec![b'x'; 2 << 20]).await;
    assert_eq!(reply.json(), json!({"stored": false, "reason": "too-large"}));
    assert!(!world.has("kv?key=99").await);
}

#[tokio::test]
async fn expired_and_invalidated_entries_free_their_memory() {
    let world = World::with_modules(&["music"], "").await;
    world.set("song?id=7", "1").await;
    world.set("new-videos?page=1", "1").await;
    world.clock.advance(minutes(10));
    world.invalidate(json!({"cache": "new-videos", "all": true})).await;
    world.until_figure("song", "/memory/bytes", 0).await;
    world.until_figure("new-videos", "/memory/bytes", 0).await;
}
