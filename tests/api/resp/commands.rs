//! What each command does.

use crate::support::*;

on_every_backend!(
    get_reads_through_set_writes_and_del_only_invalidates,
    lifetimes_are_set_read_and_changed,
    conditions_see_only_live_values,
    a_new_lifetime_does_not_cancel_a_refresh,
    scan_gives_every_live_key_in_a_form_that_reads_back,
    a_lease_is_filled_renewed_failed_and_fenced,
    every_kind_of_invalidation_has_a_command,
);

async fn get_reads_through_set_writes_and_del_only_invalidates(backend: Backend) {
    let world = World::start(backend, "caches.song.write = 'through'").await;
    let mut redis = world.resp().await;
    assert_eq!(redis.ask("get song:007").await, Origin::usual_value("song?id=7"));
    assert!(world.get("song?id=7").await.is_hit());
    assert_eq!(redis.ask("SET song:7 [1]").await, "OK");
    assert_eq!(redis.ask("MSET kv:a:b 1 kv: 2 app-settings 3").await, "OK");
    assert_eq!(world.get("kv?key=a:b").await.text(), "1");
    assert_eq!(
        redis.ask("MGET kv: song:7 kv:none app-settings kv:a:b").await,
        json!(["2", "[1]", null, "3", "1"])
    );
    assert_eq!(redis.ask("EXISTS kv: kv: song:8").await, 2);

    assert_eq!(redis.ask("DEL song:7 song:7 song:8").await, 1);
    assert_eq!((world.has("song?id=7").await, &*world.origin.value("song?id=7")), (false, "[1]"));
    assert_eq!(redis.ask("LARDER.REMOVE song:7").await, 1);
    assert_eq!(redis.ask("GET song:7").await, Value::Null);

    redis.assert_refused("MSET kv:new 1 new-videos:1 not-json", "not JSON").await;
    assert_eq!(redis.ask("UNLINK kv:new kv:").await, 1);
    world.origin.set_status("song?id=9", 500);
    redis.assert_refused("MGET kv:a:b song:9", "the load failed").await;
}

async fn lifetimes_are_set_read_and_changed(backend: Backend) {
    let world = World::start(backend, "caches.new-videos.expire_after_write = '1h'").await;
    let mut redis = world.resp().await;
    redis
        .send(&[
            "SET kv:a 1 EX 100",
            "SETEX kv:b 5 1",
            "SET kv:c 1 px 1500",
            "SET kv:d 1",
            "SET song:7 1",
            "SET new-videos:1 1 EX 9999",
        ])
        .await;
    assert_eq!(redis.replies(6).await, ["OK"; 6]);
    redis
        .send(&[
            "TTL kv:a",
            "TTL kv:b",
            "PTTL kv:c",
            "TTL kv:d",
            "TTL kv:e",
            "TTL song:7",
            "TTL new-videos:1",
        ])
        .await;
    assert_eq!(redis.replies(7).await, [100, 5, 1500, -1, -2, 600, 3600]);

    world.clock.advance(seconds(5));
    redis
        .send(&[
            "EXPIRE kv:b 9",
            "EXPIRE kv:a 200",
            "PEXPIRE kv:d 2000",
            "TTL kv:a",
            "EXPIRE song:7 0",
            "EXISTS song:7",
        ])
        .await;
    assert_eq!(redis.replies(6).await, [0, 1, 1, 200, 1, 0]);
    world.clock.advance(seconds(150));
    assert_eq!(redis.ask("MGET kv:a kv:d").await, json!(["1", null]));
    assert_eq!(world.get("kv?key=a").await.header("age"), Some("155"));
    redis.assert_refused(&format!("EXPIRE kv:a {}", i64::MAX), "invalid expire time").await;
    redis.assert_refused("SET kv:a 1 EX 0", "invalid expire time").await;
    redis.assert_refused("SET kv:a 1 EX 1 PX 1", "syntax error").await;
    assert!(world.origin.loads().is_empty());
}

async fn a_new_lifetime_does_not_cancel_a_refresh(backend: Backend) {
    let world = World::start(backend, "").await;
    let mut redis = world.resp().await;
    redis.ask("SET refreshed-behind:1:1 1").await;
    world.origin.set("refreshed-behind?group=1&id=1", "2");
    world.clock.advance(minutes(2));
    world.origin.hold();
    assert_eq!(redis.ask("GET refreshed-behind:1:1").await, "1");
    let refresh = world.origin.next_held().await;
    assert_eq!(redis.ask("EXPIRE refreshed-behind:1:1 600").await, 1);
    drop(refresh);
    world.until_cached("refreshed-behind?group=1&id=1", "2").await;
}

