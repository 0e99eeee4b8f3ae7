//! An acknowledged write is not lost, and an older version never replaces a newer one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn sigterm_drains_and_after_sigkill_another_node_flushes() {
    let shop = Shop::new("").await;
    let (mut first, mut second, third) = (shop.node().await, shop.node().await, shop.node().await);
    name(&first, 1, "a").await.json();
    first.signal("TERM");
    assert!(first.exit_status().await.success());
    assert_eq!(shop.rows().await, ["1=a"]);

    name(&second, 2, "b").await.json();
    second.signal("KILL");
    second.exit_status().await;
    flush(&third, "users").await;
    assert_eq!(shop.rows().await, ["1=a", "2=b"]);
}

#[tokio::test]
async fn without_redis_neither_reads_nor_writes_fall_back_on_the_origin() {
    let mut shop = Shop::new("").await;
    let node = shop.node().await;
    shop.site.redis_mut().servers[0].kill();
    name(&node, 1, "a").await.assert_problem(503, "Redis is out of reach");
    for refusal in
        [node.get("users?id=1").await, node.lease("users?id=1").await, node.list("users").await]
    {
        refusal.assert_problem(503, "the origin may be behind");
    }
    shop.site.write_config("redis.on_outage = 'serve-stale'");
    assert_eq!(shop.node().await.get("users?id=1").await.status, 404);
}

#[tokio::test]
async fn an_older_write_that_is_restored_after_an_eviction_gives_way_to_a_flushed_one() {
    let shop = Shop::new("caches.users.sync_interval = '50ms'").await;
    let (a, b) = (shop.node().await, shop.node().await);
    name(&a, 1, "old").await.json();
    a.signal("STOP");
    name(&b, 1, "new").await.json();
    flush(&b, "users").await;
    // Time for B to see its write flushed, after which it no longer offers it unasked.
    tokio::time::sleep(millis(500)).await;
    shop.site.redis().ask::<()>(&format!("DEL {}", shop.site.redis().key("*:writes:*")));
    a.signal("CONT");
    a.until_logged("restored from memory").await;
    until("the newer write stands", async || {
        flush(&b, "users").await["waiting"] == 0 && shop.rows().await == ["1=new"]
    })
    .await;
}

#[tokio::test]
async fn a_write_that_was_replaced_still_beats_an_older_copy_after_a_loss() {
    let shop = Shop::new("caches.users.sync_interval = '50ms'").await;
    let (a, b, mut c) = (shop.node().await, shop.node().await, shop.node().await);
    name(&a, 1, "oldest").await.json();
    a.signal("STOP");
    name(&b, 1, "newer").await.json();
    name(&c, 1, "newest").await.json();
    flush(&c, "users").await;
    c.signal("KILL");
    c.exit_status().await;
    // Time for B to see that the write which replaced its own is flushed.
    tokio::time::sleep(millis(500)).await;
    shop.site.redis().ask::<()>(&format!("DEL {}", shop.site.redis().key("*:writes:*")));
    a.signal("CONT");
    a.until_logged("restored from memory").await;
    until("the oldest write gives way", async || {
        flush(&b, "users").await["waiting"] == 0 && shop.rows().await == ["1=newer"]
    })
    .await;
}

#[tokio::test]
async fn an_older_write_that_was_restored_gives_way_after_a_second_loss() {
    let shop = Shop::new("caches.users.sync_interval = '50ms'").await;
    let (a, b, redis) = (shop.node().await, shop.node().await, shop.site.redis());
    name(&a, 1, "old").await.json();
    a.signal("STOP");
    name(&b, 1, "new").await.json();
    flush(&b, "users").await;
    // Time for B to see its write flushed.
    tokio::time::sleep(millis(500)).await;
    b.signal("STOP");
    redis.ask::<()>("FLUSHALL");
    a.signal("CONT");
    until("the older write is restored and flushed", async || {
        a.send("POST", "/v1/caches/users/flush", "").await;
        shop.rows().await == ["1=old"]
    })
    .await;

    a.signal("STOP");
    redis.ask::<()>("FLUSHALL");
    b.signal("CONT");
    until("B has offered its copy", async || !redis.keys("*:writes:*").is_empty()).await;
    a.signal("CONT");
    until("the newer write stands", async || {
        b.send("POST", "/v1/caches/users/flush", "").await;
        shop.rows().await == ["1=new"]
    })
    .await;
}

