//! What is in Redis, and that it leaves again.

use super::*;

/// Changing what this test expects changes the stored format.
#[tokio::test]
async fn each_plan_is_stored_under_readable_keys() {
    let world = World::start(Backend::Redis, "service = 'shop'").await;
    let redis = world.site.redis();
    for (key, value) in [
        ("song?id=7", "{}"),
        ("country?code=a:b", "1"),
        ("menu?shop=a&locale=en&device=tv", "[1]"),
        ("follow?artist=3&account=1", "true"),
        ("follow?artist=3&account=2", "false"),
        ("member?club=3&id=1", "true"),
        ("mood?club=3&id=1", "\"glum\""),
    ] {
        world.set(key, value).await;
    }
    let content = |key: String| {
        let read = ["GET", "HGETALL", "SMEMBERS"]
            .into_iter()
            .zip([":value:", ":hash:", ":set:"])
            .find(|(_, kind)| key.contains(kind))?
            .0;
        Some(format!("{key} {}", redis.ask::<Vec<String>>(&format!("{read} {key}")).join(" ")))
    };
    let stored: Vec<_> = redis.keys("*").into_iter().filter_map(content).collect();
    assert_eq!(
        stored,
        [
            "larder:v1:hash:{13}:service.shop:menu:505fc38588c5:a en:tv [1]",
            "larder:v1:set:{1}:service.shop:follow:23a2618ca26e:3:false 2",
            "larder:v1:set:{1}:service.shop:follow:23a2618ca26e:3:true 1",
            "larder:v1:set:{4}:service.shop:member:e2db9d3a2076:3:true 1",
            "larder:v1:set:{8}:service.shop:mood:1addd4cfdac8:3:the-glum 1",
            "larder:v1:value:{14}:global:country:83bfc5a43d1a:a%3Ab 1",
            "larder:v1:value:{14}:service.shop:song:4d645b1e87ba:7 {}"
        ]
    );
}

#[tokio::test]
async fn a_member_that_moves_is_always_in_exactly_one_set() {
    let Pair { a, b, site, .. } = &Pair::start("").await;
    let key = "reaction?song=7&account=1";
    a.set(key, "\"like\"").await;
    for reaction in ["dislike", "none", "like"].repeat(10) {
        let (_, seen) = tokio::join!(a.set(key, json!(reaction).to_string()), b.has(key));
        assert!(seen);
        assert!(site.redis().key("*:set:*").ends_with(&format!(":7:{reaction}")));
    }
}

#[tokio::test]
async fn redis_returns_to_its_baseline_after_many_short_lived_tagged_entries() {
    let site = Site::new(
        Backend::Redis,
        &["shop"],
        "redis.history = '1s'\ncaches.price.expire_after_write = '2s'",
    )
    .await;
    // Redis counts what it records of slow commands as data.
    site.redis().ask::<()>("CONFIG SET latency-tracking no slowlog-max-len 0");
    let node = Process::on(&site).await;
    // These have no lifetime, and keep the keys that they share with the others alive.
    node.set("product-card?id=lasting", "1").await;
    let (keys, memory) = (site.redis().keys("*"), site.redis().figure("used_memory_dataset:"));
    for batch in 0..10 {
        let item = |sku| json!({"key": {"sku": format!("{batch}-{sku}")}, "value": {"tags": [format!("{batch}-{sku}")]}});
        node.post("/v1/caches/price/set-many", (0..10_000).map(item).collect()).await.json();
    }
    node.post("/v1/invalidate", (0..200).map(|tag| json!({"tag": format!("9-{tag}")})).collect())
        .await
        .json();
    until("the keys are gone", async || site.redis().ask::<usize>("DBSIZE") == keys.len()).await;
    until("Redis is back at its baseline", async || {
        site.redis().figure("used_memory_dataset:") < memory + (1 << 20)
    })
    .await;
    let cutoffs = |state: &String| {
        site.redis().ask::<Vec<String>>(&format!("HKEYS {state}")).concat().matches("cut:").count()
    };
    until("the cut-offs are gone", async || {
        site.redis().keys("*:state:*").iter().map(cutoffs).sum::<usize>() == 0
    })
    .await;
}

