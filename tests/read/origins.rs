//! HTTP origins, and what counts as their answer.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::support::*;

/// A node whose `song` origin sends these bytes and hangs up.
async fn with_raw_origin(response: &'static str) -> World {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url =
        format!("http://user:hunter2@{}/{{id}}?token=hunter2", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut request = [0; 4096];
            let size = stream.read(&mut request).await.unwrap();
            assert_contains(str::from_utf8(&request[..size]).unwrap(), "Basic dXNlcjpodW50ZXIy");
            stream.write_all(response.as_bytes()).await.unwrap();
        }
    });
    World::with_modules(&["music"], &format!("caches.song.origin.http = '{url}'")).await
}

#[tokio::test]
async fn a_broken_reply_is_a_failure_and_shows_no_secret() {
    for (response, detail) in [
        ("HTTP/1.1 500 Oops\r\nContent-Length: 2\r\n\r\n{}", "answered 500"),
        ("HTTP/1.1 302 Found\r\nContent-Length: 2\r\n\r\n{}", "answered 302"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n123", "broke off its reply"),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\n123\r\n",
            "broke off its reply",
        ),
        ("HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\n<html>", "not JSON"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n", "not JSON"),
        ("", "cannot be reached"),
    ] {
        let world = with_raw_origin(response).await;
        let reply = world.get("song?id=7").await;
        reply.assert_problem(502, detail);
        assert!(!world.has("song?id=7").await);
        let shown = format!("{reply:?} {}", world.look_at("/v1/caches").await);
        assert!(!shown.contains("hunter2"), "{shown}");
    }
}

#[tokio::test]
async fn a_value_of_the_wrong_kind_or_size_is_a_failure() {
    let world = World::with_modules(&["music"], "limits.max_value_size = '100 B'").await;
    for (key, value, detail) in [
        ("follow?artist=1&account=1", "1", "`true` or `false`"),
        ("reaction?song=1&account=1", "\"love\"", "one of the JSON strings"),
        ("song?id=1", &"1".repeat(101), "`limits.max_value_size`"),
    ] {
        world.origin.set(key, value);
        world.get(key).await.assert_problem(502, detail);
    }
}

#[tokio::test]
async fn connections_are_reused_and_key_text_stays_text() {
    let world = World::with_modules(&["music"], "").await;
    let keys = ["artists?filter=a%26sort%3Db%23%2F..", "artists?sort=%20", "artists"];
    for key in keys {
        world.get(key).await.json();
    }
    assert_eq!(world.origin.loads(), keys);
    assert_eq!(world.origin.connections(), 1);
}

#[tokio::test]
async fn an_https_origin_is_read_only_if_its_certificate_is_trusted() {
    let (certificate, port, folder) =
        (Certificate::new(), free_port(), tempfile::tempdir().unwrap());
    std::fs::write(
        folder.path().join("7"),
        "HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\n\"secure\"",
    )
    .unwrap();
    let mut server = std::process::Command::new("openssl");
    server
        .args(["s_server", "-HTTP", "-accept", &format!("127.0.0.1:{port}"), "-cert"])
        .arg(&certificate.file);
    server.arg("-key").arg(&certificate.key);
    let _server = Daemon::start(server, port, folder).await;

    let config = format!("caches.song.origin.http = 'https://127.0.0.1:{port}/{{id}}'");
    let site = Site::new(Backend::Memory, &["music"], &config).await;
    Process::on(&site).await.get("song?id=7").await.assert_problem(502, "certificate");
    let trusting =
        Process::start(Process::command(site.folder()).env("SSL_CERT_FILE", &certificate.file))
            .await;
    assert_eq!(trusting.get("song?id=7").await.text(), "\"secure\"");
}

#[tokio::test]
async fn a_write_goes_through_to_an_http_origin_first() {
    let world = World::with_modules(&["music"], "caches.song.write = 'through'").await;
    world.set("song?id=7", r#"{ "title" : "Blue" }"#).await;
    assert_eq!(world.peek("song?id=7").await.unwrap(), r#"{"title":"Blue"}"#);
    assert_eq!(world.delete("song?id=7").await.status, 204);
    assert_eq!(world.get("song?id=7").await.status, 404);

    for (origin_status, status, is_kept) in [(413, 409, true), (422, 409, true), (500, 502, false)]
    {
        let key = format!("song?id={origin_status}");
        world.get(&key).await;
        world.origin.set_status(&key, origin_status);
        world.put(&key, "1").await.assert_problem(status, &origin_status.to_string());
        assert_eq!(world.has(&key).await, is_kept);
    }
}

#[tokio::test]
async fn a_key_never_names_the_folder_above_its_place_in_a_path() {
    let world = World::with_modules(&["kv"], "").await;
    let url = format!("http://{}/files/{{key}}", world.origin.address);
    world.reconfigure(&format!("caches.kv = {{ origin.http = '{url}', write = 'through' }}")).await;
    for key in ["kv?key=", "kv?key=.", "kv?key=.."] {
        assert_eq!(world.get(key).await.status, 404);
        world.delete(key).await.assert_problem(400, "segment");
    }
    assert_eq!(world.origin.connections(), 0);
}

#[tokio::test]
async fn a_batch_that_fails_waits_for_the_writes_that_are_under_way() {
    let world = World::with_modules(&["music"], "caches.song.write = 'through'").await;
    world.origin.set_status("song?id=1", 422);
    let (client, items) =
        (Client::clone(&world), [1, 2].map(|id| json!({"key": {"id": id}, "value": id})));
    let send = async move { client.post("/v1/caches/song/set-many", items.into()).await };
    let (mut batch, held) = world.origin.hold_one(|| tokio::spawn(send)).await;
    assert!(tokio::time::timeout(millis(200), &mut batch).await.is_err());
    drop(held);
    batch.await.unwrap().assert_problem(502, "422");
}
