//! Callers that run their own loader.

use crate::support::*;

on_every_backend!(
    one_caller_loads_and_the_others_wait_for_its_value,
    a_waiter_takes_over_from_a_holder_that_vanishes,
    a_waiter_takes_over_from_a_holder_that_gives_up,
    giving_up_answers_with_a_stand_in_or_fallback,
    a_stale_hit_asks_one_caller_to_refresh,
    a_holder_can_report_absence,
    a_lease_fits_only_its_own_key_and_only_once,
);

async fn one_caller_loads_and_the_others_wait_for_its_value(backend: Backend) {
    let world = World::start(backend, "").await;
    let lease = world.lease("song?id=7").await;
    assert_eq!(lease.status, 201);
    let waiters = [world.start_lease("song?id=7"), world.start_get("song?id=7")];
    world.until_figure("song", "/backlog/waiters", 2).await;
    assert_eq!(world.holding(&lease).lease("song?id=7").await.status, 204);
    assert_eq!(world.holding(&lease).put("song?id=7", "1").await.json(), json!({"stored": true}));
    for waiter in waiters {
        let reply = waiter.await.unwrap();
        assert_eq!((reply.text(), reply.header("larder-lease")), ("1", None));
    }
    assert!(world.lease("song?id=7").await.is_hit());
    assert!(world.origin.loads().is_empty());
}

async fn a_waiter_takes_over_from_a_holder_that_vanishes(backend: Backend) {
    let world = World::start(backend, "caches.kv.load_timeout = '50ms'").await;
    let vanished = world.lease("kv?key=a").await;
    world.reconfigure("").await;
    let successor = world.lease("kv?key=a").await;
    assert_eq!(successor.status, 201);
    world.holding(&vanished).lease("kv?key=a").await.assert_problem(409, "has ended");
    let late = world.holding(&vanished).put("kv?key=a", "late").await;
    assert_eq!(late.json(), json!({"stored": false, "reason": "lease-expired"}));
    world.holding(&successor).set("kv?key=a", "in time").await;
    assert_eq!(world.get("kv?key=a").await.text(), "in time");
}

async fn a_waiter_takes_over_from_a_holder_that_gives_up(backend: Backend) {
    let world = World::start(backend, "").await;
    let lease = world.lease("kv?key=a").await;
    let waiter = world.start_lease("kv?key=a");
    world.until_figure("kv", "/backlog/waiters", 1).await;
    assert_eq!(world.holding(&lease).give_up("kv?key=a").await.status, 204);
    assert_eq!(waiter.await.unwrap().status, 201);
}

async fn giving_up_answers_with_a_stand_in_or_fallback(backend: Backend) {
    let world = World::start(backend, "caches.song.stale_on_failure = '1h'").await;
    world.set("song?id=7", "1").await;
    world.clock.advance(minutes(11));
    for (key, answer) in [("song?id=7", "1"), ("rate?id=1", r#"{"timed_out":false}"#)] {
        let lease = world.lease(key).await;
        assert_eq!(world.holding(&lease).give_up(key).await.text(), answer);
    }
}

async fn a_stale_hit_asks_one_caller_to_refresh(backend: Backend) {
    let world = World::start(backend, "").await;
    let (key, old) = ("price?sku=mug", r#"{"max_age_ms":500}"#);
    world.set(key, old).await;
    world.clock.advance(seconds(1));
    let (first, second) = (world.lease(key).await, world.lease(key).await);
    assert_eq!((first.text(), second.text(), second.header("larder-lease")), (old, old, None));
    world.holding(&first).set(key, "2").await;
    assert_eq!(world.get(key).await.text(), "2");
}

async fn a_holder_can_report_absence(backend: Backend) {
    let world = World::start(backend, "caches.kv.remember_absence = '1m'").await;
    let lease = world.lease("kv?key=a").await;
    assert_eq!(world.holding(&lease).delete("kv?key=a").await.json(), json!({"stored": true}));
    world.lease("kv?key=a").await.assert_problem(404, "no value for this key");
}

async fn a_lease_fits_only_its_own_key_and_only_once(backend: Backend) {
    let world = World::start(backend, "").await;
    let holder = world.holding(&world.lease("song?id=7").await);
    holder.put("song?id=8", "1").await.assert_problem(400, "for another key");
    holder.put("rate?id=7", "1").await.assert_problem(400, "for another key");
    world
        .with("larder-lease", "mine")
        .put("song?id=7", "1")
        .await
        .assert_problem(400, "not a lease");
    holder.set("song?id=7", "1").await;
    assert_eq!(holder.put("song?id=7", "2").await.json()["stored"], false);
    assert_eq!(world.get("song?id=7").await.text(), "1");
}