#[tokio::test]
async fn flushed_copies_do_not_undo_the_newer_write_of_a_node_that_has_stopped() {
    let shop = Shop::new("caches.users.sync_interval = '50ms'").await;
    let (a, b, mut c) = (shop.node().await, shop.node().await, shop.node().await);
    for (node, version) in [(&a, "oldest"), (&b, "newer"), (&c, "newest")] {
        name(node, 1, version).await.json();
        flush(node, "users").await;
        // Time for the node to see its write flushed.
        tokio::time::sleep(millis(500)).await;
    }
    c.signal("TERM");
    c.exit_status().await;

    let (redis, writes) = (shop.site.redis(), shop.site.redis().key("*:writes:*"));
    let payload = || redis.ask::<Option<String>>(&format!("HGET {writes} payload:1"));
    b.signal("STOP");
    redis.ask::<()>("FLUSHALL");
    until("A has offered its copy", async || payload().is_some()).await;
    b.signal("CONT");
    until("B has offered its copy", async || payload().unwrap().contains("newer")).await;
    flush(&a, "users").await;
    assert_eq!(shop.rows().await, ["1=newest"]);
}

#[tokio::test]
async fn a_flushed_copy_does_not_undo_a_newer_write_after_a_restart_from_an_old_dump() {
    let mut shop = Shop::new("caches.users.sync_interval = '50ms'").await;
    let (a, mut b) = (shop.node().await, shop.node().await);
    name(&a, 1, "oldest").await.json();
    flush(&a, "users").await;
    shop.site.redis().ask::<()>("SAVE");
    name(&a, 1, "newer").await.json();
    name(&b, 1, "newest").await.json();
    b.signal("TERM");
    b.exit_status().await;
    // Time for A to see that the write which replaced its own is flushed.
    tokio::time::sleep(millis(500)).await;

    shop.site.redis_mut().servers[0].restart().await;
    let (redis, writes) = (shop.site.redis(), shop.site.redis().key("*:writes:*"));
    until("A has offered its copy", async || {
        redis.ask::<String>(&format!("HGET {writes} payload:1")).contains("newer")
    })
    .await;
    flush(&a, "users").await;
    assert_eq!(shop.rows().await, ["1=newest"]);
}

#[tokio::test]
async fn a_write_is_not_flushed_again_for_ever_while_redis_keeps_losing_it() {
    let config = "caches.users = { sync_interval = '50ms', reconcile_interval = '1s' }";
    let shop = Shop::new(config).await;
    let (node, redis) = (shop.node().await, shop.site.redis());
    name(&node, 1, "a").await.json();
    until("a loss leaves nothing to flush", async || {
        redis.ask::<()>("FLUSHALL");
        until("it is back", async || !redis.keys("*:writes:*").is_empty()).await;
        let is_owed = !redis.keys("*:due:*").is_empty();
        node.send("POST", "/v1/caches/users/flush", "").await;
        // Time for the node to see it flushed.
        tokio::time::sleep(millis(200)).await;
        !is_owed
    })
    .await;
    assert_eq!(shop.rows().await, ["1=a"]);
}

#[tokio::test]
async fn a_flushed_copy_is_not_owed_again_for_having_met_a_newer_unflushed_write() {
    let shop = Shop::new("caches.users.sync_interval = '50ms'").await;
    let (a, mut b, redis) = (shop.node().await, shop.node().await, shop.site.redis());
    name(&a, 1, "flushed").await.json();
    flush(&a, "users").await;
    // Time for A to see its write flushed.
    tokio::time::sleep(millis(500)).await;
    name(&b, 1, "unflushed").await.json();
    a.signal("STOP");
    redis.ask::<()>("FLUSHALL");
    b.until_logged("restored from memory").await;
    b.signal("KILL");
    b.exit_status().await;
    a.signal("CONT");
    // Time for A to offer its copy.
    tokio::time::sleep(millis(1000)).await;

    redis.ask::<()>("FLUSHALL");
    until("A has offered its copy", async || !redis.keys("*:writes:*").is_empty()).await;
    assert!(redis.keys("*:due:*").is_empty());
}

