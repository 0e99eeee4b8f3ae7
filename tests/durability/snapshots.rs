//! Saving and restoring, by real processes.

use std::fs;
use std::path::PathBuf;

use super::*;

on_every_backend!(
    every_plan_is_restored_after_a_clean_stop,
    a_restore_revives_nothing_and_overwrites_nothing,
    a_damaged_snapshot_gives_way_to_the_previous_one_whole,
    a_restore_extends_no_lifetime,
);

const ON: &str = "defaults.snapshot = { store = 'snapshots', interval = '1h' }\n";

async fn site(backend: Backend, config: &str) -> Site {
    Site::new(backend, &["music", "shop"], config).await
}

/// Kills the node, and starts another with nothing but the snapshots.
async fn crash(mut node: Process, site: &mut Site) -> Process {
    node.signal("KILL");
    node.exit_status().await;
    cold_start(site).await
}

async fn cold_start(site: &mut Site) -> Process {
    if site.backend == Backend::Redis {
        site.redis_mut().servers[0].restart().await;
    }
    Process::on(site).await
}

async fn command(site: &Site, node: &Process, arguments: &str) -> String {
    let mut command = Process::program(site.folder());
    let output = command
        .arg("snapshot")
        .args(arguments.split(' '))
        .args(["--listen", &node.address.to_string()])
        .output()
        .await
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Oldest first.
fn objects(site: &Site, cache: &str, kind: &str) -> Vec<PathBuf> {
    let listing = fs::read_dir(site.path(&format!("snapshots/v1/service.default/{cache}/{kind}")));
    let mut paths: Vec<_> = listing
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_none())
        .collect();
    paths.sort();
    paths
}

/// Changes are recorded in order, so once a later one is in the store, all are.
async fn until_recorded(site: &Site, node: &Client, cache: &str, key: &str) {
    for _ in 0..2 {
        let before = objects(site, cache, "changes").len();
        node.delete(key).await;
        until("the changes are recorded", async || objects(site, cache, "changes").len() > before)
            .await;
    }
}

