//! What requests and upkeep cost Redis, counted in its commands.

use super::*;

#[tokio::test]
async fn concurrent_reads_share_transactions_and_run_no_script() {
    let world = World::start(Backend::Redis, "").await;
    let (redis, mut port) = (world.site.redis(), world.resp().await);
    assert!(set_all(&mut port, "", 500, "1").await.is_empty());
    let others = [
        ("new-videos?page=1", "1"),
        ("follow?artist=1&account=1", "false"),
        ("price?sku=a", r#"{"tags":["kept"]}"#),
    ];
    for (key, value) in others {
        world.set(key, value).await;
    }
    world.set("price?sku=b", r#"{"tags":["t0"]}"#).await;
    world.post("/v1/invalidate", tags(0..1)).await.json();

    let (larder, peer) = world.peer_with_library().await;
    let mut port = resp_to(&larder).await;
    redis.ask::<()>("CONFIG RESETSTAT");
    port.write(String::from_iter((0..500).map(|key| Resp::encode(&format!("GET kv:{key}"))))).await;
    assert_eq!(port.replies(500).await, vec!["1"; 500]);
    for (key, value) in others {
        assert_eq!(peer.peek(key).await.as_deref(), Some(value));
    }
    assert!(!peer.has("price?sku=b").await);
    // A busy machine makes smaller batches, and gives upkeep's scripts more time.
    assert!((1..400).contains(&redis.figure("cmdstat_exec:calls=")));
    assert!(redis.figure("cmdstat_evalsha:calls=") < 400);
}

#[tokio::test]
async fn a_pipelines_writes_share_scripts_and_keep_each_keys_order() {
    let (site, _node, mut port) = node_with_port(&["kv"]).await;
    let redis = site.redis();
    redis.ask::<()>("CONFIG RESETSTAT");
    assert!(set_all(&mut port, "", 2000, "1").await.is_empty());
    assert!(redis.figure("cmdstat_evalsha:calls=") < 1000);

    let commands = (0..300).map(|step| match step % 5 {
        3 => format!("DEL kv:{}", step % 7),
        4 => format!("MSET kv:{} {step} kv:{} {step}", step % 7, step % 3),
        _ => format!("SET kv:{} {step} EX 100", step % 7),
    });
    let mut expected = vec![json!("1"); 7];
    for command in commands {
        let words = Vec::from_iter(command.split(' '));
        for (key, at) in
            words.iter().zip(1..).filter_map(|(word, next)| Some((word.strip_prefix("kv:")?, next)))
        {
            expected[key.parse::<usize>().unwrap()] =
                words.get(at).map_or(Value::Null, |value| json!(value));
        }
        port.send(&[&command]).await;
    }
    port.replies(300).await;
    let peer = Process::on(&site).await;
    for mut port in [port, Resp::connect(peer.resp_address()).await] {
        assert_eq!(port.ask("MGET kv:0 kv:1 kv:2 kv:3 kv:4 kv:5 kv:6").await, json!(expected));
    }
}

#[tokio::test]
async fn a_pipelines_write_to_a_dependent_comes_after_that_to_its_source() {
    let world = World::start(Backend::Redis, "").await;
    let mut port = world.resp().await;
    port.send(&[
        "SET plain:1:1 1",
        "SET source 1",
        "SET plain:1:2 1",
        "EXISTS plain:1:1",
        "EXISTS plain:1:2",
    ])
    .await;
    assert_eq!(Value::from(port.replies(5).await), json!(["OK", "OK", "OK", 0, 1]));
}

#[tokio::test]
async fn the_largest_batch_of_tags_does_not_time_out() {
    let pair = Pair::start("redis.timeout = '1s'").await;
    pair.share("price?sku=a", r#"{"tags":["t9999"]}"#).await;
    pair.share("price?sku=b", r#"{"tags":["kept"]}"#).await;
    let invalidated = pair.a.post("/v1/invalidate", tags(0..10_000)).await;
    assert!(
        !pair.b.after(&invalidated).has("price?sku=a").await && pair.b.has("price?sku=b").await
    );
    assert!(!pair.a.log().contains("broke"));
}

#[tokio::test]
async fn a_sweep_costs_as_much_for_each_table_however_many_there_are() {
    let mut costs = Vec::new();
    for tables in [100, 400] {
        let site = Site::new(Backend::Redis, &["kv"], "redis.shards = 1").await;
        let (redis, node) = (site.redis(), Process::on(&site).await);
        let state = redis.key("*:state:*");
        drop(node);
        // Tables that other services have left, each with a line whose value is gone.
        let names = Vec::from_iter((0..tables).map(|table| format!("service.s{table}:kv:0")));
        for name in &names {
            redis.ask::<()>(&format!("HSET {state} plan:{name} exact"));
            redis.ask_with::<()>(&[
                "HSET",
                &format!("{}:{name}", state.replace("state", "meta")),
                "a",
                "9999999999999999 live value 1 1 2 2 all",
            ]);
        }
        redis.ask_with::<()>(&[
            "HSET",
            &state,
            "tables",
            &names.join(" "),
            "tidier",
            "",
            "sweep-whole",
            "0",
        ]);
        redis.ask::<()>("CONFIG RESETSTAT");
        let _node = Process::on(&site).await;
        until("they are swept", async || {
            redis.ask::<String>(&format!("HGET {state} tables")).is_empty()
        })
        .await;
        costs.push(
            ["hget", "zrangebyscore", "hscan"]
                .map(|name| redis.figure(&format!("cmdstat_{name}:calls=")))
                .iter()
                .sum::<u64>(),
        );
    }
    assert!(costs[1] < 5 * costs[0], "{costs:?}");
}

#[tokio::test]
async fn an_idle_cache_that_writes_behind_looks_at_all_its_shards_in_one_script() {
    let behind = "caches.song = { write = 'behind', flush_interval = '20ms' }";
    let world = World::on(Site::new(Backend::Redis, &["music"], behind).await).await;
    let redis = world.site.redis();
    redis.ask::<()>("CONFIG RESETSTAT");
    until("it has looked often", async || redis.figure("cmdstat_hlen:calls=") > 16 * 100).await;
    assert!(redis.figure("cmdstat_evalsha:calls=") < redis.figure("cmdstat_hlen:calls=") / 2);
}
