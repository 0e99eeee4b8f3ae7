//! Every default limit, at it and far past it, in a process whose memory and time are capped.

use std::fs::File;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::support::*;

const MIB: usize = 1 << 20;

async fn capped(site: &Site) -> Process {
    let mut command = Command::new("prlimit");
    command.args([
        &format!("--data={}", 768 * MIB),
        "--cpu=120",
        env!("CARGO_BIN_EXE_larder"),
        "serve",
    ]);
    Process::start(command.current_dir(site.folder()).kill_on_drop(true)).await
}

/// Sends a body with no end, and returns the reply that interrupts it.
async fn flood(node: &Process, request: &str) -> String {
    let (mut replies, mut stream) = TcpStream::connect(node.address).await.unwrap().into_split();
    stream
        .write_all(format!("{request} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n").as_bytes())
        .await
        .unwrap();
    let chunk = format!("{MIB:x}\r\n{}\r\n", " ".repeat(MIB));
    let sending =
        tokio::spawn(async move { while stream.write_all(chunk.as_bytes()).await.is_ok() {} });
    let mut reply = vec![0; 4096];
    let size = tokio::time::timeout(PATIENCE, replies.read(&mut reply)).await.unwrap().unwrap();
    sending.abort();
    String::from_utf8_lossy(&reply[..size]).into_owned()
}