#[tokio::test]
async fn dead_entries_are_reclaimed_and_stay_dead_once_their_cutoffs_are_forgotten() {
    let site = Site::new(
        Backend::Redis,
        &["music"],
        "redis.history = '100ms'\ncaches.new-videos.expire_after_write = '1h'",
    )
    .await;
    let (node, redis) = (Process::on(&site).await, site.redis());
    for id in 0..300 {
        node.set(
            &format!(
                "artist-pages?artist=1&page={id}&locale={}",
                if id == 0 { "de" } else { "en" }
            ),
            "1",
        )
        .await;
    }
    node.set("app-settings", "1").await;
    node.set("new-videos?page=1", "1").await;
    site.write_config("redis.history = '100ms'\ncaches.new-videos.expire_after_write = '1ms'");
    until("the lifetime is short", async || !node.has("new-videos?page=1").await).await;
    node.set("new-videos?page=2", "1").await;
    node.invalidate(
        json!({"cache": "artist-pages", "partition": {"artist": 1}, "matching": {"locale": "en"}}),
    )
    .await;
    node.invalidate(json!({"cache": "app-settings", "all": true, "soft": true})).await;

    let has_cutoff = |state: &String| {
        redis.ask::<Vec<String>>(&format!("HKEYS {state}")).concat().contains("cut:")
    };
    until("the cut-offs are gone", async || !redis.keys("*:state:*").iter().any(has_cutoff)).await;
    let fields = |cache| {
        redis.ask::<Vec<String>>(&format!("HKEYS {}", redis.key(&format!("*:hash:*:{cache}:*"))))
    };
    assert_eq!(
        (fields("artist-pages"), fields("new-videos")),
        (vec!["0:de".to_owned()], vec!["1".to_owned()])
    );
    let fresh = Process::on(&site).await;
    assert_eq!(fresh.get("app-settings").await.cache_status(), "larder; fwd=stale; stored");
}

#[tokio::test]
async fn an_entry_that_expires_is_reclaimed_from_among_those_that_do_not() {
    let site = Site::new(
        Backend::Redis,
        &["music"],
        "redis.history = '2s'\ncaches.new-videos.remember_absence = '1ms'",
    )
    .await;
    let (node, redis) = (Process::on(&site).await, site.redis());
    node.set("new-videos?page=1", "1").await;
    site.origin.set_status("new-videos?page=2", 404);
    assert_eq!(node.get("new-videos?page=2").await.cache_status(), "larder; fwd=miss; stored");
    until("only the lasting one is left", async || {
        redis.ask::<u64>(&format!("HLEN {}", redis.key("*:meta:*"))) == 1
    })
    .await;
}

#[tokio::test]
async fn a_long_lived_exact_value_is_reclaimed_without_the_expiry_index() {
    let site = Site::new(Backend::Redis, &["music"], "redis.history = '200ms'").await;
    let (node, redis) = (Process::on(&site).await, site.redis());
    node.set("song?id=7", "1").await;
    let (meta, value) = (redis.key("*:meta:*"), redis.key("*:value:*"));
    let index = meta.replace(":meta:", ":expiry:");
    let exists = |key: &str| redis.ask::<bool>(&format!("EXISTS {key}"));
    assert!(!exists(&index));

    // As a short-lived value before it would have left.
    redis.ask::<()>(&format!("ZADD {index} 1 7"));
    until("its place in the index is gone", async || !exists(&index)).await;
    assert!(exists(&meta) && exists(&value));

    redis.ask::<()>(&format!("SET {value} 2"));
    until("an edit that drops its expiry has it indexed", async || exists(&index)).await;
    assert!(exists(&value) && redis.ask::<i64>(&format!("PTTL {index}")) > 0);

    redis.ask::<()>(&format!("DEL {index}"));
    redis.ask::<()>(&format!("PEXPIRE {value} 1"));
    until("its line is gone", async || !exists(&meta)).await;
}

#[tokio::test]
async fn many_entries_are_invalidated_in_few_scripts() {
    let site = Site::new(Backend::Redis, &["music"], "").await;
    let (node, redis) = (Process::on(&site).await, site.redis());
    let items = (0..2000).map(|id| json!({"key": {"id": id}, "value": 1}));
    node.post("/v1/caches/song/set-many", items.collect()).await.json();

    redis.ask::<()>("CONFIG RESETSTAT");
    let targets = (0..2000).map(|id| json!({"cache": "song", "entry": {"id": id}}));
    node.post("/v1/invalidate", targets.collect()).await.json();
    assert!(redis.keys("*:value:*").is_empty());
    let scripts = redis.figure("cmdstat_evalsha:calls=");
    assert!(scripts < 500, "{scripts}");
}
