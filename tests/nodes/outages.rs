//! Links that break or go silent, and a Redis that is down or full.

use super::*;

const IMPATIENT: &str = "redis = { timeout = '1s', max_lag = '500ms' }\n";

#[tokio::test]
async fn a_node_sees_the_writes_from_during_and_after_any_break() {
    let pair = Pair::start(IMPATIENT).await;
    let breaks: [&dyn Fn(&Relay); 4] = [
        &|relay| relay.set_one(0, Flow::Cut),
        &|relay| relay.set_one(1, Flow::Cut),
        &|relay| relay.set(Flow::Cut),
        &|relay| relay.set(Flow::Silent),
    ];
    for (round, disturb) in breaks.into_iter().enumerate() {
        let key = format!("new-videos?page={round}");
        pair.share(&key, "1").await;
        disturb(&pair.to_b);
        pair.a.set(&key, "2").await;
        until("B stops serving the old value", async || {
            pair.b.peek(&key).await.as_deref() != Some("1")
        })
        .await;
        pair.to_b.set(Flow::Open);
        pair.b.until_in_memory(&key, "2").await;
        pair.share(&key, "3").await;
    }
}

#[tokio::test]
async fn a_short_break_leaves_memory_warm() {
    let pair = Pair::start("").await;
    pair.share("new-videos?page=1", "1").await;
    pair.to_b.set(Flow::Cut);
    pair.b.until_redis_is("degraded").await;
    let written = pair.a.put("new-videos?page=2", "2").await;
    pair.to_b.set(Flow::Open);
    pair.b.until_redis_is("ok").await;
    pair.b.after(&written).look_at("/healthz").await;
    assert_eq!(pair.b.figure("new-videos", "/memory/entries").await, 1);
}

#[tokio::test]
async fn bounded_lag_holds_on_a_silent_link() {
    let pair = Pair::start(IMPATIENT).await;
    pair.share("song?id=7", "1").await;
    pair.to_b.set(Flow::Silent);
    pair.origin.set("song?id=7", "2");
    pair.a.set("song?id=7", "2").await;
    // The promise is about real time: no read that begins `max_lag` later gets the old value.
    tokio::time::sleep(millis(500)).await;
    assert_eq!(pair.b.get("song?id=7").await.text(), "2");
}

#[tokio::test]
async fn without_redis_reads_go_to_the_origin_and_memory_shields_it_for_max_lag() {
    let mut world = World::start(Backend::Redis, "").await;
    world.set("song?id=7", "1").await;
    world.site.redis_mut().servers[0].kill();
    world.until_redis_is("degraded").await;
    world.origin.set("song?id=7", "2");
    for loads in 1..=2 {
        world.clock.advance(seconds(1));
        assert_eq!(world.get("song?id=7").await.text(), "2");
        world.clock.advance(millis(999));
        assert_eq!(world.get("song?id=7").await.cache_status(), MEMORY);
        assert_eq!(world.origin.loads().len(), loads);
    }
}

#[tokio::test]
async fn serve_stale_keeps_memory_through_an_outage() {
    let mut world = World::start(Backend::Redis, "redis.on_outage = 'serve-stale'").await;
    world.set("kv?key=a", "1").await;
    world.site.redis_mut().servers[0].kill();
    world.clock.advance(hours(1));
    assert_eq!(world.get("kv?key=a").await.cache_status(), MEMORY);
    world
        .with("larder-token", "0.ffffffffffffff")
        .get("kv?key=a")
        .await
        .assert_problem(503, "`Larder-Token` names");
}

