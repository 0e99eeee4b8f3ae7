//! Rolling policy changes: nodes on different layouts still invalidate each other.

use super::*;

/// A node with a policies folder of its own, in which this module is the only one.
async fn node_with(site: &Site, name: &str) -> Process {
    std::fs::create_dir_all(site.path(name)).unwrap();
    std::fs::copy(module(name), site.path(&format!("{name}/policy.wasm"))).unwrap();
    Process::start(Process::command(site.folder()).args(["--policies", name])).await
}

#[tokio::test]
async fn a_change_on_either_layout_reaches_both() {
    let site = Site::new(Backend::Redis, &["music"], "").await;
    let (old, new) = (Process::on(&site).await, node_with(&site, "song_by_name").await);
    for (changer, other) in [(&old, &new), (&new, &old)] {
        other.get("song?id=7").await;
        assert!(other.has("song?id=7").await);
        let removed = changer.delete("song?id=7").await;
        assert!(!other.after(&removed).has("song?id=7").await);

        other.get("song?id=7").await;
        let written = changer.put("song?id=7", "1").await;
        assert!(!other.after(&written).has("song?id=7").await && changer.has("song?id=7").await);
    }
}

#[tokio::test]
async fn a_rollback_by_restart_does_not_revive_what_was_invalidated_meanwhile() {
    let site = Site::new(Backend::Redis, &["music"], "").await;
    Process::on(&site).await.set("song?id=7", "1").await;
    assert!(Process::on(&site).await.has("song?id=7").await);
    node_with(&site, "song_by_name").await.delete("song?id=7").await;
    assert!(!Process::on(&site).await.has("song?id=7").await);
}

#[tokio::test]
async fn a_write_clears_a_dependent_that_only_another_node_has_loaded() {
    let site = Site::new(Backend::Redis, &["music"], "").await;
    let (old, new) = (Process::on(&site).await, node_with(&site, "charts").await);
    new.set("charts", "1").await;
    let written = old.put("song?id=7", "1").await;
    assert!(!new.after(&written).has("charts").await);
}

#[tokio::test]
async fn a_token_reaches_a_layout_that_began_while_redis_was_out_of_reach() {
    let site = Site::new(Backend::Redis, &["music"], "redis.max_lag = '30s'").await;
    let ((node, to_redis), other) =
        (Process::relayed(&site).await, node_with(&site, "music").await);
    let key = "song?id=7";
    site.origin.set(key, "1");
    to_redis.set(Flow::Cut);
    site.install("song_by_name", "music");
    node.until_logged("music.wasm is serving `song`\n").await;
    assert_eq!(node.get(key).await.text(), "1");

    site.origin.set(key, "2");
    let read = node.after(&other.delete(key).await).start_get(key);
    to_redis.set(Flow::Open);
    assert_eq!(read.await.unwrap().text(), "2");
}

#[tokio::test]
async fn a_write_that_is_restored_on_one_layout_reaches_the_other() {
    let config = "caches.song = { write = 'behind', flush_interval = '1h' }";
    let site = Site::new(Backend::Redis, &["music"], config).await;
    let (old, new) = (Process::on(&site).await, node_with(&site, "song_by_name").await);
    let key = "song?id=7";
    site.origin.set(key, "1");
    old.set(key, "2").await;
    old.signal("STOP");
    site.redis().ask::<()>("FLUSHALL");
    let table = new.look_at("/v1/caches/song").await["redis_table"].take();
    until("the other node has registered its layout again", async || {
        let is_listed = |state: &&String| {
            let listing = format!("HGET {state} listeners:service.default:song");
            site.redis()
                .ask::<Option<String>>(&listing)
                .is_some_and(|all| all.contains(table.as_str().unwrap()))
        };
        site.redis().keys("*:state:*").iter().filter(is_listed).count() == 16
    })
    .await;
    until("the older value is cached", async || new.get(key).await.is_hit()).await;
    old.signal("CONT");
    until("the restored write is read", async || new.get(key).await.text() == "2").await;
    assert_eq!(old.get(key).await.text(), "2");
}
