//! An acknowledged write outlives a stop, an outage and the eviction of a lane.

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

#[tokio::test]
async fn a_list_has_the_unflushed_writes_of_short_lanes_and_of_long_ones() {
    let shop = Shop::new("").await;
    let node = shop.node().await;
    for ids in [0..900, 900..2500] {
        let row = |id| json!({"key": {"id": id}, "value": {"email": format!("{id}@x")}});
        node.post("/v1/caches/users/set-many", ids.clone().map(row).collect()).await.json();
        node.invalidate(json!({"cache": "users", "all": true})).await;
        assert_eq!(node.list("users").await.emails().len(), ids.end);
    }
}