#[tokio::test]
async fn a_write_is_restored_if_the_one_that_replaced_it_is_lost_unflushed() {
    let shop = Shop::new("caches.users.sync_interval = '50ms'").await;
    let (a, mut b) = (shop.node().await, shop.node().await);
    name(&a, 1, "kept").await.json();
    name(&b, 1, "lost").await.json();
    b.signal("KILL");
    b.exit_status().await;
    // Time for A to see that its write has been replaced.
    tokio::time::sleep(millis(500)).await;
    shop.site.redis().ask::<()>(&format!("DEL {}", shop.site.redis().key("*:writes:*")));
    a.until_logged("restored from memory").await;
    flush(&a, "users").await;
    shop.until_rows(&["1=kept"]).await;
}

#[tokio::test]
async fn what_redis_evicts_is_restored_from_memory_and_a_deleted_key_is_not() {
    let shop = Shop::new("caches.users.sync_interval = '50ms'").await;
    let (a, b) = (shop.node().await, shop.node().await);
    for (evicted, version) in [("*:writes:*", "x"), ("*:due:*", "y")] {
        name(&a, 1, version).await.json();
        name(&a, 2, version).await.json();
        b.delete("users?id=2").await;
        shop.site.redis().ask::<()>(&format!("DEL {}", shop.site.redis().key(evicted)));
        until("the newest of each is flushed", async || {
            flush(&b, "users").await["waiting"] == 0
                && shop.rows().await == [format!("1={version}")]
        })
        .await;
    }
}

#[tokio::test]
async fn a_list_has_the_unflushed_writes_of_a_lane_that_redis_evicted() {
    let shop = Shop::new("").await;
    let node = shop.node().await;
    name(&node, 1, "unflushed").await.json();
    shop.site.redis().ask::<()>(&format!("DEL {}", shop.site.redis().key("*:due:*")));
    assert_eq!(node.list("users").await.emails(), ["1@x"]);
}

#[tokio::test]
async fn an_evicted_lane_is_noticed_after_an_eviction_of_the_records() {
    let shop = Shop::new("").await;
    let (node, redis) = (shop.node().await, shop.site.redis());
    name(&node, 1, "flushed").await.json();
    flush(&node, "users").await;
    redis.ask::<()>(&format!("DEL {}", redis.key("*:writes:*")));
    name(&node, 2, "unflushed").await.json();
    redis.ask::<()>(&format!("DEL {}", redis.key("*:due:*")));
    assert_eq!(node.list("users").await.emails(), ["1@x", "2@x"]);
}

#[tokio::test]
async fn a_flushed_write_keeps_its_time_of_reconciliation_if_redis_evicts_that() {
    let shop = Shop::new("").await;
    let (node, redis) = (shop.node().await, shop.site.redis());
    name(&node, 1, "flushed").await.json();
    flush(&node, "users").await;
    let lane = redis.key("*:settled:*");
    let time = redis.ask::<String>(&format!("ZSCORE {lane} 1"));
    redis.ask::<()>(&format!("DEL {lane}"));
    flush(&node, "users").await;
    assert_eq!(redis.ask::<String>(&format!("ZSCORE {lane} 1")), time);
}

