//! A node of the first release beside a new one, as during an upgrade.

use std::path::PathBuf;

use tokio::process::Command;

use super::*;

#[tokio::test]
#[ignore = "`scripts/test-redis release` builds the release, and runs this"]
async fn a_released_node_and_a_new_one_share_a_redis() {
    let release = PathBuf::from(std::env::var("RELEASED_LARDER").unwrap());
    for backend in [Backend::Redis, Backend::Cluster] {
        let config = "resp_listen = 0\nredis.history = '2s'\ncaches.app-settings = { write = 'behind', flush_interval = '1h' }";
        let site = Site::new(backend, &["music", "shop", "kv"], config).await;
        for module in ["music", "shop", "kv"].map(|name| format!("policies/{name}.wasm")) {
            std::fs::copy(release.join(&module), site.path(&module)).unwrap();
        }
        let mut command = Command::new(release.join("target/debug/larder"));
        command.current_dir(site.folder()).env_clear().kill_on_drop(true).args([
            "serve",
            "--data-dir",
            "old",
        ]);
        let (old, new) = (Process::start(&mut command).await, Process::on(&site).await);
        for (round, (writer, reader)) in
            [(&old, &new), (&new, &old), (&old, &new)].into_iter().enumerate()
        {
            changes_arrive(writer, reader, round).await;
            loads_are_shared(&site, writer, reader, round).await;

            writer.set("app-settings", round.to_string()).await;
            reader.until_cached("app-settings", &round.to_string()).await;
            reader.send("POST", "/v1/caches/app-settings/flush", "").await.json();
            assert_eq!(site.origin.value("app-settings"), round.to_string());
        }
        until("one of them has swept", async || {
            site.redis().servers.iter().all(|server| {
                ask::<Vec<String>>(server, "KEYS *:value:*:price:*").unwrap().is_empty()
            })
        })
        .await;
        assert_eq!(old.get("kv?key=0").await.text(), "2");
        assert!(!old.log().contains("broke") && !new.log().contains("broke"));
    }
}

async fn changes_arrive(writer: &Process, reader: &Process, round: usize) {
    let (mut writing, mut reading) =
        (Resp::connect(writer.resp_address()).await, Resp::connect(reader.resp_address()).await);
    assert!(set_all(&mut writing, "", 200, &round.to_string()).await.is_empty());
    for key in 0..200 {
        reader.until_in_memory(&format!("kv?key={key}"), &round.to_string()).await;
    }
    assert_eq!(writing.ask(&format!("SET kv:brief{round} 1 EX 100")).await, "OK");
    assert!(
        (90..=100).contains(&reading.ask(&format!("TTL kv:brief{round}")).await.as_i64().unwrap())
    );

    for (key, value, target) in [
        ("price?sku=a", r#"{"tags":["t"]}"#, json!({"tag": "t"})),
        (
            "artist-pages?artist=1&page=1&locale=en",
            "1",
            json!({"cache": "artist-pages", "partition": {"artist": 1}, "matching": {"locale": "en"}}),
        ),
        ("follow?artist=1&account=1", "true", json!({"cache": "follow", "all": true})),
        ("song?id=1", "1", json!({"cache": "song", "entry": {"id": 1}})),
    ] {
        let written = writer.put(key, value).await;
        assert_eq!(reader.after(&written).peek(key).await.as_deref(), Some(value));
        let invalidated = writer.post("/v1/invalidate", [target].into()).await;
        assert!(!reader.after(&invalidated).has(key).await, "{key}");
    }
}

async fn loads_are_shared(site: &Site, writer: &Process, reader: &Process, round: usize) {
    let key = format!("song?id={}", 100 + round);
    let (stale, held) = site.origin.hold_one(|| reader.start_get(&key)).await;
    let written = writer.put(&key, "2").await;
    drop(held);
    stale.await.unwrap();
    assert_eq!(reader.after(&written).get(&key).await.text(), "2");

    let key = format!("song?id={}", 200 + round);
    writer.get(&key).await.text();
    assert_eq!(reader.get(&key).await.cache_status(), REDIS);
}
