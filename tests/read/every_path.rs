//! One rule, every path: each test tries one rule against every way of reading.

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;

use super::ways::{By, Over, Scene, Way};
use crate::support::*;

on_every_backend!(
    a_value_expires_after_it_was_written,
    a_value_that_is_read_outlives_expire_after_access,
    a_hit_near_expiry_refreshes_early,
    an_expired_value_stands_in_for_a_failed_load_for_a_while,
    a_value_stands_in_after_a_soft_invalidation_and_not_after_a_hard_one,
    an_expired_value_stands_in_for_a_load_that_times_out,
    readers_share_one_load,
    readers_share_the_origins_failure,
    without_single_flight_each_reader_loads,
    a_reader_that_begins_after_a_change_gets_no_earlier_load,
    a_waiter_past_the_limit_is_refused,
    a_load_waits_for_its_turn,
    a_disabled_cache_is_bypassed,
);

const READERS: u64 = 4;

async fn a_value_expires_after_it_was_written(backend: Backend) {
    let scene = Scene::start(backend, "caches.users.expire_after_write = '10m'").await;
    for way in Way::all() {
        scene.outdate(way).await;
        scene.advance(minutes(9)).await;
        scene.assert_reads(way, "old").await;
        scene.advance(minutes(1)).await;
        scene.assert_reads(way, "new").await;
    }
}

async fn a_value_that_is_read_outlives_expire_after_access(backend: Backend) {
    let scene = Scene::start(backend, "caches.users.expire_after_access = '10m'").await;
    for way in Way::all() {
        scene.outdate(way).await;
        for _ in 0..8 {
            scene.advance(minutes(2)).await;
            scene.assert_reads(way, "old").await;
        }
        scene.advance(minutes(10)).await;
        scene.assert_reads(way, "new").await;
    }
}

async fn a_hit_near_expiry_refreshes_early(backend: Backend) {
    let config = "caches.users = { expire_after_write = '10m', early_refresh = '2m' }";
    let scene = Scene::start(backend, config).await;
    for way in Way::all() {
        scene.outdate(way).await;
        scene.advance(minutes(9)).await;
        let what = format!("{way:?} is refreshed");
        until(&what, async || scene.read(way).await.unwrap() == "new").await;
    }
}

async fn an_expired_value_stands_in_for_a_failed_load_for_a_while(backend: Backend) {
    let config = "caches.users = { expire_after_write = '10m', stale_on_failure = '1h' }";
    let scene = Scene::start(backend, config).await;
    for way in Way::all() {
        scene.outdate(way).await;
        scene.advance(minutes(69)).await;
        scene.while_loads_fail(scene.assert_reads(way, "old")).await;
        scene.advance(minutes(1)).await;
        assert!(scene.while_loads_fail(scene.read(way)).await.is_err(), "{way:?}");
    }
}

async fn a_value_stands_in_after_a_soft_invalidation_and_not_after_a_hard_one(backend: Backend) {
    let scene = Scene::start(backend, "").await;
    for way in Way::all() {
        for mut target in [json!({"all": true}), json!({"entry": {"id": 1}})] {
            scene.outdate(way).await;
            (target["cache"], target["soft"]) = (json!("users"), json!(true));
            scene.world.invalidate(target.clone()).await;
            scene.while_loads_fail(scene.assert_reads(way, "old")).await;
            target["soft"] = json!(false);
            scene.world.invalidate(target).await;
            assert!(scene.while_loads_fail(scene.read(way)).await.is_err(), "{way:?}");
        }
    }
}

async fn an_expired_value_stands_in_for_a_load_that_times_out(backend: Backend) {
    let config = "caches.users = { expire_after_write = '10m', stale_on_timeout = '1h' }";
    let scene = Scene::start(backend, config).await;
    // Nothing can cut a remote caller's loader short.
    for way in Way::all().filter(|way| !way.has_own_loader() || way.1 == Over::Library) {
        scene.world.reconfigure(config).await;
        scene.outdate(way).await;
        scene.advance(minutes(11)).await;
        scene.world.reconfigure(&config.replace(" }", ", load_timeout = '50ms' }")).await;
        let _lock = scene.lock();
        scene.assert_reads(way, "old").await;
    }
}

async fn readers_share_one_load(backend: Backend) {
    let scene = Scene::start(backend, "").await;
    for way in Way::all() {
        scene.reset().await;
        let (before, lock) = (loads(&scene.world).await, scene.lock());
        let reading = join_all((0..READERS).map(|_| scene.assert_reads(way, "old")));
        tokio::join!(reading, async {
            until_waiting(&scene.world, (READERS - 1) * way.loads()).await;
            drop(lock);
        });
        assert_eq!(loads(&scene.world).await - before, way.loads(), "{way:?}");
    }
}

