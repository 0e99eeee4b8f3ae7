//! What is stored, what a miss answers, and when a hit reloads.

use crate::support::*;

on_every_backend!(
    a_rejected_result_is_returned_and_not_stored,
    a_rejected_write_removes_the_earlier_value,
    fallbacks_are_never_stored,
    a_background_miss_answers_at_once_and_loads_once,
    a_foreground_refresh_returns_the_new_value_or_the_previous_one,
    a_background_refresh_returns_the_previous_value_at_once,
    an_expired_value_is_a_miss_and_not_a_refresh,
    a_refresh_that_loads_an_uncached_false_removes_the_true,
    values_come_back_byte_for_byte,
    absence_is_remembered_only_if_the_cache_says_so,
    a_soft_invalidation_reloads_and_leaves_a_stand_in,
    a_disabled_cache_is_bypassed_and_comes_back_empty,
    a_load_from_before_a_cache_was_disabled_is_not_stored,
);

async fn a_rejected_result_is_returned_and_not_stored(backend: Backend) {
    let world = World::start(backend, "").await;
    world.origin.set("song?id=7", r#"{"stable": false}"#);
    for _ in 0..2 {
        let reply = world.get("song?id=7").await;
        assert_eq!(
            (reply.text(), reply.cache_status()),
            (r#"{"stable": false}"#, "larder; fwd=miss; detail=rejected")
        );
    }
    assert_eq!(world.origin.loads().len(), 2);
}

async fn a_rejected_write_removes_the_earlier_value(backend: Backend) {
    let world = World::start(backend, "").await;
    world.set("song?id=7", "{}").await;
    let reply = world.put("song?id=7", r#"{"stable": false}"#).await;
    assert_eq!(reply.json(), json!({"stored": false, "reason": "rejected"}));
    assert!(!world.has("song?id=7").await);
}

async fn fallbacks_are_never_stored(backend: Backend) {
    let world = World::start(backend, "").await;
    world.origin.set_status("rate?id=1", 500);
    let reply = world.get("rate?id=1").await;
    assert_eq!(
        (reply.json(), reply.cache_status()),
        (json!({"timed_out": false}), "larder; fwd=miss; detail=fallback")
    );
    assert!(!world.has("rate?id=1").await);

    world.reconfigure("caches.rate.load_timeout = '50ms'").await;
    world.origin.hold();
    assert_eq!(world.get("rate?id=1").await.json(), json!({"timed_out": true}));
    assert!(!world.has("rate?id=1").await);
}

async fn a_background_miss_answers_at_once_and_loads_once(backend: Backend) {
    let world = World::start(backend, "").await;
    let key = "product-card?id=mug";
    world.origin.set(key, r#"{"name":"Mug"}"#);
    world.origin.hold();
    for _ in 0..3 {
        let reply = world.get(key).await;
        assert_eq!(reply.json(), json!({"id": "mug", "placeholder": true}));
        assert_eq!(reply.cache_status(), "larder; fwd=miss; detail=fallback");
    }
    assert!(!world.has(key).await);
    drop(world.origin.next_held().await);
    world.until_cached(key, r#"{"name":"Mug"}"#).await;
    assert_eq!(world.origin.loads(), [key]);
}

async fn a_foreground_refresh_returns_the_new_value_or_the_previous_one(backend: Backend) {
    let world = World::start(backend, "").await;
    let key = "refreshed?group=1&id=1";
    world.set(key, "1").await;
    world.origin.set(key, "2");
    world.clock.advance(minutes(1));
    assert_eq!(world.get(key).await.text(), "1");
    world.clock.advance(millis(1));
    let reply = world.get(key).await;
    assert_eq!((reply.text(), reply.cache_status()), ("2", "larder; fwd=stale; stored"));

    world.origin.set_status(key, 500);
    world.clock.advance(minutes(2));
    let reply = world.get(key).await;
    assert_eq!((reply.text(), reply.cache_status()), ("2", "larder; fwd=stale; detail=stand-in"));
    assert_eq!(reply.header("age"), Some("120"));
}

async fn a_background_refresh_returns_the_previous_value_at_once(backend: Backend) {
    let world = World::start(backend, "").await;
    let (key, old, new) = ("price?sku=mug", r#"{"max_age_ms":500}"#, r#"{"max_age_ms":900}"#);
    world.set(key, old).await;
    world.origin.set(key, new);
    world.origin.hold();
    for _ in 0..3 {
        world.clock.advance(millis(501));
        let reply = world.get(key).await;
        assert!(reply.is_hit() && reply.text() == old);
    }
    drop(world.origin.next_held().await);
    world.until_cached(key, new).await;
    assert_eq!(world.origin.loads(), [key]);
}

async fn an_expired_value_is_a_miss_and_not_a_refresh(backend: Backend) {
    let world = World::start(backend, "caches.price.expire_after_write = '1m'").await;
    world.set("price?sku=mug", r#"{"max_age_ms":500}"#).await;
    world.clock.advance(minutes(1));
    world.origin.set_status("price?sku=mug", 500);
    world.get("price?sku=mug").await.assert_problem(502, "500");
    world.origin.set("price?sku=mug", "2");
    let reply = world.get("price?sku=mug").await;
    assert_eq!((reply.text(), reply.cache_status()), ("2", "larder; fwd=miss; stored"));
}

async fn a_refresh_that_loads_an_uncached_false_removes_the_true(backend: Backend) {
    let world = World::start(backend, "").await;
    let key = "member?club=1&id=1";
    world.set(key, "true").await;
    world.origin.set(key, "false");
    world.clock.advance(minutes(2));
    assert_eq!(world.get(key).await.text(), "false");
    assert!(!world.has(key).await);
}

async fn values_come_back_byte_for_byte(backend: Backend) {
    let world = World::start(backend, "").await;
    let exact = "{\"z\": 9007199254740993,\n \"a\": 1.10, \"e\": 1e400}";
    for (id, value) in ["0", "false", "\"\"", "[]", "null", exact].into_iter().enumerate() {
        for key in [format!("song?id={id}"), format!("new-videos?page={id}")] {
            world.origin.set(&key, value);
            assert_eq!(world.get(&key).await.text(), value);
            let again = world.get(&key).await;
            assert!(again.is_hit() && again.text() == value, "{again:?}");
        }
    }
    world.set("follow?artist=1&account=1", "false").await;
    assert_eq!(world.peek("follow?artist=1&account=1").await.unwrap(), "false");
    for bytes in [&b""[..], b"\xff\0\r\n", b"\xef\xbb\xbfx"] {
        world.set("kv?key=a", bytes).await;
        let reply = world.get("kv?key=a").await;
        assert_eq!((reply.status, &*reply.body), (200, bytes));
    }
}

async fn absence_is_remembered_only_if_the_cache_says_so(backend: Backend) {
    let world = World::start(backend, "caches.follow.remember_absence = '1m'").await;
    let (forgotten, remembered) = ("song?id=7", "follow?artist=1&account=1");
    for key in [forgotten, remembered, forgotten, remembered] {
        world.origin.set_status(key, 404);
        world.get(key).await.assert_problem(404, "no value for this key");
    }
    assert_eq!(world.origin.loads(), [forgotten, remembered, forgotten]);
    world.origin.set(remembered, "true");
    world.clock.advance(minutes(1));
    assert_eq!(world.get(remembered).await.text(), "true");
}

async fn a_soft_invalidation_reloads_and_leaves_a_stand_in(backend: Backend) {
    let world = World::start(backend, "").await;
    let (key, value) = ("plain?group=1&id=1", r#"{"tags":["t"]}"#);
    for mut target in [
        json!({"cache": "plain", "entry": {"group": 1, "id": 1}}),
        json!({"cache": "plain", "partition": {"group": 1}}),
        json!({"cache": "plain", "all": true}),
        json!({"tag": "t"}),
    ] {
        world.set(key, value).await;
        target["soft"] = true.into();
        world.invalidate(target.clone()).await;
        assert!(!world.has(key).await);
        world.origin.set_status(key, 500);
        assert_eq!(world.get(key).await.text(), value, "{target}");
        world.origin.set(key, value);
        assert_eq!(world.get(key).await.cache_status(), "larder; fwd=stale; stored", "{target}");

        world.invalidate(target.clone()).await;
        target["soft"] = false.into();
        world.invalidate(target).await;
        world.origin.set_status(key, 500);
        world.get(key).await.assert_problem(502, "500");
    }
}

async fn a_disabled_cache_is_bypassed_and_comes_back_empty(backend: Backend) {
    let world = World::start(backend, "").await;
    for switch in ["caches.song.enabled = false", "enabled = false"] {
        world.set("song?id=7", "1").await;
        world.set("song?id=8", "1").await;
        world.reconfigure(switch).await;
        world.origin.set("song?id=7", "2");
        assert_eq!(
            world.put("song?id=7", "2").await.json(),
            json!({"stored": false, "reason": "disabled"})
        );
        let reply = world.get("song?id=7").await;
        assert_eq!(
            (reply.text(), reply.cache_status()),
            ("2", "larder; fwd=bypass; detail=disabled")
        );
        world.reconfigure("").await;
        assert!(!world.has("song?id=7").await && !world.has("song?id=8").await);
    }
}

async fn a_load_from_before_a_cache_was_disabled_is_not_stored(backend: Backend) {
    let world = World::start(backend, "").await;
    let lease = world.lease("song?id=7").await;
    world.reconfigure("caches.song.enabled = false").await;
    world.reconfigure("").await;
    assert_eq!(world.holding(&lease).put("song?id=7", "1").await.json()["stored"], false);
}

#[tokio::test]
async fn the_predicate_never_runs_on_a_hit() {
    let site = Site::new(Backend::Memory, &["lab"], "").await;
    let node = Process::on(&site).await;
    for _ in 0..5 {
        node.get("rate?id=1").await.json();
    }
    assert_eq!(node.log().matches("judging rate 1").count(), 1, "{}", node.log());
}
