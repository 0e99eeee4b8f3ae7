//! Pipelines, bad frames, and clients that do not read.

use tokio::io::AsyncWriteExt;

use crate::support::*;

#[tokio::test]
async fn misses_in_a_pipeline_load_together_and_are_answered_in_order() {
    let world = World::with_modules(&["music", "kv"], "").await;
    let mut redis = world.resp().await;
    world.set("kv?key=hit", "at once").await;
    world.origin.hold();
    redis.send(&["PING", "GET song:1", "GET kv:hit", "GET song:2"]).await;
    assert_eq!(redis.reply().await, "PONG");
    let first = world.origin.next_held().await;
    redis.send(&["GET song:3"]).await;
    world.origin.until_holding(2).await;
    world.origin.flow();
    drop(first);
    let song = |id| Origin::usual_value(&format!("song?id={id}"));
    assert_eq!(redis.replies(4).await, [song(1), "at once".to_owned(), song(2), song(3)]);
}

#[tokio::test]
async fn a_write_in_a_pipeline_comes_after_what_was_before_it_and_before_the_rest() {
    let world = World::start(Backend::Redis, "").await;
    let mut redis = world.resp().await;
    redis.send(&["GET song:1", "SET song:1 2", "GET song:1", "DEL song:1", "EXISTS song:1"]).await;
    assert_eq!(
        Value::from(redis.replies(5).await),
        json!([Origin::usual_value("song?id=1"), "OK", "2", 1, 0])
    );
}

#[tokio::test]
async fn a_client_that_has_finished_sending_still_gets_its_replies() {
    let world = World::with_modules(&["music"], "").await;
    let mut redis = world.resp().await;
    redis.write("\r\nping\nGET   song:1\r\n").await;
    redis.0.shutdown().await.unwrap();
    assert_eq!(redis.replies(2).await, ["PONG".to_owned(), Origin::usual_value("song?id=1")]);
}

#[tokio::test]
async fn a_bad_frame_is_refused_before_its_bytes_arrive() {
    let world = World::with_modules(&["kv"], "").await;
    for (frame, why) in [
        ("*3\r\n$3\r\nSET\r\n$4\r\nkv:a\r\n$8388609\r\n", "limits.max_value_size"),
        ("*1\r\n$99999999999999999999999\r\n", "limits.max_value_size"),
        ("*2000000000\r\n", "limits.max_batch_keys"),
        ("*1\r\n$-1\r\n", "not negative"),
        ("*1\r\n*1\r\n", "array of bulk strings"),
        ("*1\r\n$2\r\nPING\r\n", "longer than its length"),
        (&format!("*{}", "0".repeat(99)), "must be a number"),
        (&"x".repeat(9000), "inline command"),
    ] {
        let mut redis = world.resp().await;
        redis.write(format!("PING\r\n{frame}")).await;
        assert_eq!(redis.reply().await, "PONG");
        assert_contains(&redis.line().await, why);
        assert_eq!(redis.line().await, "");
    }
}

#[tokio::test]
async fn a_client_that_stops_reading_cannot_grow_memory_and_a_long_pipeline_does_not_jam() {
    let site = Site::new(Backend::Memory, &["kv"], "resp_listen = 0").await;
    let node = Process::on(&site).await;
    node.set("kv?key=large", "x".repeat(1 << 20)).await;
    node.set("kv?key=small", "x".repeat(100)).await;
    let before = node.resident_kib();
    let mut deaf = Resp::connect(node.resp_address()).await;
    deaf.write(Resp::encode("GET kv:large").repeat(100_000)).await;

    // All of it is sent before any reply is read, as redis-py does.
    let mut patient = Resp::connect(node.resp_address()).await;
    patient.write(Resp::encode("GET kv:small").repeat(250_000)).await;
    for _ in 0..500_000 {
        assert_ne!(patient.line().await, "");
    }
    assert!(node.resident_kib() < before + (64 << 10));
    assert!(node.figure("kv", "/counters/memory_hits").await < 250_100);
}
