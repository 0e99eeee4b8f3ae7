//! Counters, deletes and transactions, under clients that race on one node or two.

use futures_util::future::join_all;

use super::*;

on_every_backend!(
    of_two_clients_that_delete_a_key_one_gets_it,
    every_count_is_given_once_and_the_lifetime_is_kept,
    no_reader_sees_half_a_transaction,
    a_watched_update_is_never_lost,
    a_transaction_clears_dependents_and_reads_through,
);
core_on_clusters!(
    of_two_clients_that_delete_a_key_one_gets_it,
    every_count_is_given_once_and_the_lifetime_is_kept,
    a_watched_update_is_never_lost
);

/// Every other one is of another node, if there can be one.
async fn clients<const N: usize>(world: &World) -> [Resp; N] {
    let (peer, mut all) = (world.peer_with_library().await.0, Vec::new());
    for index in 0..N {
        let is_local = index % 2 == 0 || world.site.backend == Backend::Memory;
        all.push(resp_to(if is_local { &world.larder } else { &peer }).await);
    }
    all.try_into().ok().unwrap()
}

async fn of_two_clients_that_delete_a_key_one_gets_it(backend: Backend) {
    let world = application(backend, "").await;
    let [mut one, mut other] = clients(&world).await;
    for command in ["DEL token token", "GETDEL token"].repeat(50) {
        one.ask("SET token 1").await;
        other.ask("GET token").await;
        let replies = <[_; 2]>::from(tokio::join!(one.ask(command), other.ask(command)));
        let winners = replies.iter().filter(|&reply| reply == 1 || reply == "1");
        assert_eq!(winners.count(), 1, "{replies:?}");
    }
}

async fn every_count_is_given_once_and_the_lifetime_is_kept(backend: Backend) {
    let world = application(backend, "").await;
    let mut clients = clients::<4>(&world).await;
    clients[0].ask("SET hits 0 EX 100").await;
    world.clock.advance(seconds(30));
    let counting = clients.iter_mut().map(async |client| {
        client.send(&["INCR hits"; 250]).await;
        client.replies(250).await
    });
    let mut counts = Vec::from_iter(join_all(counting).await.concat().iter().map(Value::as_i64));
    counts.sort();
    assert_eq!(counts, Vec::from_iter((1..=1000).map(Some)));
    assert_eq!(clients[1].ask("TTL hits").await, 70);
}

async fn no_reader_sees_half_a_transaction(backend: Backend) {
    let world = application(backend, "").await;
    let [mut writer, mut reader] = clients(&world).await;
    let other = ":1:template.cache.a.b";
    let write = async {
        for _ in 0..150 {
            let counts = writer.transact(&["INCR a", &format!("INCR {other}")]).await;
            assert_eq!(counts[0], counts[1]);
        }
    };
    let read = async {
        for _ in 0..150 {
            let counts = match backend {
                Backend::Memory => reader.ask(&format!("MGET a {other}")).await,
                _ => reader.transact(&["GET a", &format!("GET {other}")]).await,
            };
            assert_eq!(counts[0], counts[1]);
        }
    };
    tokio::join!(write, read);
    until("both nodes have it", async || {
        reader.ask(&format!("MGET a {other}")).await == json!(["150", "150"])
    })
    .await;
}

async fn a_watched_update_is_never_lost(backend: Backend) {
    let world = application(backend, "").await;
    let mut clients = clients::<4>(&world).await;
    let appending = clients.iter_mut().map(async |client| {
        let mut made = 0;
        while made < 15 {
            client.send(&["WATCH log", "GET log"]).await;
            let old = client.replies(2).await.remove(1);
            let reply =
                client.transact(&[&format!("SET log {}x", old.as_str().unwrap_or_default())]).await;
            made += usize::from(reply == json!(["OK"]));
        }
    });
    join_all(appending).await;
    assert_eq!(clients[1].ask("STRLEN log").await, 60);
}