#[tokio::test]
async fn a_change_during_an_outage_drops_the_local_copy_and_is_replayed() {
    let pair = Pair::start("redis.on_outage = 'serve-stale'").await;
    let Pair { a, b, to_a, .. } = &pair;
    let keys = ["kv?key=a", "new-videos?page=1", "price?sku=a", "plain?group=1&id=1"];
    for (key, value) in keys.into_iter().zip(["1", "1", r#"{"tags":["t"]}"#, "1"]) {
        pair.share(key, value).await;
    }
    to_a.set(Flow::Cut);
    a.until_redis_is("degraded").await;
    let targets = json!([{"cache": "new-videos", "all": true}, {"tag": "t"}]);
    for refusal in [
        a.put("kv?key=a", "2").await,
        a.put("source", "1").await,
        a.post("/v1/invalidate", targets).await,
    ] {
        refusal.assert_problem(503, "Redis is out of reach");
        assert_eq!(refusal.header("retry-after"), Some("1"));
    }
    for key in keys {
        assert!(!a.has(key).await && b.has(key).await, "{key}");
    }
    to_a.set(Flow::Open);
    for key in keys {
        until(&format!("{key} is invalidated"), async || !b.has(key).await).await;
        assert!(!a.has(key).await, "{key}");
    }
}

#[tokio::test]
async fn too_many_changes_to_replay_empty_their_cache_alone() {
    let pair = Pair::start("").await;
    pair.share("kv?key=last", "1").await;
    pair.share("song?id=7", "1").await;
    pair.to_a.set(Flow::Cut);
    pair.a.until_redis_is("degraded").await;
    for batch in 0..2 {
        let keys = (0..9000).map(|key| json!({"key": format!("{batch}-{key}")})).collect();
        assert_eq!(pair.a.post("/v1/caches/kv/remove-many", keys).await.status, 503);
    }
    assert_eq!(pair.a.delete("kv?key=last").await.status, 503);
    pair.to_a.set(Flow::Open);
    until("the last removal arrives", async || !pair.b.has("kv?key=last").await).await;
    assert!(pair.b.has("song?id=7").await);
}

#[tokio::test]
async fn a_write_that_arrives_after_its_time_out_does_not_replace_a_later_one() {
    let pair = Pair::start(IMPATIENT).await;
    pair.share("kv?key=a", "1").await;
    pair.to_a.set_new(Flow::Cut);
    pair.to_a.set_one(0, Flow::Silent);
    pair.a.put("kv?key=a", "late").await.assert_problem(503, "`redis.timeout`");
    pair.b.set("kv?key=a", "3").await;
    let mut events = Events::of(&pair.b).await;
    pair.to_a.set_one(0, Flow::Open);
    assert_eq!(events.next().await.0, "write");
    assert_ne!(pair.b.peek("kv?key=a").await.as_deref(), Some("late"));
}

#[tokio::test]
async fn a_node_starts_while_redis_is_down_and_joins_once_it_is_up() {
    let mut site = Site::new(Backend::Redis, &["music"], "").await;
    site.redis_mut().servers[0].kill();
    let node = Process::on(&site).await;
    assert_eq!(node.get("song?id=7").await.status, 200);
    assert_contains(&node.log(), "Redis is out of reach");
    site.redis_mut().servers[0].restart().await;
    node.until_redis_is("ok").await;
    node.set("song?id=7", "1").await;
    assert_eq!(site.redis().keys("*:value:*").len(), 1);
}

#[tokio::test]
async fn a_full_redis_takes_invalidations_and_no_values() {
    let pair = Pair::start("").await;
    pair.share("song?id=1", "1").await;
    pair.share("song?id=2", "1").await;
    pair.site.redis().ask::<()>("CONFIG SET maxmemory 1");
    assert_eq!(pair.a.get("song?id=3").await.status, 200);
    let written = pair.a.put("song?id=1", "2").await;
    assert_eq!(written.json(), json!({"stored": false, "reason": "redis-full"}));
    assert!(!pair.b.after(&written).has("song?id=1").await);
    pair.a.invalidate(json!({"cache": "song", "all": true})).await;
    until("the invalidation arrives", async || !pair.b.has("song?id=2").await).await;
}

#[tokio::test]
async fn bounded_lag_holds_for_a_reader_that_joins_a_load_on_a_cut_off_node() {
    let Pair { a, b, to_b, origin, .. } = &Pair::start(IMPATIENT).await;
    origin.set("song?id=7", "1");
    let (_first, held) = origin.hold_one(|| b.start_get("song?id=7")).await;
    to_b.set(Flow::Cut);
    origin.set("song?id=7", "2");
    a.delete("song?id=7").await;
    tokio::time::sleep(millis(500)).await;
    let late = b.start_get("song?id=7");
    b.until_figure("song", "/backlog/waiters", 1).await;
    drop(held);
    assert_eq!(late.await.unwrap().text(), "2");
}

#[tokio::test]
async fn a_link_opens_again_under_steady_writes() {
    let Pair { a, to_a, .. } = &Pair::start("").await;
    to_a.set(Flow::Cut);
    a.until_redis_is("degraded").await;
    to_a.set(Flow::Slow);
    let write = async |writer| {
        until("a write is taken", async || {
            a.put(&format!("kv?key={writer}"), "1").await.status == 200
        })
        .await
    };
    futures_util::future::join_all((0..8).map(write)).await;
}

#[tokio::test]
async fn a_commit_whose_reply_is_lost_still_invalidates_when_it_is_repeated() {
    let pair = Pair::start(IMPATIENT).await;
    pair.share("song?id=7", "1").await;
    pair.a.with("larder-transaction", "t").put("song?id=7", "2").await;
    // Redis learns the script first, so that only the reply to its run is lost.
    pair.a.send("POST", "/v1/transactions/other/commit", "").await;
    pair.to_a.set(Flow::RepliesHeld);
    assert_eq!(pair.a.send("POST", "/v1/transactions/t/commit", "").await.status, 503);
    let repeated = pair.b.send("POST", "/v1/transactions/t/commit", "").await;
    repeated.assert_problem(409, "only invalidates");
    assert!(!pair.b.has("song?id=7").await);
}

#[tokio::test]
async fn many_tags_in_an_outage_spare_other_entries_and_too_many_spare_other_services() {
    let Pair { a, to_a, site, .. } = &Pair::start("").await;
    let start = async |service| {
        Process::start(Process::command(site.folder()).args(["--service", service])).await
    };
    start("other").await.set("kv?key=a", "1").await;
    for (count, is_spared) in [(1100, true), (17_000, false)] {
        a.set("price?sku=a", json!({"tags": [format!("t{}", count - 1)]}).to_string()).await;
        a.set("price?sku=b", r#"{"tags":["kept"]}"#).await;
        to_a.set(Flow::Cut);
        a.until_redis_is("degraded").await;
        for half in [0..count / 2, count / 2..count] {
            assert_eq!(a.post("/v1/invalidate", tags(half)).await.status, 503);
        }
        to_a.set(Flow::Open);
        a.until_redis_is("ok").await;
        let fresh = Process::on(site).await;
        assert_eq!(
            (fresh.has("price?sku=a").await, fresh.has("price?sku=b").await),
            (false, is_spared)
        );
        assert!(start("other").await.has("kv?key=a").await);
    }
}
