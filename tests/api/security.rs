//! Tokens, TLS, and keeping out strangers and their web pages.

use crate::support::*;

const TOKENS: &str = "security.tokens = [
    { token = 'reader-0123456789', rights = 'read' },
    { token = 'singer-0123456789', rights = 'Write', caches = ['song'] },
    { token = 'writer-0123456789', rights = 'write' },
    { token = 'keeper-0123456789', rights = 'admin' },
]";

fn holder(world: &Client, name: &str) -> Client {
    world.with("authorization", &format!("Bearer {name}-0123456789"))
}

#[tokio::test]
async fn a_token_has_its_rights_on_its_caches_and_no_more() {
    let world = World::with_modules(&["music", "kv"], TOKENS).await;
    let [reader, singer, writer, keeper] =
        ["reader", "singer", "writer", "keeper"].map(|name| holder(&world, name));
    writer.set("kv?key=a", "secret").await;
    singer.set("song?id=7", "1").await;
    assert!(reader.get("kv?key=a").await.is_hit());
    world.get("kv?key=a").await.assert_problem(401, "Authorization: Bearer");
    holder(&world, "nobody")
        .get("kv?key=a")
        .await
        .assert_problem(401, "not one that this service knows");
    singer.get("kv?key=a").await.assert_problem(403, "`read` rights for `kv`");
    reader.put("kv?key=a", "1").await.assert_problem(403, "`write` rights");
    reader
        .with("larder-transaction", "t")
        .get("kv?key=a")
        .await
        .assert_problem(403, "`write` rights");
    reader.lease("kv?key=b").await.assert_problem(403, "`write` rights");
    writer.send("POST", "/v1/caches/kv/flush", "").await.assert_problem(403, "`admin` rights");
    keeper.send("POST", "/v1/caches/kv/flush", "").await.assert_problem(400, "behind");

    singer.invalidate(json!({"cache": "song", "all": true})).await;
    for (client, target, why) in [
        (&singer, json!({"cache": "kv", "all": true}), "for `kv`"),
        (&singer, json!({"tag": "red"}), "all caches"),
        (&writer, json!({"raw_key": "other"}), "`admin` rights"),
    ] {
        client.post("/v1/invalidate", json!([target])).await.assert_problem(403, why);
    }
    assert_eq!(singer.look_at("/v1/caches").await["caches"].as_array().unwrap().len(), 1);
    assert_eq!(singer.look_at("/v1/policies").await["modules"][0]["caches"], json!(["song"]));
    // `:reader-0123456789`, as in the URL of another Larder.
    assert!(world.with("authorization", "Basic OnJlYWRlci0wMTIzNDU2Nzg5").has("kv?key=a").await);
}

#[tokio::test]
async fn every_route_but_health_and_the_console_needs_a_token() {
    let world = World::with_modules(&["kv"], TOKENS).await;
    let (description, mut open) =
        (holder(&world, "reader").look_at("/openapi.json").await, Vec::new());
    for (path, methods) in description["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            let filled = path
                .replace("{cache}", "kv")
                .replace("{transaction}", "t")
                .replace("{file}", "main.js");
            match world.send(&method.to_uppercase(), &filled, "").await.status {
                200 => open.push(filled),
                status => assert_eq!(status, 401, "{method} {path}"),
            }
        }
    }
    open.sort();
    assert_eq!(open, ["/", "/console/main.js", "/healthz", "/readyz"]);
}

#[tokio::test]
async fn the_change_log_shows_a_token_only_its_own_caches() {
    let world = World::with_modules(&["music", "kv"], TOKENS).await;
    let mut events = holder(&world, "singer").request("GET", "/v1/changes", "").await.into_body();
    holder(&world, "writer").set("kv?key=private", "1").await;
    holder(&world, "writer").set("song?id=7", "1").await;
    let mut text = String::new();
    while !text.contains("song") {
        let frame = http_body_util::BodyExt::frame(&mut events).await.unwrap().unwrap();
        text += str::from_utf8(frame.data_ref().unwrap()).unwrap();
    }
    assert!(!text.contains("private"), "{text}");
}

#[tokio::test]
async fn the_redis_port_takes_the_same_tokens() {
    let world = World::with_modules(&["music", "kv"], TOKENS).await;
    holder(&world, "writer").set("kv?key=a", "secret").await;
    let mut redis = world.resp().await;
    for command in ["GET kv:a", "PING", "HELLO 3", "INFO", "CLIENT ID"] {
        redis.assert_refused(command, "NOAUTH").await;
    }
    redis.assert_refused("AUTH nobody-0123456789", "WRONGPASS").await;
    assert_eq!(redis.ask("AUTH singer-0123456789").await, "OK");
    assert_eq!(redis.ask("SET song:7 1").await, "OK");
    for command in [
        "GET kv:a",
        "MGET song:7 kv:a",
        "DEL kv:a",
        "LARDER.INVALIDATE ALL kv",
        "LARDER.INVALIDATE TAG red",
    ] {
        redis.assert_refused(command, "NOPERM").await;
    }
    assert_eq!(redis.scan("MATCH *").await, ["song:7"]);
    assert_eq!(redis.ask("HELLO 3 AUTH default reader-0123456789").await["proto"], 3);
    assert_eq!(redis.ask("GET kv:a").await, "secret");
    redis.assert_refused("EXPIRE kv:a 1", "NOPERM").await;

    let mut stranger = world.resp().await;
    stranger.write("*3\r\n$3\r\nSET\r\n$4\r\nkv:a\r\n$100000\r\n").await;
    assert_contains(&stranger.line().await, "NOAUTH");
}

