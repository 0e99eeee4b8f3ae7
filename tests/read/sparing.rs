//! Sparing an origin: renewing, backing off, limits on loads, and what its statuses and bodies mean.

use std::io::Write;

use futures_util::future::join_all;

use crate::support::*;

on_every_backend!(
    an_expired_entry_is_renewed_by_a_conditional_request,
    a_failing_origin_is_asked_a_few_times,
    a_stand_in_answers_after_the_soft_timeout_and_the_load_goes_on,
    a_writer_chooses_a_lifetime,
);

const SONG: &str = "song?id=7";
const STANDS_IN: &str =
    "[caches.song]\nexpire_after_write = '1m'\nstale_on_failure = '1h'\nstale_on_timeout = '1h'\n";

async fn with_stand_in(backend: Backend, more: &str) -> World {
    let world = World::start(backend, &format!("{STANDS_IN}{more}")).await;
    world.set(SONG, "1").await;
    world.clock.advance(minutes(2));
    world
}

async fn an_expired_entry_is_renewed_by_a_conditional_request(backend: Backend) {
    let world =
        World::start(backend, "[caches.song]\nexpire_after_write = '1m'\nrevalidate_for = '1h'")
            .await;
    world.origin.set_headers(SONG, &[("etag", "\"v1\"")]);
    let first = world.get(SONG).await.json();
    world.origin.set(SONG, "2");
    world.clock.advance(minutes(2));
    let other = if backend == Backend::Memory { (*world).clone() } else { world.peer().await };
    assert_eq!(other.get(SONG).await.json(), first);
    assert_eq!(world.origin.header("if-none-match").unwrap(), "\"v1\"");
    assert!(other.get(SONG).await.is_hit());
    other.invalidate(json!({"cache": "song", "entry": {"id": 7}})).await;
    assert_eq!(other.get(SONG).await.text(), "2");
}

async fn a_failing_origin_is_asked_a_few_times(backend: Backend) {
    let world = with_stand_in(backend, "").await;
    world.origin.set_status(SONG, 500);
    for _ in 0..200 {
        assert_eq!(world.get(SONG).await.text(), "1");
    }
    assert!(world.origin.loads().len() < 12, "{:?}", world.origin.loads());
    world.origin.set(SONG, "2");
    world.clock.advance(seconds(11));
    assert_eq!(world.get(SONG).await.text(), "2");
}

#[tokio::test]
async fn retry_after_is_respected() {
    let world = with_stand_in(Backend::Memory, "").await;
    world.origin.set_status(SONG, 429);
    world.origin.set_headers(SONG, &[("retry-after", "120")]);
    for (wait, loads) in [(0, 1), (60, 1), (59, 1), (30, 2)] {
        world.clock.advance(seconds(wait));
        assert_eq!((world.get(SONG).await.text(), world.origin.loads().len()), ("1", loads));
    }
}

#[tokio::test]
async fn only_the_first_read_waits_for_an_origin_that_hangs() {
    let world = with_stand_in(Backend::Memory, "load_timeout = '300ms'").await;
    world.origin.hold();
    for _ in 0..200 {
        assert_eq!(world.get(SONG).await.text(), "1");
    }
    assert!(world.origin.loads().len() < 12, "{:?}", world.origin.loads());
}

async fn a_stand_in_answers_after_the_soft_timeout_and_the_load_goes_on(backend: Backend) {
    let world = with_stand_in(backend, "soft_timeout = '20ms'").await;
    world.origin.set(SONG, "2");
    let (read, held) = world.origin.hold_one(|| world.start_get(SONG)).await;
    assert_contains(read.await.unwrap().cache_status(), "stand-in");
    drop(held);
    world.until_cached(SONG, "2").await;
    assert_eq!(world.origin.loads().len(), 1);
}

async fn a_writer_chooses_a_lifetime(backend: Backend) {
    let world = World::start(backend, "").await;
    world.with("larder-lifetime", "60s").set("kv?key=a", "1").await;
    world
        .with("larder-lifetime", "60")
        .put("kv?key=a", "2")
        .await
        .assert_problem(400, "Larder-Lifetime");
    world.clock.advance(seconds(59));
    assert!(world.has("kv?key=a").await);
    world.clock.advance(seconds(2));
    assert!(!world.has("kv?key=a").await);
}

