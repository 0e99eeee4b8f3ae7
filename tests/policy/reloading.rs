//! A reload drops no request, and a bad module never displaces a good one.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use sha2::{Digest, Sha256};

use crate::support::*;

on_every_backend!(
    a_changed_predicate_keeps_entries_warm,
    a_changed_key_shape_starts_cold_and_so_does_going_back,
    a_load_from_before_a_new_layout_is_not_served_after_it,
);

fn digest_of(name: &str) -> String {
    format!("{:x}", Sha256::digest(fs::read(module(name)).unwrap()))
}

/// Waits for the service to notice by itself.
async fn until_serving(node: &Client, name: &str) {
    let digest = digest_of(name);
    until(&format!("{name} serves"), async || {
        node.look_at("/v1/policies").await["modules"][0]["sha256"] == digest
    })
    .await;
}

async fn a_changed_predicate_keeps_entries_warm(backend: Backend) {
    let world = World::start(backend, "").await;
    world.set("song?id=1", r#"{"draft": true}"#).await;
    world.install("song_strict", "music").await;
    assert!(world.get("song?id=1").await.is_hit());
    assert_eq!(world.put("song?id=2", r#"{"draft": true}"#).await.json()["reason"], "rejected");
}

async fn a_changed_key_shape_starts_cold_and_so_does_going_back(backend: Backend) {
    let world = World::start(backend, "").await;
    world.set("song?id=1", "1").await;
    world.set("song?id=2", "1").await;
    world.install("song_by_name", "music").await;
    assert!(!world.has("song?id=1").await);
    world.delete("song?id=1").await;
    world.install("music", "music").await;
    assert!(!world.has("song?id=1").await && !world.has("song?id=2").await);
}

async fn a_load_from_before_a_new_layout_is_not_served_after_it(backend: Backend) {
    let world = World::start(backend, "").await;
    world.origin.set("song?id=1", "1");
    let (read, held) = world.origin.hold_one(|| world.start_get("song?id=1")).await;
    world.install("song_by_name", "music").await;
    world.delete("song?id=1").await;
    world.install("music", "music").await;
    drop(held);
    assert_eq!(read.await.unwrap().text(), "1");
    assert!(!world.has("song?id=1").await);
}

#[tokio::test]
async fn a_lease_from_before_a_new_layout_gets_no_stand_in_from_the_old_one() {
    let world = World::start(Backend::Memory, "").await;
    let key = "song?id=1";
    world.origin.set(key, "1");
    let first = world.holding(&world.lease(key).await);
    world.delete(key).await;
    let (second, waiter) = (world.holding(&world.lease(key).await), world.start_get(key));
    world.until_figure("song", "/backlog/waiters", 1).await;
    world.install("song_by_name", "music").await;
    // The waiter takes over, and so fills the old layout after it has ended.
    second.give_up(key).await;
    assert_eq!(waiter.await.unwrap().text(), "1");
    world.delete(key).await;
    assert_eq!(first.give_up(key).await.status, 204);
}

#[tokio::test]
async fn a_bad_file_leaves_the_last_good_version_serving() {
    let site = Site::new(Backend::Memory, &["music"], "").await;
    let node = Process::on(&site).await;
    node.set("song?id=7", "1").await;
    let whole = fs::read(module("music")).unwrap();
    for (bytes, reason) in [
        (&whole[..whole.len() / 2], "not a whole, valid module"),
        (b"", "the file is empty"),
        (b"<html>", "not WebAssembly"),
        (b"\0asm\x01\0\0\0", "not a Larder policy"),
    ] {
        fs::write(site.path("policies/music.wasm"), bytes).unwrap();
        node.until_logged(reason).await;
        assert_contains(&node.error_of("music.wasm").await.unwrap(), reason);
        assert_eq!(node.get("song?id=7").await.text(), "1");
    }
    site.install("music", "music");
    until("the error clears", async || node.error_of("music.wasm").await.is_none()).await;
    assert!(node.get("song?id=7").await.is_hit());
}

#[tokio::test]
async fn every_way_of_replacing_a_module_is_noticed_every_time() {
    let world = World::with_modules(&["music"], "").await;
    world.set("song?id=7", "1").await;
    let path = |name: &str| world.site.path(name);
    let file = path("policies/music.wasm");
    let copy = |version: &str, to: &std::path::Path| _ = fs::copy(module(version), to).unwrap();
    let fresh_folder = |version: &str| {
        let folder = tempfile::tempdir_in(world.site.folder()).unwrap().keep();
        copy(version, &folder.join("music.wasm"));
        folder
    };
    let relink = |target: &std::path::Path, name: &str| {
        symlink(target, path("link")).unwrap();
        fs::rename(path("link"), path(name)).unwrap();
    };
    let ways: [&dyn Fn(&str); 5] = [
        &|version| copy(version, &file),
        &|version| world.site.install(version, "music"),
        // As an editor saves.
        &|version| {
            fs::rename(&file, path("policies/music.wasm~")).unwrap();
            copy(version, &file);
        },
        &|version| {
            let folder = fresh_folder(version);
            fs::remove_dir_all(path("policies")).unwrap();
            fs::rename(folder, path("policies")).unwrap();
        },
        // As Kubernetes updates a mount.
        &|version| {
            relink(&fresh_folder(version), "policies/..data");
            if !file.is_symlink() {
                relink("..data/music.wasm".as_ref(), "policies/music.wasm");
            }
        },
    ];
    for replace in ways {
        for version in ["song_strict", "music", "song_strict", "music"] {
            replace(version);
            until_serving(&world, version).await;
            assert!(world.get("song?id=7").await.is_hit());
        }
    }
}

#[tokio::test]
async fn modules_are_added_renamed_and_removed() {
    let world = World::with_modules(&[], "").await;
    world.get("kv?key=a").await.assert_problem(404, "no policy declares a cache `kv`");
    world.site.install("kv", "kv");
    until_serving(&world, "kv").await;
    world.set("kv?key=a", "1").await;

    fs::rename(world.site.path("policies/kv.wasm"), world.site.path("policies/bytes.wasm"))
        .unwrap();
    world.larder.reload().await;
    assert_eq!(world.look_at("/v1/caches/kv").await["policy"], "bytes.wasm");
    assert!(world.has("kv?key=a").await);

    fs::remove_file(world.site.path("policies/bytes.wasm")).unwrap();
    until("the cache is gone", async || world.get("kv?key=a").await.status == 404).await;
    assert_eq!(world.look_at("/v1/caches").await["caches"], json!([]));
}

#[tokio::test]
async fn a_newcomer_that_declares_a_serving_cache_waits_its_turn() {
    let world = World::with_modules(&["music"], "").await;
    world.install("song_strict", "a-rival").await;
    let error = world.error_of("a-rival.wasm").await.unwrap();
    assert_contains(&error, "a-rival.wasm and music.wasm both declare the cache `song`");
    assert_eq!(world.look_at("/v1/caches/song").await["policy"], "music.wasm");

    fs::remove_file(world.site.path("policies/music.wasm")).unwrap();
    world.larder.reload().await;
    assert_eq!(world.look_at("/v1/caches/song").await["policy"], "a-rival.wasm");
}

#[tokio::test]
async fn bad_settings_leave_the_last_good_ones_in_force() {
    let world = World::with_modules(&["music"], "").await;
    for (config, reason) in [
        ("caches.song.expire_after_wirte = '1m'", "did you mean `expire_after_write`?"),
        (
            "caches.song.origin.http = 'http://127.0.0.1:1/{name}'",
            "has `{name}`, but its key parts are: `id`",
        ),
    ] {
        world.reconfigure(config).await;
        assert_contains(&world.error_of("larder.toml").await.unwrap(), reason);
        assert_eq!(world.with("cache-control", "no-cache").get("song?id=7").await.status, 200);
    }
    world.site.write_config("caches.song.enabled = false");
    until("the change is noticed", async || !world.has("song?id=7").await).await;
    assert_eq!(world.error_of("larder.toml").await, None);
}

#[tokio::test]
async fn a_reload_drops_no_request_and_memory_levels_off() {
    let site = Site::new(Backend::Memory, &["music"], "").await;
    let node = Process::on(&site).await;
    let stop = Arc::new(AtomicBool::new(false));
    let read = |reader: u64| {
        let (client, stop) = (Client::clone(&node), stop.clone());
        tokio::spawn(async move {
            for round in (0..).take_while(|_| !stop.load(Relaxed)) {
                let key = format!("song?id={}", (reader + round) % 20);
                assert_eq!(client.get(&key).await.text(), Origin::usual_value(&key));
                tokio::time::sleep(millis(2)).await;
            }
        })
    };
    let readers: Vec<_> = (0..4).map(read).collect();
    let mut resident = Vec::new();
    for (reload, version) in (1..=500).zip(["song_strict", "song_by_name", "music"].iter().cycle())
    {
        site.install(version, "music");
        until_serving(&node, version).await;
        if reload % 100 == 0 {
            resident.push(node.resident_kib());
        }
    }
    stop.store(true, Relaxed);
    for reader in readers {
        reader.await.unwrap();
    }
    // Keeping each module alive would cost several hundred KiB a reload.
    assert!(resident[4] < resident[1] + 20 * 1024, "{resident:?}");
}

#[tokio::test]
async fn a_write_from_before_a_new_layout_outdates_what_that_has_loaded() {
    let world = World::with_modules(&["music"], "").await;
    let write = async || {
        world.install("song_by_name", "music").await;
        world.get("song?id=7").await;
        assert!(world.has("song?id=7").await);
        std::io::Result::Ok(Some(larder::sdk::json!("new")))
    };
    world.larder.write_with(&music::SongKey { id: 7 }, write).await.unwrap();
    assert!(!world.has("song?id=7").await);
}
