//! Living beside other programs and other services.

use super::*;

#[tokio::test]
async fn edits_to_exact_values_reach_memory_at_once() {
    let pair = Pair::start("redis.check_interval = '1h'").await;
    let redis = pair.site.redis();
    for (edit, value) in [("SET KEY edited", Some("edited")), ("DEL KEY", None), ("FLUSHALL", None)]
    {
        pair.share("kv?key=a", "1").await;
        redis.ask::<()>(&edit.replace("KEY", &redis.key("*:value:*")));
        for node in [&pair.a, &pair.b] {
            until(edit, async || node.peek("kv?key=a").await.as_deref() == value).await;
        }
    }
}

#[tokio::test]
async fn edits_to_hashes_and_sets_reach_memory_by_the_periodic_check() {
    let world = World::start(Backend::Redis, "redis.check_interval = '50ms'").await;
    let redis = world.site.redis();
    world.set("new-videos?page=1", "1").await;
    world.set("follow?artist=3&account=1", "true").await;
    redis.ask::<()>(&format!("HSET {} 1 2", redis.key("*:hash:*")));
    redis.ask::<()>(&format!("SREM {} 1", redis.key("*:set:*")));
    world.until_cached("new-videos?page=1", "2").await;
    until("the member is gone", async || !world.has("follow?artist=3&account=1").await).await;
}

#[tokio::test]
async fn an_undecodable_value_or_a_wrong_type_is_a_miss_that_heals() {
    let world = World::start(Backend::Redis, "redis.check_interval = '50ms'").await;
    let redis = world.site.redis();
    for (key, value, pattern, edits) in [
        ("song?id=1", "1", "*:value:*", "SET KEY <html>"),
        ("song?id=1", "1", "*:value:*", "DEL KEY;LPUSH KEY 1"),
        ("song?id=1", "1", "*:meta:*:song:*", "HSET KEY 1 junk"),
        ("new-videos?page=1", "1", "*:hash:*", "SET KEY 1"),
        ("follow?artist=1&account=1", "true", "*:set:*", "SET KEY 1"),
    ] {
        world.set(key, value).await;
        world.origin.set(key, value);
        let name = redis.key(pattern);
        edits.split(';').for_each(|edit| redis.ask::<()>(&edit.replace("KEY", &name)));
        assert_eq!(
            world.peer().await.get(key).await.cache_status(),
            "larder; fwd=miss; stored",
            "{edits}"
        );
        assert_eq!(world.peer().await.get(key).await.cache_status(), REDIS, "{edits}");
    }
}

#[tokio::test]
async fn raw_targets_delete_legacy_keys_beside_typed_ones() {
    let world = World::start(Backend::Redis, "").await;
    let redis = world.site.redis();
    let (doomed, spared) = (["old:7", "s*", "s*:1", "s*:1:2"], ["old:77", "s*x:1", "songs:1"]);
    doomed.iter().chain(&spared).for_each(|key| redis.ask::<()>(&format!("SET {key} 1")));
    world.set("song?id=7", "1").await;
    for bad in [
        json!({"raw_family": "larder"}),
        json!({"raw_key": "larder:v1:state:{0}"}),
        json!({"raw_family": ""}),
    ] {
        world
            .post("/v1/invalidate", json!([{"raw_key": "songs:1"}, bad]))
            .await
            .assert_problem(400, "another program's keys");
    }
    let targets =
        json!([{"raw_key": "old:7"}, {"raw_family": "s*"}, {"cache": "song", "entry": {"id": 7}}]);
    world.post("/v1/invalidate", targets).await.json();
    assert_eq!(redis.keys("[os]*"), spared);
    assert!(!world.has("song?id=7").await);
}

#[tokio::test]
async fn services_share_only_global_caches_and_namespaces_nothing() {
    let site = Site::new(Backend::Redis, &["kv", "lab"], "").await;
    let service = async |name| {
        Process::start(Process::command(site.folder()).args(["--service", name])).await
    };
    // A service may have the name of a global cache, or of the global scope itself.
    let (country, global) = (service("country").await, service("global").await);
    site.write_config("service = 'country'\nredis.namespace = 'other'");
    let stranger = Process::on(&site).await;
    site.redis().ask::<()>("SET bystander 1");

    country.set("kv?key=nz", "1").await;
    country.set("country?code=nz", "2").await;
    assert!(
        !global.has("kv?key=nz").await
            && !stranger.has("kv?key=nz").await
            && !stranger.has("country?code=nz").await
    );
    assert_eq!(global.get("country?code=nz").await.text(), "2");
    assert_eq!(global.look_at("/v1/caches/kv/keys").await["keys"], json!([]));
    assert_eq!(global.look_at("/v1/caches/country/keys").await["keys"], json!([{"code": "nz"}]));

    let cleared = global
        .post(
            "/v1/invalidate",
            json!([{"cache": "kv", "all": true}, {"cache": "country", "all": true}]),
        )
        .await;
    assert!(
        country.after(&cleared).has("kv?key=nz").await && !country.has("country?code=nz").await
    );
    assert_eq!(
        (site.redis().figure("cmdstat_keys:calls="), site.redis().ask("GET bystander")),
        (0, 1)
    );
}