async fn conditions_see_only_live_values(backend: Backend) {
    let world = World::start(backend, "caches.price.write = 'through'").await;
    let mut redis = world.resp().await;
    redis
        .send(&[
            "SET kv:a 1 XX",
            "SET kv:a 2 NX EX 1",
            "SET kv:a 3 NX",
            "GET kv:a",
            "SET kv:a 4 XX EX 1",
            "SETNX kv:a 5",
        ])
        .await;
    assert_eq!(Value::from(redis.replies(6).await), json!([null, "OK", null, "2", "OK", 0]));
    world.clock.advance(seconds(1));
    assert_eq!(redis.ask("SET kv:a 6 NX").await, "OK");
    for (invalidation, value) in [("ALL kv", 7), ("SOFT ENTRY kv:a", 8)] {
        assert_eq!(redis.ask(&format!("LARDER.INVALIDATE {invalidation}")).await, "OK");
        assert_eq!(redis.ask("EXPIRE kv:a 9").await, 0);
        assert_eq!(redis.ask(&format!("SETNX kv:a {value}")).await, 1);
    }
    assert_eq!(redis.ask(r#"SET song:7 {"stable":false} NX"#).await, Value::Null);
    redis.assert_refused("SET price:mug 1 NX", "cannot test a condition").await;
}

#[tokio::test]
async fn of_many_conditional_writes_on_two_nodes_exactly_one_wins() {
    let world = World::start(Backend::Redis, "").await;
    let mut clients = [world.resp().await, world.resp().await, world.resp_of_a_peer().await];
    for (index, client) in clients.iter_mut().enumerate() {
        client
            .write(String::from_iter(
                (0..100).map(|key| Resp::encode(&format!("SETNX kv:{key} {index}"))),
            ))
            .await;
    }
    let mut winners = vec![Vec::new(); 100];
    for (index, client) in clients.iter_mut().enumerate() {
        let replies = client.replies(100).await;
        winners
            .iter_mut()
            .zip(replies)
            .filter(|(_, reply)| *reply == 1)
            .for_each(|(winners, _)| winners.push(index.to_string()));
    }
    for (key, winners) in winners.into_iter().enumerate() {
        assert_eq!(winners, [world.get(&format!("kv?key={key}")).await.text()]);
    }
}

async fn scan_gives_every_live_key_in_a_form_that_reads_back(backend: Backend) {
    let world = World::start(backend, "").await;
    let mut redis = world.resp().await;
    let many = Vec::from_iter((0..2500).map(|key| format!("kv:{key} x")));
    assert_eq!(redis.ask(&format!("MSET {}", many.join(" "))).await, "OK");
    for key in [
        "artists?sort=name",
        "artists?filter=new",
        "artists",
        "pair?a=x:y&b=z",
        "artist-pages?artist=3&page=0&locale=EN",
    ] {
        world.set(key, "1").await;
    }
    assert_eq!(redis.scan("COUNT 10").await.len(), 2505);
    assert_eq!(redis.scan("MATCH kv:24?[89]").await.len(), 20);
    let others = redis.scan("MATCH [ap]* TYPE string").await;
    assert_eq!(
        others,
        ["artist-pages:3:0:en", "artists", "artists:new", "artists?sort=name", "pair?a=x%3Ay&b=z"]
    );
    assert_eq!(redis.ask(&format!("EXISTS {}", others.join(" "))).await, 5);
}

async fn a_lease_is_filled_renewed_failed_and_fenced(backend: Backend) {
    let world = World::start(backend, "").await;
    let (mut loader, mut waiter) = (world.resp().await, world.resp().await);
    let lease_of = |reply: Value| reply[1].as_str().unwrap().to_owned();
    let lease = lease_of(loader.ask("LARDER.LEASE kv:a").await);
    waiter.send(&["LARDER.LEASE kv:a"]).await;
    world.until_figure("kv", "/backlog/waiters", 1).await;
    assert_eq!(loader.ask(&format!("LARDER.RENEW kv:a {lease}")).await, 1);
    assert_eq!(loader.ask(&format!("LARDER.FILL kv:a {lease} loaded")).await, "stored");
    assert_eq!(waiter.reply().await, json!(["loaded", null]));

    loader.send(&["LARDER.LEASE kv:twice", "LARDER.LEASE kv:twice"]).await;
    let lease = lease_of(loader.reply().await);
    loader.send(&[&format!("LARDER.FILL kv:twice {lease} once")]).await;
    assert_eq!(loader.replies(2).await, [json!(["once", null]), json!("stored")]);

    let lease = lease_of(loader.ask("LARDER.LEASE kv:b").await);
    waiter.ask("DEL kv:b").await;
    assert_ne!(loader.ask(&format!("LARDER.FILL kv:b {lease} old")).await, "stored");
    assert_eq!(loader.ask("GET kv:b").await, Value::Null);

    let lease = lease_of(loader.ask("LARDER.LEASE rate:1").await);
    assert_eq!(loader.ask(&format!("LARDER.FAIL rate:1 {lease}")).await, r#"{"timed_out":false}"#);
    loader.assert_refused("LARDER.FILL kv:a nonsense 1", "not a lease").await;
}

async fn every_kind_of_invalidation_has_a_command(backend: Backend) {
    let world = World::start(backend, "").await;
    let mut redis = world.resp().await;
    for (targets, left) in [
        ("ENTRY plain:1:1", vec!["plain:1:2", "plain:2:1"]),
        ("PARTITION plain:1", vec!["plain:2:1"]),
        ("partition plain?group=1 matching id 2", vec!["plain:1:1", "plain:2:1"]),
        ("TAG red ENTRY plain:1:2", vec!["plain:1:1"]),
        ("ALL plain SOFT", vec![]),
    ] {
        redis.ask(r#"MSET plain:1:1 1 plain:1:2 1 plain:2:1 {"tags":["red"]}"#).await;
        assert_eq!(redis.ask(&format!("LARDER.INVALIDATE {targets}")).await, "OK");
        assert_eq!(redis.scan("MATCH *").await, left, "{targets}");
    }
    redis.assert_refused("LARDER.INVALIDATE SOME plain", "PARTITION key").await;
}

#[tokio::test]
async fn lists_and_indexes_are_read_through_a_table() {
    let folder = tempfile::tempdir().unwrap();
    let node = Process::start(&mut Process::demo(folder.path())).await;
    let mut redis = Resp::connect(node.resp_address()).await;
    let first = redis.ask("GET users:1").await;
    assert_eq!(redis.ask("GET users?email=a@example.org").await, first);
    assert_eq!(
        redis.ask("LARDER.LIST users").await.as_array().unwrap()[..2],
        [json!("users:1"), first.clone()]
    );
    redis.ask("HELLO 3").await;
    assert_eq!(redis.ask("LARDER.LIST users").await["users:1"], first);
}

#[tokio::test]
async fn what_clients_send_on_connecting_is_answered_and_the_rest_is_explained() {
    let world = World::with_modules(&["kv", "music"], "").await;
    let mut redis = world.resp().await;
    redis
        .send(&[
            "CLIENT SETINFO LIB-NAME x",
            "CLIENT SETNAME me",
            "CLIENT GETNAME",
            "SELECT 0",
            "PING",
            "PING hi",
            "AUTH anything",
        ])
        .await;
    assert_eq!(redis.replies(7).await, ["OK", "OK", "me", "OK", "PONG", "hi", "OK"]);
    assert_contains(redis.ask("INFO").await.as_str().unwrap(), "loading:0\r\n");
    assert_eq!(redis.ask("COMMAND").await[0].as_array().unwrap()[..2], [json!("get"), json!(2)]);
    redis.send(&["GET kv:none"]).await;
    assert_eq!(redis.line().await, "$-1");
    assert_eq!(redis.ask("HELLO 3 SETNAME other").await["proto"], 3);
    redis.send(&["GET kv:none"]).await;
    assert_eq!(redis.line().await, "_");
    for (command, why) in [
        ("HELLO 4", "NOPROTO"),
        ("SELECT 1", "only 0"),
        ("HSET a b c", "ERR unknown command 'HSET'; Larder supports GET, SET"),
        ("GET", "wrong number of arguments for 'get'"),
        ("GET greeting", "a key is CACHE:PARTS"),
        ("GET song:x\r\n+OK", "must be an integer"),
        ("GET artist-pages:3", "`page` (integer) is missing"),
        ("GET app-settings:1", "is not a key part"),
    ] {
        redis.assert_refused(command, why).await;
    }
    redis.send(&["QUIT", "PING"]).await;
    assert_eq!((redis.reply().await, redis.line().await), (json!("OK"), String::new()));
}
