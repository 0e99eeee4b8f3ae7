//! Lost bookkeeping is a miss: whatever Redis loses, an invalidated entry does not return.

use super::*;

#[tokio::test]
async fn a_restart_of_redis_is_followed() {
    let mut pair = Pair::start("").await;
    pair.share("kv?key=a", "1").await;
    pair.site.redis_mut().servers[0].kill();
    assert_eq!(pair.a.put("kv?key=a", "2").await.status, 503);
    pair.site.redis_mut().servers[0].restart().await;
    until("B drops the old value", async || !pair.b.has("kv?key=a").await).await;
    pair.a.until_redis_is("ok").await;
    pair.share("kv?key=a", "3").await;
    pair.share("kv?key=a", "4").await;
}

#[tokio::test]
async fn a_trimmed_or_deleted_log_empties_the_memory_of_a_node_that_lagged() {
    let pair =
        Pair::start("redis = { max_lag = '1s', on_outage = 'serve-stale', check_interval = '1h' }")
            .await;
    for (page, (loss, is_written_after)) in
        [("XTRIM KEY MAXLEN 0", false), ("DEL KEY", true)].into_iter().enumerate()
    {
        let key = format!("new-videos?page={page}");
        pair.share(&key, "1").await;
        pair.to_b.set(Flow::Cut);
        pair.b.until_redis_is("degraded").await;
        pair.a.delete(&key).await;
        for log in pair.site.redis().keys("*:log:*") {
            pair.site.redis().ask::<()>(&loss.replace("KEY", &log));
        }
        if is_written_after {
            pair.a.set("new-videos?page=9", "1").await;
        }
        assert!(pair.b.has(&key).await);
        pair.to_b.set(Flow::Open);
        until("the gap is noticed", async || !pair.b.has(&key).await).await;
    }
}

#[tokio::test]
async fn the_loss_or_corruption_of_any_one_key_revives_nothing() {
    let world = World::start(Backend::Redis, "defaults.expire_after_write = '1h'").await;
    let redis = world.site.redis();
    let entries = [
        ("price?sku=a", r#"{"tags":["t"]}"#),
        ("new-videos?page=1", "1"),
        ("follow?artist=1&account=1", "true"),
    ];
    for harm in ["DEL KEY", "SET KEY junk"] {
        for kind in ["state", "head", "log", "meta", "expiry", "value", "hash", "set"] {
            for (key, value) in entries {
                until("the write is taken", async || world.put(key, value).await.status == 200)
                    .await;
            }
            let targets = json!([{"tag": "t"}, {"cache": "new-videos", "all": true}, {"cache": "follow", "partition": {"artist": 1}}]);
            until("the invalidation is taken", async || {
                world.post("/v1/invalidate", targets.clone()).await.status == 200
            })
            .await;
            let keys = redis.keys(&format!("larder:v1:{kind}:*"));
            assert!(!keys.is_empty(), "{kind}");
            for key in keys {
                redis.ask::<()>(&harm.replace("KEY", &key));
            }
            for (key, _) in entries {
                assert!(!world.has(key).await, "{key} after {harm} on {kind}");
            }
        }
    }
}

/// The fresh node knows no better than to write on; the node that saw more must reset the shard.
#[tokio::test]
async fn a_rollback_that_any_node_can_know_of_revives_nothing() {
    for is_written_over in [false, true] {
        let mut site = Site::new(Backend::Redis, &["music"], "").await;
        let (witness, relay) = Process::relayed(&site).await;
        witness.set("new-videos?page=1", "1").await;
        site.redis().ask::<()>("SAVE");
        witness.delete("new-videos?page=1").await;
        relay.set(Flow::Cut);
        site.redis_mut().servers[0].restart().await;
        if is_written_over {
            Process::on(&site).await.set("new-videos?page=2", "1").await;
        }
        assert_eq!(site.redis().keys("*:hash:*").len(), 1);
        witness.until_redis_is("degraded").await;
        relay.set(Flow::Open);
        witness.until_redis_is("ok").await;
        assert!(!witness.has("new-videos?page=1").await);
        assert!(!Process::on(&site).await.has("new-videos?page=1").await);
    }
}

#[tokio::test]
async fn a_load_from_before_a_flush_is_not_stored() {
    let world = World::start(Backend::Redis, "").await;
    let lease = world.lease("kv?key=a").await;
    world.site.redis().ask::<()>("FLUSHALL");
    assert_eq!(world.holding(&lease).put("kv?key=a", "1").await.json()["stored"], false);
}