#[tokio::test]
async fn a_write_that_redis_is_done_with_still_beats_an_older_copy_after_a_loss() {
    let config = "caches.users = { sync_interval = '50ms', reconcile_interval = '100ms' }";
    let shop = Shop::new(config).await;
    let ((mut a, to_a), b) = (Process::relayed(&shop.site).await, shop.node().await);
    name(&a, 1, "old").await.json();
    to_a.set(Flow::Cut);
    // A whole row stays cached after its flush, and so Redis keeps its record.
    b.set("users?id=1", r#"{"id": 1, "email": null, "role": "member", "name": "new"}"#).await;
    flush(&b, "users").await;

    let (redis, writes) = (shop.site.redis(), shop.site.redis().key("*:writes:*"));
    // B restores another write, and so has compared its copies with Redis. That counts as a loss, too.
    let let_b_compare = async || {
        let restores = || b.log().matches("restored from memory").count();
        let before = restores();
        name(&b, 2, "other").await.json();
        redis.ask::<()>(&format!("HDEL {writes} record:2 payload:2"));
        until("B has restored it", async || restores() > before).await;
    };
    let_b_compare().await;
    b.invalidate(json!({"cache": "users", "entry": {"id": 1}})).await;
    until("Redis is done with it", async || {
        !redis.ask::<bool>(&format!("HEXISTS {writes} record:1"))
    })
    .await;
    let_b_compare().await;
    let_b_compare().await;

    redis.ask::<()>("FLUSHALL");
    to_a.set(Flow::Open);
    a.until_redis_is("ok").await;
    a.signal("TERM");
    a.exit_status().await;
    until("the newer write stands", async || {
        b.send("POST", "/v1/caches/users/flush", "").await;
        shop.rows().await == ["1=new", "2=other"]
    })
    .await;
}

#[tokio::test]
async fn after_a_restart_from_an_old_dump_the_newest_version_wins_everywhere() {
    let mut shop = Shop::new("caches.users.sync_interval = '50ms'").await;
    let (a, b) = (shop.node().await, shop.node().await);
    name(&a, 1, "old").await.json();
    name(&a, 2, "old").await.json();
    shop.site.redis().ask::<()>("SAVE");
    name(&b, 1, "flushed").await.json();
    flush(&b, "users").await;
    name(&b, 2, "unflushed").await.json();
    shop.site.redis_mut().servers[0].restart().await;
    for node in [&a, &b] {
        node.until_redis_is("ok").await;
        until("the node reads the newest", async || {
            let list = node.list("users").await;
            list.status == 200
                && list.json()[0]["name"] == "flushed"
                && list.json()[1]["name"] == "unflushed"
        })
        .await;
    }
    flush(&a, "users").await;
    assert_eq!(shop.rows().await, ["1=flushed", "2=unflushed"]);
}

#[tokio::test]
async fn twenty_thousand_acknowledged_writes_survive_kills_and_restarts() {
    const WRITERS: u32 = 50;
    let config = "redis.claim_lifetime = '200ms'\ncaches.users = { flush_interval = '100ms', sync_interval = '500ms', load_timeout = '2s' }";
    let mut shop = Shop::new(config).await;
    shop.site.redis().keep_appending();
    let mut nodes = [shop.node().await, shop.node().await];
    let clients = RefCell::new(nodes.each_ref().map(|node| Client::clone(node)));
    // For each key: the last value that was acknowledged, and the last that was sent.
    let (history, acknowledged) = (RefCell::new(BTreeMap::<u32, (u32, u32)>::new()), Cell::new(0));

    let write = async |writer: u32| {
        for value in (1..).take_while(|_| acknowledged.get() < 20_000) {
            let (id, client) =
                (value % 40 * WRITERS + writer, clients.borrow()[value as usize / 7 % 2].clone());
            history.borrow_mut().entry(id).or_default().1 = value;
            if client
                .try_put(&format!("users?id={id}"), &json!({"name": value.to_string()}).to_string())
                .await
            {
                history.borrow_mut().entry(id).or_default().0 = value;
                acknowledged.set(acknowledged.get() + 1);
            } else {
                tokio::time::sleep(millis(5)).await;
            }
        }
    };
    let disturb = async {
        for step in 1..=8 {
            while let before = acknowledged.get()
                && before < step * 2200
            {
                until("more writes are acknowledged", async || acknowledged.get() > before).await;
            }
            let Database::Postgres(postgres) = &mut shop.database else { unreachable!() };
            match step % 4 {
                1 => shop.site.redis_mut().servers[0].restart().await,
                3 => postgres.server.restart().await,
                which => {
                    let which = which as usize / 2;
                    nodes[which].signal("KILL");
                    nodes[which] = shop.node().await;
                    clients.borrow_mut()[which] = Client::clone(&nodes[which]);
                }
            }
        }
    };
    tokio::join!(join_all((0..WRITERS).map(write)), disturb);

    until("all is flushed", async || flush(&nodes[0], "users").await["waiting"] == 0).await;
    let rows: BTreeMap<u32, u32> = shop
        .rows()
        .await
        .iter()
        .map(|row| row.split_once('=').unwrap())
        .map(|(id, value)| (id.parse().unwrap(), value.parse().unwrap()))
        .collect();
    for (id, (acknowledged, sent)) in history.take() {
        let stored = rows.get(&id).copied().unwrap_or_default();
        assert!(
            (acknowledged..=sent).contains(&stored),
            "key {id} has {stored}, not {acknowledged} to {sent}"
        );
    }
}