#[tokio::test]
async fn a_web_page_cannot_drive_either_port() {
    let world = World::with_modules(&["kv"], "security.hosts = ['Cache.example.org']").await;
    world.set("kv?key=a", "1").await;
    for (name, value) in [
        ("origin", "https://shop.example.org"),
        ("origin", "http://127.0.0.1:1"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
        ("host", "rebound.example.org:7700"),
        ("host", "127.0.0.1.example.org"),
    ] {
        let page = world.with(name, value);
        assert_eq!(page.get("kv?key=a").await.status, 403, "{name}: {value}");
        assert_eq!(
            page.post("/v1/invalidate", json!([{"cache": "kv", "all": true}])).await.status,
            403
        );
    }
    let own = format!("http://{}", world.address);
    for (name, value) in [
        ("origin", &*own),
        ("host", "localhost:7700"),
        ("host", "[::1]:7700"),
        ("host", "cache.example.org"),
    ] {
        assert!(world.with(name, value).has("kv?key=a").await, "{name}: {value}");
    }
    for first_line in ["POST / HTTP/1.1", "GET /kv:a HTTP/1.1", "\x16\x03\x01"] {
        let mut redis = world.resp().await;
        redis.write(format!("{first_line}\r\nHost: 127.0.0.1\r\n\r\nDEL kv:a\r\n")).await;
        assert_contains(&redis.line().await, "Protocol error");
        assert_eq!((&*redis.line().await, world.has("kv?key=a").await), ("", true));
    }
}

#[tokio::test]
async fn it_refuses_to_listen_beyond_loopback_without_a_token_unless_told_to() {
    let site = Site::new(Backend::Memory, &["kv"], "").await;
    // With `--check`, nothing listens.
    let check = async |line: &str| run(&mut shell(site.folder(), &format!("{line} --check"))).await;
    check("larder serve --listen 0.0.0.0:0").await.assert_failure(1, "--allow-anonymous");
    check("larder serve --listen ::1").await.assert_failure(2, "an address and port");
    check("larder serve --resp-listen [::]:0").await.assert_failure(1, "beyond loopback");
    check("larder serve --listen 0.0.0.0:0 --allow-anonymous").await.success();
    check("LARDER_ADMIN_TOKEN=keeper-0123456789 larder serve --listen 0.0.0.0:0").await.success();
    let short = check("LARDER_ADMIN_TOKEN=hunter2 larder serve").await;
    assert!(!short.err.contains("hunter2"));
    short.assert_failure(1, "16 or more");
}

#[tokio::test]
async fn both_ports_speak_tls() {
    let (certificate, other) = (Certificate::new(), Certificate::new());
    let config = |key: &std::path::Path| {
        format!(
            "resp_listen = 0\n{TOKENS}\nsecurity.tls = {{ certificate = {:?}, key = {key:?} }}",
            certificate.file
        )
    };
    let site = Site::new(Backend::Memory, &["kv"], &config(&certificate.key)).await;
    let node = Process::on(&site).await;
    let ask = async |line: String| {
        run(shell(site.folder(), &line)
            .env("SSL_CERT_FILE", &certificate.file)
            .env("LARDER_TOKEN", "writer-0123456789"))
        .await
    };
    ask(format!("larder set kv:a hello --listen {}", node.address)).await.success();
    let port = node.resp_address().port();
    let reading = format!(
        "REDISCLI_AUTH=$LARDER_TOKEN redis-cli --tls --cacert $SSL_CERT_FILE -p {port} get kv:a"
    );
    assert_eq!(ask(reading).await.success(), "hello\n");
    ask(format!("larder get kv:a --url {}", node.url()))
        .await
        .assert_failure(3, "no service answers");

    site.write_config(&config(&other.key));
    ask("larder serve --check".to_owned()).await.assert_failure(1, "is not the key of");
}

#[tokio::test]
async fn ending_anonymous_access_with_no_token_is_refused_and_not_passed_over() {
    // The library opens no port by itself.
    let config = |allows| format!("listen = '0.0.0.0:0'\nsecurity.allow_anonymous = {allows}");
    let world = World::with_modules(&["kv"], &config(true)).await;
    world.reconfigure(&config(false)).await;
    assert_contains(&world.error_of("larder.toml").await.unwrap(), "beyond loopback");
}
