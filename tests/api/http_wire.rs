//! HTTP as bytes: pipelines, clients that close their sending side, and clients that are slow but get on.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};

use crate::support::*;

fn read_of(key: &str, headers: &str) -> String {
    let (cache, query) = key.split_once('?').unwrap();
    format!("GET /v1/caches/{cache}/entry?{query} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n")
}

async fn rest_of(mut stream: TcpStream) -> String {
    let mut text = String::new();
    timeout(PATIENCE, stream.read_to_string(&mut text))
        .await
        .expect("the service closes it")
        .unwrap();
    text
}

async fn send_and_shut(address: SocketAddr, requests: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(requests.as_bytes()).await.unwrap();
    stream.shutdown().await.unwrap();
    stream
}

async fn answers_to(address: SocketAddr, requests: &str) -> String {
    rest_of(send_and_shut(address, requests).await).await
}

#[tokio::test]
async fn a_hit_is_the_same_bytes_by_the_short_cut_and_by_the_route() {
    let world = World::with_modules(&["kv", "music"], "caches.song.remember_absence = '1h'").await;
    for (key, size) in [("empty", 0), ("small", 5), ("digested", 5000), ("shared", 200_000)] {
        world.set(&format!("kv?key={key}"), "x".repeat(size)).await;
    }
    world.origin.set_status("song?id=404", 404);
    for key in ["song?id=7", "song?id=404"] {
        world.get(key).await;
    }
    world.clock.advance(seconds(12));
    let known = format!(
        "If-None-Match: \"0\", W/{}\r\n",
        world.get("kv?key=small").await.header("etag").unwrap()
    );
    let answer = async |request: String| {
        let text = answers_to(world.address, &request).await;
        assert_contains(&text, " GMT\r\n");
        // hyper leaves a length of zero out of its answer to a `HEAD`.
        let text = text.replace("content-length: 0\r\n", "");
        Vec::from_iter(
            text.split("\r\n").filter(|line| !line.starts_with("date: ")).map(str::to_owned),
        )
    };
    for key in [
        "kv?key=empty",
        "kv?key=small",
        "kv?key=digested",
        "kv?key=sh%61red",
        "song?id=7",
        "song?id=404",
        "song?id=x",
    ] {
        for (method, headers) in [
            ("GET", ""),
            ("HEAD", ""),
            ("GET", &*known),
            ("GET", "Cache-Control: only-if-cached\r\n"),
        ] {
            let direct = read_of(key, headers).replacen("GET", method, 1);
            let routed = direct.replacen("\r\n", "\r\nLarder-Keep-Dependents: false\r\n", 1);
            assert_eq!(answer(direct).await, answer(routed).await, "{method} {key} {headers}");
        }
    }
}

#[tokio::test]
async fn a_pipeline_is_answered_in_order_however_it_is_cut() {
    let world = World::with_modules(&["kv"], "").await;
    let (read, put) = (read_of("kv?key=a", ""), "PUT /v1/caches/kv/entry?key=a HTTP/1.1\r\n");
    // A body that looks like a request is no request.
    let decoy = format!("<0>{read}");
    let requests = [
        &format!("{put}Content-Length: 3\r\n\r\n<1>"),
        &read,
        &format!(
            "GET /v1/caches/kv/entry?key=a HTTP/1.1\r\nContent-Length: {}\r\n\r\n{decoy}",
            decoy.len()
        ),
        &format!("{put}content-length: 3\r\n\r\n<2>"),
        &read,
        &format!("{put}Transfer-Encoding: chunked\r\n\r\n2\r\n<3\r\n1\r\n>\r\n0\r\n\r\n"),
        &read,
        &read_of("kv?key=a", "Connection: close\r\n"),
    ];
    let values = |text: &str| String::from_iter(text.split('<').skip(1).map(|rest| &rest[..1]));
    assert_eq!(
        values(&answers_to(world.address, &requests.map(String::as_str).concat()).await),
        "11233"
    );

    let mut stream = TcpStream::connect(world.address).await.unwrap();
    stream.set_nodelay(true).unwrap();
    let without_decoy = requests.iter().filter(|request| !request.contains("<0>"));
    for piece in
        String::from_iter(without_decoy.map(|request| request.as_str())).as_bytes().chunks(7)
    {
        stream.write_all(piece).await.unwrap();
        sleep(millis(1)).await;
    }
    assert_eq!(values(&rest_of(stream).await), "1233");
}

#[tokio::test]
async fn a_client_that_closes_its_sending_side_still_gets_its_answers() {
    let site = Site::new(Backend::Memory, &["music"], "resp_listen = 0").await;
    let node = Process::on(&site).await;
    site.origin.hold();
    let http = send_and_shut(node.address, &read_of("song?id=1", "").repeat(2)).await;
    let resp = send_and_shut(node.resp_address(), "GET song:2\r\nGET song:2\r\n").await;
    site.origin.until_holding(2).await;
    site.origin.flow();
    for (stream, key) in [(http, "song?id=1"), (resp, "song?id=2")] {
        assert_eq!(rest_of(stream).await.matches(&Origin::usual_value(key)).count(), 2);
    }
}

#[tokio::test]
async fn a_slow_upload_or_download_that_gets_on_is_not_cut() {
    let site =
        Site::new(Backend::Memory, &["kv"], "resp_listen = 0\nlimits.request_timeout = '1s'").await;
    let node = Process::on(&site).await;
    node.set("kv?key=large", "x".repeat(6 << 20)).await;
    let upload = async |address, head: &str, tail: &str, answer: &str| {
        let mut stream = TcpStream::connect(address).await.unwrap();
        for piece in [head].into_iter().chain(["x"; 30]).chain([tail]) {
            stream.write_all(piece.as_bytes()).await.unwrap();
            sleep(millis(100)).await;
        }
        stream.shutdown().await.unwrap();
        assert_contains(&rest_of(stream).await, answer);
    };
    let download = async |address, request: &str| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(16 << 10).unwrap();
        let mut stream = socket.connect(address).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        for _ in 0..30 {
            stream.read_exact(&mut vec![0; 40_000]).await.unwrap();
            sleep(millis(100)).await;
        }
        stream.shutdown().await.unwrap();
        assert!(rest_of(stream).await.len() + 30 * 40_000 > 6 << 20);
    };
    let read = read_of("kv?key=large", "");
    tokio::join!(
        upload(
            node.address,
            "PUT /v1/caches/kv/entry?key=a HTTP/1.1\r\nContent-Length: 30\r\n\r\n",
            "",
            "200 OK"
        ),
        upload(node.resp_address(), "*3\r\n$3\r\nSET\r\n$4\r\nkv:b\r\n$30\r\n", "\r\n", "+OK"),
        download(node.address, &read),
        download(node.resp_address(), "GET kv:large\r\n"),
    );
}

#[tokio::test]
async fn a_body_that_is_not_the_whole_value_is_refused() {
    let world = World::with_modules(&["kv"], "").await;
    world
        .with("content-range", "bytes 0-1/5")
        .put("kv?key=a", "xy")
        .await
        .assert_problem(400, "whole");
    world
        .with("transfer-encoding", "gzip, chunked")
        .put("kv?key=a", "xy")
        .await
        .assert_problem(501, "chunked");
    assert!(!world.has("kv?key=a").await);
}