#[tokio::test]
async fn nodes_share_one_load() {
    let scene = Scene::start(Backend::Redis, "").await;
    let (larder, peer) = scene.world.peer_with_library().await;
    // Redis holds no index.
    for way in Way::all().filter(|way| way.0 != By::Index) {
        scene.reset().await;
        peer.invalidate(json!({"cache": "users", "all": true})).await;
        let lock = scene.lock();
        let (_, read) = tokio::join!(scene.assert_reads(way, "old"), async {
            until("it is being loaded", async || {
                scene.world.site.redis().keys("*:claims:*").len() as u64 == way.loads()
            })
            .await;

            let waiting = async {
                until_waiting(&peer, way.loads()).await;
                drop(lock);
            };
            tokio::join!(scene.read_on(&larder, &peer, way), waiting).0
        });
        assert_eq!((read.as_deref(), loads(&peer).await), (Ok("old"), 0), "{way:?}");
    }
}

async fn readers_share_the_origins_failure(backend: Backend) {
    let scene = Scene::start(backend, "").await;
    for way in Way::all().filter(|way| !way.has_own_loader()) {
        scene.reset().await;
        let (before, lock) = (loads(&scene.world).await, scene.lock());
        let (reads, ()) = tokio::join!(join_all((0..READERS).map(|_| scene.read(way))), async {
            until_waiting(&scene.world, (READERS - 1) * way.loads()).await;
            lock.execute_batch("ALTER TABLE users RENAME TO gone; COMMIT").unwrap();
        });
        scene.database.run("ALTER TABLE gone RENAME TO users").await;
        assert!(reads.iter().all(Result::is_err), "{way:?}: {reads:?}");
        assert_eq!(loads(&scene.world).await - before, way.loads(), "{way:?}");
    }
}

async fn without_single_flight_each_reader_loads(backend: Backend) {
    let scene = Scene::start(backend, "caches.users.single_flight = 'none'").await;
    for way in Way::all() {
        scene.reset().await;
        let (before, lock) = (loads(&scene.world).await, scene.lock());
        tokio::join!(join_all((0..READERS).map(|_| scene.assert_reads(way, "old"))), async {
            let all = before + READERS * way.loads();
            scene.world.until_figure("users", "/counters/loads", all).await;
            drop(lock);
        });
    }
}

async fn a_reader_that_begins_after_a_change_gets_no_earlier_load(backend: Backend) {
    let scene = Scene::start(backend, "").await;
    for way in Way::all() {
        scene.reset().await;
        let is_list = matches!(way.0, By::List | By::ListLease);
        let (leasing, filling) =
            if is_list { ("all/lease", "all") } else { ("lease?id=1", "entry?id=1") };
        let lease = scene.world.send("POST", &format!("/v1/caches/users/{leasing}"), "").await;
        scene.database.run("UPDATE users SET name = 'new'").await;
        scene.world.invalidate(json!({"cache": "users", "entry": {"id": 1}})).await;
        let row = json!({"id": 1, "email": "1@x", "name": "old"});
        let body = if is_list { json!([{"key": {"id": 1}, "value": row}]) } else { row };
        tokio::join!(scene.assert_reads(way, "new"), async {
            // A list's load goes on, and only the changed row is kept out of it.
            until_waiting(&scene.world, is_list.into()).await;
            let path = format!("/v1/caches/users/{filling}");
            scene.world.holding(&lease).send("PUT", &path, body.to_string()).await.json();
        });
        scene.assert_reads(way, "new").await;
    }
}

async fn a_waiter_past_the_limit_is_refused(backend: Backend) {
    let scene = Scene::start(backend, "limits.max_waiters = 1").await;
    for way in Way::all() {
        scene.reset().await;
        let lock = scene.lock();
        let mut reads = FuturesUnordered::from_iter((0..READERS).map(|_| scene.read(way)));
        assert_contains(&reads.next().await.unwrap().unwrap_err(), "limits.max_waiters");
        drop(lock);
        assert!(reads.collect::<Vec<_>>().await.iter().any(Result::is_ok), "{way:?}");
    }
}

async fn a_load_waits_for_its_turn(backend: Backend) {
    let scene = Scene::start(backend, "caches.users.max_concurrent_loads = 1").await;
    for way in Way::all() {
        scene.reset().await;
        let lease = scene.world.lease("users?id=9").await;
        tokio::join!(scene.assert_reads(way, "old"), async {
            scene.world.until_figure("users", "/backlog/queued_loads", 1).await;
            scene.world.holding(&lease).give_up("users?id=9").await;
        });
    }
}

async fn a_disabled_cache_is_bypassed(backend: Backend) {
    let scene = Scene::start(backend, "caches.users.enabled = false").await;
    for way in Way::all() {
        scene.outdate(way).await;
        scene.assert_reads(way, "new").await;
    }
}

async fn loads(node: &Client) -> u64 {
    node.figure("users", "/counters/loads").await
}

async fn until_waiting(node: &Client, readers: u64) {
    node.until_figure("users", "/backlog/waiters", readers).await;
}