async fn every_plan_is_restored_after_a_clean_stop(backend: Backend) {
    let mut site = site(backend, ON).await;
    let entries = [
        ("song?id=7", "{\n}"),
        ("app-settings", "1"),
        ("artist-pages?artist=3&page=0&locale=a:b", "2"),
        ("follow?artist=3&account=1", "false"),
        ("reaction?song=7&account=1", "\"like\""),
        ("price?sku=a", r#"{"tags":["t"]}"#),
    ];
    let mut node = Process::on(&site).await;
    for (key, value) in entries {
        node.set(key, value).await;
    }
    node.signal("TERM");
    assert!(node.exit_status().await.success());
    let node = cold_start(&mut site).await;
    for (key, value) in entries {
        assert_eq!(node.peek(key).await.as_deref(), Some(value), "{key}");
    }
    node.invalidate(json!({"tag": "t"})).await;
    assert!(!node.has("price?sku=a").await);
    assert_contains(&command(&site, &node, "list").await, "song: 1 entries as of");
}

async fn a_restore_revives_nothing_and_overwrites_nothing(backend: Backend) {
    let mut site = site(backend, ON).await;
    let node = Process::on(&site).await;
    let keys = ["a", "b", "c", "d", "e"].map(|sku| format!("price?sku={sku}"));
    for (key, tag) in keys.iter().zip(["t", "u", "u", "u", "u"]) {
        node.set(key, json!({"tags": [tag]}).to_string()).await;
    }
    command(&site, &node, "save price").await;
    node.invalidate(json!({"tag": "t"})).await;
    node.delete(&keys[1]).await;
    node.set(&keys[2], "2").await;
    node.with("cache-control", "no-cache").get(&keys[3]).await;
    assert_contains(&command(&site, &node, "restore price").await, "restored 0 entries");
    assert_eq!(node.get(&keys[3]).await.text(), Origin::usual_value(&keys[3]));

    until_recorded(&site, &node, "price", "price?sku=z").await;
    let node = crash(node, &mut site).await;
    for (key, is_back) in keys.iter().zip([false, false, false, true, true]) {
        assert_eq!(node.has(key).await, is_back, "{key}");
    }
}

async fn a_damaged_snapshot_gives_way_to_the_previous_one_whole(backend: Backend) {
    let mut site = site(backend, ON).await;
    let mut node = Process::on(&site).await;
    let large = json!("x".repeat(700_000)).to_string();
    for ids in [0..0, 0..1, 1..5] {
        for key in ids.map(|id| format!("song?id={id}")) {
            node.set(&key, &large).await;
        }
        command(&site, &node, "save song").await;
    }
    let [_, latest] = objects(&site, "song", "snapshots").try_into().unwrap();
    // As a crash in the middle of a later save leaves it.
    fs::create_dir(latest.with_file_name("9000000000000000-00000000")).unwrap();
    fs::write(latest.with_file_name("9000000000000000-00000000/0.chunk"), "half").unwrap();
    let kept = async |node: &Process| {
        node.look_at("/v1/caches/song/keys").await["keys"].as_array().unwrap().len()
    };
    node = crash(node, &mut site).await;
    assert_eq!(kept(&node).await, 5);

    fs::write(latest.join("1.chunk"), "junk").unwrap();
    node = crash(node, &mut site).await;
    assert_eq!((kept(&node).await, node.has("song?id=0").await), (1, true));

    node.signal("KILL");
    site.write_config(&ON.replace(" }", ", retention = 'latest-only' }"));
    node = cold_start(&mut site).await;
    assert_eq!(kept(&node).await, 0);
    assert_contains(&node.log(), "its chunk 1 is damaged");
    assert_contains(&node.log(), "starts cold");
}

async fn a_restore_extends_no_lifetime(backend: Backend) {
    let world = World::on(site(backend, "caches.song.snapshot.store = 'snapshots'").await).await;
    world.set("song?id=1", "1").await;
    world.clock.advance(minutes(5));
    world.set("song?id=2", "2").await;
    world.post("/v1/caches/song/snapshots", json!(null)).await.json();
    world.clock.advance(minutes(6));
    if backend == Backend::Redis {
        world.site.redis().ask::<()>("FLUSHALL");
    }
    let peer = world.peer().await;
    assert_eq!(
        (peer.has("song?id=1").await, peer.get("song?id=2").await.header("age")),
        (false, Some("360"))
    );
    world.clock.advance(minutes(4));
    assert!(!peer.has("song?id=2").await);
}

#[tokio::test]
async fn a_redis_that_comes_back_empty_is_warmed_again() {
    let mut site = site(Backend::Redis, "caches.song.snapshot.store = 'snapshots'").await;
    let (a, b) = (Process::on(&site).await, Process::on(&site).await);
    a.set("song?id=1", "1").await;
    a.set("song?id=2", "2").await;
    command(&site, &a, "save").await;
    b.delete("song?id=2").await;
    site.redis_mut().servers[0].restart().await;
    until("Redis is warm", async || !site.redis().keys("*:value:*").is_empty()).await;
    for node in [&a, &b] {
        node.until_cached("song?id=1", "1").await;
        assert!(!node.has("song?id=2").await);
    }
}

#[tokio::test]
async fn another_layout_in_between_revives_nothing() {
    let site = Site::new(Backend::Memory, &["music"], ON).await;
    let node = Process::on(&site).await;
    node.set("song?id=7", "1").await;
    command(&site, &node, "save song").await;
    drop(node);
    site.install("song_by_name", "music");
    let node = Process::on(&site).await;
    assert!(!node.has("song?id=7").await);
    until_recorded(&site, &node, "song", "song?id=7").await;
    drop(node);
    site.install("music", "music");
    assert!(!Process::on(&site).await.has("song?id=7").await);
}
