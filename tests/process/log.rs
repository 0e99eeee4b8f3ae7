//! A log whose reader has gone, or has stopped reading.

use std::io::{BufRead, BufReader, PipeReader};
use std::net::SocketAddr;

use tokio::process::Child;

use crate::support::*;

const CONFIG: &str = "caches.song = { expire_after_write = '1ms', stale_on_failure = '1h' }
    caches.kv.snapshot.store = 'snapshots'";

/// A node that logs all it can to a pipe, which has been read up to its address.
async fn node_on_a_pipe(site: &Site) -> (Child, Client, BufReader<PipeReader>) {
    let (reader, writer) = std::io::pipe().unwrap();
    let mut command = Process::command(site.folder());
    command.args(["--log", "debug"]).stdout(writer.try_clone().unwrap()).stderr(writer);
    let (child, mut log) = (command.spawn().unwrap(), BufReader::new(reader));
    drop(command);
    let address =
        |line: String| line.split_once("listening on http://")?.1.parse::<SocketAddr>().ok();
    let address = (&mut log).lines().map(Result::unwrap).find_map(address).unwrap();
    (child, Client::new(address), log)
}

/// Logs far more than the pipe and the node have room for.
async fn flood(node: &Client) {
    let entry = |key| json!({"cache": "kv", "entry": {"key": format!("{key:01000}")}});
    assert_eq!(node.post("/v1/invalidate", (0..4000).map(entry).collect()).await.status, 200);
}

#[tokio::test]
async fn serving_reloading_and_a_clean_stop_go_on_whatever_becomes_of_the_log() {
    for is_closed in [true, false] {
        let site = Site::new(Backend::Memory, &["music", "kv"], CONFIG).await;
        let (mut child, node, log) = node_on_a_pipe(&site).await;
        let _stalled = (!is_closed).then_some(log);
        flood(&node).await;

        node.get("song?id=7").await.json();
        site.origin.set_status("song?id=7", 500);
        until("a stand-in is served", async || {
            let reply = node.get("song?id=7").await;
            assert_eq!(reply.status, 200);
            reply.cache_status().contains("stand-in")
        })
        .await;
        site.install("shop", "shop");
        until("it has reloaded", async || {
            node.send("GET", "/v1/caches/price", "").await.status == 200
        })
        .await;

        node.set("kv?key=kept", "1").await;
        send_signal("TERM", child.id().unwrap());
        assert!(tokio::time::timeout(PATIENCE, child.wait()).await.unwrap().unwrap().success());
        assert!(Process::on(&site).await.has("kv?key=kept").await);
    }
}

#[tokio::test]
async fn a_reader_that_comes_back_is_told_what_it_missed() {
    let site = Site::new(Backend::Memory, &["kv"], "").await;
    let (_child, node, log) = node_on_a_pipe(&site).await;
    flood(&node).await;
    let is_told =
        || log.lines().any(|line| line.unwrap().contains("lines of this log were dropped"));
    assert!(
        tokio::time::timeout(PATIENCE, tokio::task::spawn_blocking(is_told))
            .await
            .unwrap()
            .unwrap()
    );
}
