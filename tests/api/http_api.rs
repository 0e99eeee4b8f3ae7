//! Headers, errors and limits of the HTTP API.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

on_every_backend!(cache_control_is_honoured, reads_carry_status_age_and_etag);

async fn reads_carry_status_age_and_etag(backend: Backend) {
    let world = World::start(backend, "").await;
    let miss = world.get("song?id=7").await;
    assert_eq!(
        (miss.cache_status(), miss.header("content-type")),
        ("larder; fwd=miss; stored", Some("application/json"))
    );
    let hit = world.get("song?id=7").await;
    assert_eq!(
        (hit.cache_status(), hit.header("etag")),
        ("larder; hit; detail=memory", miss.header("etag"))
    );

    world.clock.advance(seconds(42));
    let conditional =
        world.with("if-none-match", &format!("\"other\", W/{}", hit.header("etag").unwrap()));
    let unchanged = conditional.get("song?id=7").await;
    assert_eq!(
        (unchanged.status, unchanged.header("age"), unchanged.body.len()),
        (304, Some("42"), 0)
    );
    world.set("song?id=7", "2").await;
    assert_eq!(conditional.get("song?id=7").await.text(), "2");
    let head = world.send("HEAD", "/v1/caches/song/entry?id=7", "").await;
    assert_eq!((head.text(), head.header("content-length")), ("", Some("1")));
}

async fn cache_control_is_honoured(backend: Backend) {
    let world = World::start(backend, "").await;
    let get = async |directives| world.with("cache-control", directives).get("song?id=7").await;
    get("only-if-cached").await.assert_problem(504, "only-if-cached");
    assert_eq!(get("no-store").await.cache_status(), "larder; fwd=miss; detail=no-store");
    assert!(!world.has("song?id=7").await);

    world.set("song?id=7", "1").await;
    world.origin.set("song?id=7", "2");
    assert_eq!(get("No-Cache, no-store").await.text(), "2");
    assert_eq!(world.peek("song?id=7").await.unwrap(), "1");
    assert_eq!(get("no-cache").await.cache_status(), "larder; fwd=request; stored");
    assert_eq!(world.peek("song?id=7").await.unwrap(), "2");
    world.origin.set_status("song?id=7", 500);
    get("no-cache").await.assert_problem(502, "500");
}

#[tokio::test]
async fn mistakes_are_answered_with_their_cause() {
    let world = World::with_modules(&["music", "kv"], "").await;
    for (method, path, body, status, detail) in [
        ("GET", "/v1/caches/snog/entry?id=7", "", 404, "did you mean `song`?"),
        ("GET", "/v1/caches/kv/entry?key=a", "", 404, "has no origin"),
        ("GET", "/v1/caches/song/entries", "", 404, "`GET /openapi.json` lists them"),
        ("GET", "/v2", "", 404, "no route `/v2`"),
        ("POST", "/v1/caches/song/entry?id=7", "", 405, "GET, HEAD, PUT, DELETE"),
        ("PUT", "/v1/caches/song/entry?id=7", "{\"a\": 1,}", 400, "line 1 column 9"),
        ("POST", "/v1/invalidate", "{\"tag\": \"a\"}", 400, "must be a JSON array such as"),
        ("POST", "/v1/caches/song/get-many", "[{\"id\": 1, \"id\": 2}]", 400, "given twice"),
        ("GET", "/v1/caches/song/keys?limit=0", "", 400, "`limit` must be"),
        ("GET", "/v1/caches/song/keys?cursor=!", "", 400, "`cursor` must be"),
    ] {
        world.send(method, path, body).await.assert_problem(status, detail);
    }
    assert_eq!(world.look_at("/readyz").await["status"], "ok");
}

#[tokio::test]
async fn json_is_read_as_editors_save_it() {
    let world = World::with_modules(&["music"], "").await;
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    for body in [Vec::from("\u{feff}[\"é\"]"), utf16("\u{feff}[\"é\"]"), utf16("[\"é\"]")] {
        world.set("song?id=7", body).await;
        assert_eq!(world.get("song?id=7").await.text(), "[\"é\"]");
    }
    world
        .send(
            "POST",
            "/v1/invalidate",
            utf16("\u{feff}[{\"cache\": \"song\",\r\n\"all\": true}]\r\n"),
        )
        .await
        .json();
    assert!(!world.has("song?id=7").await);
}

#[tokio::test]
async fn input_is_taken_up_to_each_limit_and_refused_past_it() {
    let world = World::with_modules(&["music", "kv"], "").await;
    let key = |size| format!("kv?key={}", "k".repeat(size));
    world.set(&key(4096), vec![0; 8 << 20]).await;
    world.get(&key(4097)).await.assert_problem(400, "`limits.max_key_size`");
    world.put(&key(1), vec![0; (8 << 20) + 1]).await.assert_problem(413, "`limits.max_value_size`");

    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    world.set("song?id=7", nested(128)).await;
    world.put("song?id=7", nested(129)).await.assert_problem(400, "`limits.max_json_depth`");

    let keys = |count| json!(vec![json!({"key": "a"}); count]);
    world.post("/v1/caches/kv/remove-many", keys(10_000)).await.json();
    world
        .post("/v1/caches/kv/remove-many", keys(10_001))
        .await
        .assert_problem(413, "`limits.max_batch_keys`");
    let nine_large = json!(vec![json!({"key": "k".repeat(4096)}); 9]);
    world
        .post("/v1/caches/kv/get-many", nine_large)
        .await
        .assert_problem(413, "`limits.max_batch_size`");
}

#[tokio::test]
async fn a_body_declared_too_large_is_refused_before_it_is_sent() {
    let world = World::with_modules(&["kv"], "").await;
    let mut stream = TcpStream::connect(world.address).await.unwrap();
    let head = "POST /v1/caches/kv/set-many HTTP/1.1\r\nHost: larder\r\nContent-Length: 99999999999\r\n\r\n";
    stream.write_all(head.as_bytes()).await.unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
}

#[tokio::test]
async fn connections_past_the_limit_are_told_to_retry() {
    let world = World::with_modules(&["kv"], "limits.max_connections = 2").await;
    let idle = [TcpStream::connect(world.address).await, TcpStream::connect(world.address).await];
    let refusal = world.send("GET", "/healthz", "").await;
    refusal.assert_problem(503, "`limits.max_connections`");
    assert_eq!(refusal.header("retry-after"), Some("1"));
    drop(idle);
    until("there is room again", async || world.send("GET", "/healthz", "").await.status == 200)
        .await;
}

#[tokio::test]
async fn a_setting_comes_from_the_operator_then_the_policy_then_the_defaults() {
    let config = "defaults = { expire_after_write = '1h', stale_on_failure = '2h' }\ncaches.song.load_timeout = '3s'";
    let world = World::with_modules(&["music"], config).await;
    let settings = async |cache| {
        let all = world.look_at(&format!("/v1/caches/{cache}")).await["settings"].take();
        json!([all["load_timeout"], all["expire_after_write"], all["stale_on_failure"]])
    };
    assert_eq!(settings("song").await, json!(["3s", "10m", "2h"]));
    assert_eq!(settings("follow").await, json!(["1m", "1h", "2h"]));
}
