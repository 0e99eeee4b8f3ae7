//! Single-flight, and the limits on loads.

use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;

on_every_backend!(
    fifty_readers_of_a_cold_key_share_one_load,
    without_single_flight_each_reader_loads,
    a_load_outlives_the_reader_that_began_it,
    an_origins_failure_is_shared_and_not_remembered,
    loads_keep_to_their_limit,
    foreground_loads_go_first_and_background_ones_get_their_turn,
    waiters_and_queued_loads_past_their_limits_are_refused,
);
core_on_clusters!(fifty_readers_of_a_cold_key_share_one_load);

async fn fifty_readers_of_a_cold_key_share_one_load(backend: Backend) {
    let world = World::start(backend, "").await;
    world.origin.hold();
    let readers: Vec<_> = (0..50).map(|_| world.start_get("song?id=7")).collect();
    world.until_figure("song", "/backlog/waiters", 49).await;
    world.origin.flow();
    let replies: Vec<_> = join_all(readers).await.into_iter().map(Result::unwrap).collect();
    assert!(replies.iter().all(|reply| reply.text() == Origin::usual_value("song?id=7")));
    assert_eq!(
        replies.iter().filter(|reply| reply.cache_status().ends_with("collapsed")).count(),
        49
    );
    assert_eq!(world.origin.loads().len(), 1);
}

async fn without_single_flight_each_reader_loads(backend: Backend) {
    let world = World::start(backend, "caches.song.single_flight = 'none'").await;
    world.origin.hold();
    let readers: Vec<_> = (0..50).map(|_| world.start_get("song?id=7")).collect();
    world.origin.until_holding(50).await;
    world.origin.flow();
    assert!(join_all(readers).await.into_iter().all(|reply| reply.unwrap().status == 200));
    assert_eq!(world.origin.loads().len(), 50);
}

async fn a_load_outlives_the_reader_that_began_it(backend: Backend) {
    let world = World::start(backend, "").await;
    world.origin.hold();
    let mut first = TcpStream::connect(world.address).await.unwrap();
    first
        .write_all(b"GET /v1/caches/song/entry?id=7 HTTP/1.1\r\nHost: larder\r\n\r\n")
        .await
        .unwrap();
    let held = world.origin.next_held().await;
    world.origin.flow();
    let second = world.start_get("song?id=7");
    world.until_figure("song", "/backlog/waiters", 1).await;
    drop(first);
    world.look_at("/healthz").await;
    drop(held);
    assert_eq!(second.await.unwrap().text(), Origin::usual_value("song?id=7"));
    assert_eq!(world.origin.loads().len(), 1);
}

async fn an_origins_failure_is_shared_and_not_remembered(backend: Backend) {
    let world = World::start(backend, "").await;
    world.origin.set_status("song?id=7", 500);
    world.origin.hold();
    let readers: Vec<_> = (0..5).map(|_| world.start_get("song?id=7")).collect();
    world.until_figure("song", "/backlog/waiters", 4).await;
    world.origin.flow();
    join_all(readers).await.into_iter().for_each(|reply| reply.unwrap().assert_problem(502, "500"));
    world.origin.set("song?id=7", "1");
    assert_eq!(world.get("song?id=7").await.text(), "1");
    assert_eq!(world.origin.loads().len(), 2);
}

async fn loads_keep_to_their_limit(backend: Backend) {
    let world = World::start(backend, "caches.song.max_concurrent_loads = 2").await;
    world.origin.hold();
    let readers: Vec<_> = (0..8).map(|id| world.start_get(&format!("song?id={id}"))).collect();
    for released in 0..6 {
        world.until_figure("song", "/backlog/queued_loads", 6 - released).await;
        world.origin.until_holding(2).await;
        assert_eq!(world.origin.loads().len() as u64, 2 + released);
        drop(world.origin.next_held().await);
    }
    world.origin.flow();
    assert!(join_all(readers).await.into_iter().all(|reply| reply.unwrap().status == 200));
}

async fn foreground_loads_go_first_and_background_ones_get_their_turn(backend: Backend) {
    let world = World::start(backend, "caches.price.max_concurrent_loads = 1").await;
    world.set("price?sku=behind", r#"{"max_age_ms":1}"#).await;
    world.clock.advance(seconds(1));
    let (_, running) = world.origin.hold_one(|| world.start_get("price?sku=running")).await;
    world.get("price?sku=behind").await;
    world.until_figure("price", "/backlog/queued_loads", 1).await;
    let readers: Vec<_> = (0..8).map(|sku| world.start_get(&format!("price?sku={sku}"))).collect();
    world.until_figure("price", "/backlog/queued_loads", 9).await;
    drop(running);
    join_all(readers).await;
    let turn = world.origin.loads()[1..].iter().position(|key| key == "price?sku=behind");
    assert!(matches!(turn, Some(1..8)), "{:?}", world.origin.loads());
}

async fn waiters_and_queued_loads_past_their_limits_are_refused(backend: Backend) {
    let config =
        "limits = { max_waiters = 1, max_queued_loads = 1 }\ncaches.song.max_concurrent_loads = 1";
    let world = World::start(backend, config).await;
    let (leader, held) = world.origin.hold_one(|| world.start_get("song?id=1")).await;
    let admitted = [leader, world.start_get("song?id=1"), world.start_get("song?id=2")];
    world.until_figure("song", "/backlog/waiters", 1).await;
    world.until_figure("song", "/backlog/queued_loads", 1).await;
    for (key, limit) in [("song?id=1", "max_waiters"), ("song?id=3", "max_queued_loads")] {
        let refusal = world.get(key).await;
        refusal.assert_problem(503, limit);
        assert_eq!(refusal.header("retry-after"), Some("1"));
    }
    drop(held);
    assert!(join_all(admitted).await.into_iter().all(|reply| reply.unwrap().status == 200));
    assert_eq!(world.get("song?id=3").await.status, 200);
}
