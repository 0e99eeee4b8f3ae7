//! Larder is a guest in a shared Redis: it asks for few rights, and loads it only for a reason.

use super::*;

/// The rights that the manual gives a user.
fn rights_in_the_manual() -> String {
    let manual = std::fs::read_to_string(repository().join("docs/redis.md")).unwrap();
    let start = manual.find("~larder:*").unwrap();
    manual[start..].split(['`', '\n']).next().unwrap().to_owned()
}

#[tokio::test]
async fn the_manuals_user_can_do_all_that_larder_does_and_no_harm() {
    let site = Site::new(
        Backend::Redis,
        &["music", "shop", "kv"],
        "redis = { history = '200ms', check_interval = '50ms' }",
    )
    .await;
    let redis = site.redis();
    redis.ask::<()>(&format!("ACL SETUSER app on >secret {}", rights_in_the_manual()));
    let url = format!("redis://app:secret@127.0.0.1:{}", redis.servers[0].port);
    let start = async || {
        Process::start(Process::command(site.folder()).args(["--redis", &format!("{url}/1")])).await
    };
    let (a, b) = (start().await, start().await);
    for (key, value) in [
        ("kv?key=a", "1"),
        ("new-videos?page=1", "1"),
        ("follow?artist=1&account=1", "true"),
        ("price?sku=a", r#"{"tags":["t0"]}"#),
    ] {
        a.get(key).await;
        a.set(key, value).await;
        b.until_in_memory(key, value).await;
    }
    a.with("larder-transaction", "t").put("song?id=7", "2").await;
    assert_eq!(a.send("POST", "/v1/transactions/t/commit", "").await.status, 204);
    a.post("/v1/invalidate", tags(0..1)).await.json();
    b.look_at("/v1/caches/kv/keys").await;
    until("Larder has seen the evictions", async || {
        // Again and again, as its first look only learns the count.
        redis.ask::<()>("CONFIG SET maxmemory 0");
        redis.ask::<()>("SET other 1 EX 100");
        redis.ask::<()>("CONFIG SET maxmemory 1 maxmemory-policy volatile-lru");
        redis.figure("cmdstat_dbsize:calls=") > 0
    })
    .await;
    assert_eq!(redis.ask::<Vec<redis::Value>>("ACL LOG"), []);

    for harm in [
        "FLUSHALL",
        "FLUSHDB",
        "SWAPDB 0 1",
        "CLIENT KILL TYPE pubsub",
        "CLIENT PAUSE 1",
        "SCRIPT FLUSH",
        "SCRIPT KILL",
        "FUNCTION FLUSH",
        "KEYS *",
        "SCAN 0",
        "DEL other",
        "CONFIG SET maxmemory 0",
        "PUBLISH other 1",
    ] {
        let mut connection = redis::Client::open(&*url).unwrap().get_connection().unwrap();
        let refusal = redis::Cmd::new()
            .arg(Vec::from_iter(harm.split(' ')))
            .exec(&mut connection)
            .unwrap_err();
        assert_eq!(refusal.code(), Some("NOPERM"), "{harm}");
    }
}

#[tokio::test]
async fn another_programs_flush_of_its_own_database_leaves_memory_warm() {
    let pair = Pair::start("").await;
    pair.share("kv?key=a", "1").await;
    let mut other =
        redis::Client::open(format!("redis://127.0.0.1:{}/3", pair.site.redis().servers[0].port))
            .unwrap();
    for command in ["SET a 1", "FLUSHDB", "SCRIPT FLUSH", "SWAPDB 3 4"] {
        redis::Cmd::new().arg(Vec::from_iter(command.split(' '))).exec(&mut other).unwrap();
    }
    let written = pair.a.put("kv?key=b", "1").await;
    assert_eq!(pair.b.after(&written).get("kv?key=a").await.cache_status(), MEMORY);
}

#[tokio::test]
async fn a_node_downloads_no_value_to_check_it_and_checks_only_partitions_that_were_touched() {
    let site = Site::new(Backend::Redis, &["music"], "redis.check_interval = '50ms'").await;
    let (node, redis) = (Process::on(&site).await, site.redis());
    let value = json!("x".repeat(100_000)).to_string();
    for artist in 0..50 {
        node.set(&format!("artist-pages?artist={artist}&page=1&locale=en"), &value).await;
    }
    let looks = || redis.figure("cmdstat_hget:calls=");
    until("the node is at rest", async || {
        let before = looks();
        tokio::time::sleep(millis(300)).await;
        looks() == before
    })
    .await;
    assert!(redis.figure("total_net_output_bytes:") < 2_000_000);
    redis.ask::<()>(&format!("HSET {} 1:en 2", redis.key("*:hash:*:7")));
    node.until_cached("artist-pages?artist=7&page=1&locale=en", "2").await;
    assert_eq!(node.figure("artist-pages", "/memory/entries").await, 50);
}

#[tokio::test]
async fn redis_does_not_queue_without_bound_for_a_frozen_node() {
    let site = Site::new(Backend::Redis, &["kv"], "").await;
    let (node, redis) = (Process::on(&site).await, site.redis());
    node.set("kv?key=a", "1").await;
    // The default is 32 MB, which would only take longer.
    redis.ask_with::<()>(&["CONFIG", "SET", "client-output-buffer-limit", "pubsub 1mb 0 0"]);
    node.signal("STOP");
    let name = format!("larder:v1:value:{{0}}:{}", "x".repeat(200_000));
    until("Redis has dropped the connection", async || {
        redis.ask::<()>(&format!("SET {name} 1"));
        redis.figure("tracking_clients:") == 0
    })
    .await;
    node.signal("CONT");
    until("the node tracks again", async || redis.figure("tracking_clients:") == 1).await;
    node.until_in_memory("kv?key=a", "1").await;
}