#[tokio::test]
async fn a_compressed_body_is_read_up_to_the_limit() {
    let world = World::start(Backend::Memory, "limits.max_value_size = '4 KiB'").await;
    for (key, length, status) in [("song?id=1", 4000, 200), ("song?id=2", 5000, 502)] {
        let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packer.write_all(json!("x".repeat(length)).to_string().as_bytes()).unwrap();
        world.origin.set(key, packer.finish().unwrap());
        world.origin.set_headers(key, &[("content-encoding", "gzip")]);
        assert_eq!(world.get(key).await.status, status);
    }
    assert_eq!(world.get("song?id=1").await.json(), "x".repeat(4000));
}

#[tokio::test]
async fn no_answer_to_a_put_leaves_the_old_value() {
    let world = World::start(Backend::Memory, "caches.song.write = 'through'").await;
    for status in [201, 202, 204, 303, 500, 504] {
        world.origin.acknowledge_next_change_with(status);
        assert_eq!(
            world.put(SONG, status.to_string()).await.status == 200,
            status < 400,
            "{status}"
        );
        assert_eq!(world.get(SONG).await.json(), status);
    }
}

#[tokio::test]
async fn a_secret_header_reaches_its_origin_and_nothing_else() {
    let config = "caches.song.origin.headers.X-Key = 'hunter2'";
    let (world, elsewhere) = (World::start(Backend::Memory, config).await, Origin::start().await);
    for (key, target) in [
        ("song?id=1", "/song?id=3".to_owned()),
        ("song?id=2", format!("http://{}/song", elsewhere.address)),
    ] {
        world.origin.set_status(key, 307);
        world.origin.set_headers(key, &[("location", &target)]);
    }
    assert_eq!(world.get("song?id=1").await.text(), Origin::usual_value("song?id=3"));
    assert_eq!(world.origin.header("x-key").unwrap(), "hunter2");
    let refused = world.get("song?id=2").await;
    assert_eq!((refused.status, elsewhere.connections()), (502, 0));
    assert!(!format!("{refused:?} {}", world.look_at("/v1/caches").await).contains("hunter2"));
}

#[tokio::test]
async fn a_group_and_a_partition_each_bound_their_loads() {
    let config = "load_groups.db.max_concurrent_loads = 2\ncaches.song.load_group = 'db'\n\
        caches.artist-pages = { load_group = 'db', max_loads_per_partition = 1 }";
    let world = World::start(Backend::Memory, config).await;
    world.origin.hold();
    let mut reads = Vec::from_iter(
        (0..3).map(|page| world.start_get(&format!("artist-pages?artist=1&page={page}&locale=en"))),
    );
    world.origin.until_holding(1).await;
    reads.extend(["song?id=1", "song?id=2"].map(|key| world.start_get(key)));
    world.origin.until_holding(2).await;
    world.until_figure("song", "/counters/misses", 2).await;
    let loads = world.origin.loads();
    assert!(loads.len() == 2 && loads[1].starts_with("song"), "{loads:?}");
    world.origin.flow();
    assert!(join_all(reads).await.into_iter().all(|read| read.unwrap().status == 200));
}

#[tokio::test]
async fn brotli_and_zstd_are_read_too() {
    let world = World::start(Backend::Memory, "").await;
    // One uncompressed meta-block of one byte, and an empty last one.
    let brotli = vec![0x0b, 0x00, 0x80, b'1', 0x03];
    let zstd = zstd::encode_all(&b"1"[..], 1).unwrap();
    for (key, coding, body) in [("song?id=1", "br", brotli), ("song?id=2", "zstd", zstd)] {
        world.origin.set(key, body);
        world.origin.set_headers(key, &[("content-encoding", coding)]);
        assert_eq!(world.get(key).await.text(), "1", "{coding}");
    }
}