async fn a_transaction_clears_dependents_and_reads_through(backend: Backend) {
    let world = World::on(Site::new(backend, &["kv", "accounts", "music"], DEFAULT).await).await;
    let mut redis = world.resp().await;
    redis.ask("SET user-count:admin 1").await;
    let replies = redis.transact(&["SET users:1 {}", "GET song:7", "PING"]).await;
    assert_contains(&replies[1].to_string(), "song?id=7");
    assert_eq!(redis.ask("EXISTS user-count:admin users:1").await, 1);
    assert_contains(&redis.transact(&["SET a 1", "SET users:2 {"]).await.to_string(), "JSON");
    assert_eq!(redis.ask("EXISTS a").await, 0);
}

#[tokio::test]
async fn a_transaction_is_whole_or_nothing_however_its_bytes_are_split() {
    let world = application(Backend::Memory, "limits.max_batch_keys = 3").await;
    let mut redis = world.resp().await;
    for (third, count) in
        [("NOSUCH", 0), ("KEYS *", 0), ("MSET b 1 c 1", 0), ("GET song:x", 0), ("PING", 2)]
    {
        let bytes = ["MULTI", "INCR a", third, "INCR a", "EXEC"].map(Resp::encode).concat();
        for split in (1..bytes.len()).step_by(3) {
            redis.write(&bytes[..split]).await;
            tokio::time::sleep(millis(1)).await;
            redis.write(&bytes[split..]).await;
            redis.replies(5).await;
            assert_eq!(
                redis.ask("GETDEL a").await.as_str().unwrap_or("0"),
                count.to_string(),
                "{third}"
            );
        }
    }
}

#[tokio::test]
async fn where_a_transaction_cannot_be_atomic_it_runs_in_order_and_cannot_watch() {
    let world = application(Backend::Cluster, "caches.song.write = 'through'").await;
    let mut redis = world.resp().await;
    let replies =
        redis.transact(&["MSET a 1 b 1 c 1 d 1", "INCR a", "EXPIRE b 9", "MGET a b"]).await;
    assert_eq!(replies, json!(["OK", 2, 1, ["2", "1"]]));
    assert_eq!(redis.transact(&["SET song:7 1", "GET song:7"]).await[0], "OK");
    for (command, why) in [
        ("WATCH a b c d", "CROSSSLOT"),
        ("MSETNX a 1 b 1 c 1 d 1", "CROSSSLOT"),
        ("WATCH song:7", "writes to its origin"),
        ("INCR song:7", "writes to its origin"),
    ] {
        redis.assert_refused(command, why).await;
    }
    for command in ["MSET a 5 b 5 c 5 d 5", "SET song:7 2"] {
        redis.ask("WATCH a").await;
        assert_contains(&redis.transact(&["DEL a", command]).await.to_string(), "EXECABORT");
        assert_eq!(redis.ask("GET a").await, "2");
    }
    let [ann, bob] = ["ann", "bob"].map(|user| format!(":1:template.cache.top.{user}"));
    assert_eq!(redis.ask(&format!("WATCH {ann} {bob}")).await, "OK");
    assert_eq!(
        redis.transact(&[&format!("INCR {ann}"), &format!("DECR {bob}")]).await,
        json!([1, -1])
    );
}

#[tokio::test]
async fn a_reload_or_a_failed_watch_aborts_a_transaction_and_a_failed_add_removes_nothing() {
    let mut world = application(Backend::Redis, "").await;
    let mut redis = world.resp().await;
    redis.send(&["SET lock 1", "WATCH lock"]).await;
    redis.replies(2).await;
    world.reconfigure(&format!("{DEFAULT}caches.song.max_entries = 9")).await;
    assert_eq!(redis.transact(&["DEL lock"]).await, Value::Null);

    world.site.redis().ask::<()>("SAVE");
    world.site.redis_mut().servers[0].kill();
    world.until_redis_is("degraded").await;
    redis.assert_refused("SET lock 2 NX", "TRYAGAIN").await;
    redis.assert_refused("WATCH lock", "TRYAGAIN").await;
    world.site.redis_mut().servers[0].restart().await;
    world.until_redis_is("ok").await;
    assert_eq!(redis.transact(&["DEL lock"]).await, Value::Null);
    assert_eq!(redis.ask("GETDEL lock").await, "1");
}