#[tokio::test]
async fn keys_values_nesting_and_batches() {
    let site = Site::new(Backend::Memory, &["kv", "music"], "resp_listen = 0").await;
    let node = capped(&site).await;
    let mut redis = Resp::connect(node.resp_address()).await;

    node.set(&format!("kv?key={}", "k".repeat(4096)), "1").await;
    node.get(&format!("kv?key={}", "k".repeat(4097))).await.assert_problem(400, "max_key_size");
    redis.assert_refused(&format!("GET kv:{}", "k".repeat(4 * MIB)), "max_key_size").await;

    node.set("kv?key=large", vec![0; 8 * MIB]).await;
    node.put("kv?key=large", vec![0; 8 * MIB + 1]).await.assert_problem(413, "max_value_size");
    assert_contains(&flood(&node, "PUT /v1/caches/kv/entry?key=a").await, "max_value_size");

    node.set("new-videos?page=1", "[".repeat(128) + &"]".repeat(128)).await;
    for depth in [129, 4 * MIB] {
        node.put("new-videos?page=1", "[".repeat(depth) + &"]".repeat(depth))
            .await
            .assert_problem(400, "max_json_depth");
    }

    let read_many = async |key: &str, count: usize| {
        let item = format!(r#"{{"key":"{key}"}}"#);
        node.send(
            "POST",
            "/v1/caches/kv/get-many",
            format!("[{}{item}]", format!("{item},").repeat(count - 1)),
        )
        .await
    };
    assert_eq!(read_many("none", 10_000).await.status, 200);
    read_many("none", 10_001).await.assert_problem(413, "max_batch_keys");
    read_many("none", 4_000_000).await.assert_problem(413, "max_batch_keys");
    read_many("large", 10_000).await.assert_problem(413, "max_batch_size");
    redis.assert_refused(&format!("MGET{}", " kv:large".repeat(10_000)), "max_batch_size").await;
    redis.assert_refused(&format!("MGET{}", " kv:none".repeat(10_001)), "max_batch_keys").await;
    assert_contains(&flood(&node, "POST /v1/caches/kv/set-many").await, "max_batch_size");
    redis
        .assert_refused(
            &format!("MSET{}", format!(" kv:a {}", "x".repeat(8 * MIB)).repeat(8)),
            "max_batch_size",
        )
        .await;

    assert_eq!(node.get("kv?key=large").await.body.len(), 8 * MIB);
}

#[tokio::test]
async fn modules_their_memory_and_their_time() {
    let site = Site::new(Backend::Memory, &["kv", "describe_bomb", "describe_loop"], "").await;
    File::create(site.path("policies/huge.wasm")).unwrap().set_len(64 << 30).unwrap();
    let node = capped(&site).await;
    for (file, limit) in [
        ("huge.wasm", "max_module_size"),
        ("describe_bomb.wasm", "max_guest_memory"),
        ("describe_loop.wasm", "hook_timeout"),
    ] {
        assert_contains(&node.error_of(file).await.unwrap(), limit);
    }
    node.set("kv?key=a", "1").await;
}

#[tokio::test]
async fn pushes_shadows_packed_bodies_and_transactions() {
    let config = "resp_listen = 0\naccept_pushes = true\nmemory.max_size = '64 MiB'";
    let site = Site::new(Backend::Memory, &["kv", "music"], config).await;
    std::fs::create_dir(site.path("policies/shadow")).unwrap();
    site.install("music", "shadow/music");
    let node = capped(&site).await;
    assert_contains(&flood(&node, "PUT /v1/policies/kv").await, "max_module_size");

    // The shadow cannot keep up with these, and must not queue them all.
    let song = format!(r#"{{"title": "{}"}}"#, "x".repeat(4 * MIB));
    for _ in 0..200 {
        assert_eq!(node.put("song?id=1", &song).await.status, 200);
    }

    let gibibyte = zstd::encode_all(&vec![b' '; 16 * MIB][..], 1).unwrap().repeat(64);
    site.origin.set("song?id=2", gibibyte);
    site.origin.set_headers("song?id=2", &[("content-encoding", "zstd")]);
    node.get("song?id=2").await.assert_problem(502, "max_value_size");

    let mut redis = Resp::connect(node.resp_address()).await;
    let watch = |first: usize| {
        format!(
            "WATCH{}",
            String::from_iter((first..first + 10_000).map(|key| format!(" kv:{key}")))
        )
    };
    assert_eq!(redis.ask(&watch(0)).await, "OK");
    redis.assert_refused(&watch(10_000), "max_batch_keys").await;
    assert_eq!(redis.ask("MULTI").await, "OK");
    let set = format!("SET kv:a {}", "x".repeat(8 * MIB));
    redis.send(&[&*set; 100]).await;
    assert_contains(&Value::from(redis.replies(100).await).to_string(), "max_batch_size");
    redis.assert_refused("EXEC", "EXECABORT").await;
    node.set("kv?key=a", "1").await;
}

/// Pushes a module that differs from those of other numbers, and has a cache of its own.
async fn push_numbered(node: &Process, number: usize) -> Reply {
    let mut bytes = std::fs::read(module("numbered")).unwrap();
    for at in 0..bytes.len() {
        if bytes[at..].starts_with(b"number-00") {
            bytes[at..][..9].copy_from_slice(format!("number-{number:02}").as_bytes());
        }
    }
    node.send("PUT", &format!("/v1/policies/module-{number}"), bytes).await
}

#[tokio::test]
async fn pushed_modules() {
    let config = "accept_pushes = true\nlimits.compile_timeout = '25s'\ndata_dir = 'data'";
    let site = Site::new(Backend::Memory, &[], config).await;
    data_dir_at(site.path("data"));
    let node = capped(&site).await;
    for number in 0..64 {
        push_numbered(&node, number).await.json();
    }
    push_numbered(&node, 64).await.assert_problem(400, "64 pushed modules; withdraw one");
    node.set("one-of-many-caches-with-the-number-63?id=1", "1").await;

    node.send("DELETE", "/v1/policies/module-0", "").await.json();
    push_numbered(&node, 64).await.json();
}

#[tokio::test]
async fn compilations_that_were_given_up_on() {
    let config = "accept_pushes = true\nlimits.compile_timeout = '1ms'\ndata_dir = 'data'";
    let site = Site::new(Backend::Memory, &["kv"], config).await;
    let node = capped(&site).await;
    let large = std::fs::read(module("music")).unwrap();
    let push = async |number: u32| {
        // An empty section with a name that no compiled module has yet.
        let name = format!("{:032x}", fastrand::u128(..));
        let bytes = [&large[..], &[0, 33, 32], name.as_bytes()].concat();
        node.send("PUT", &format!("/v1/policies/module-{number}"), bytes).await
    };
    let replies = join_all((0..40).map(push)).await;
    let bodies = Vec::from_iter(replies.iter().map(|reply| String::from_utf8_lossy(&reply.body)));
    let count = |text| bodies.iter().filter(|body| body.contains(text)).count();
    let (timed_out, turned_away) =
        (count("`limits.compile_timeout`"), count("8 other modules are still compiling"));
    assert_eq!((timed_out + turned_away, timed_out >= 8, turned_away > 0), (40, true, true));
    node.set("kv?key=a", "1").await;
}
