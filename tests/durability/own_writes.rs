//! A node reads no value from before its own write, whatever Redis loses.

use super::*;

on_every_table!(
    a_node_reads_its_evicted_writes_in_every_way,
    a_node_does_not_take_what_another_has_loaded_since_the_eviction,
    a_node_reads_its_writes_right_after_a_flush_of_redis,
    a_node_does_not_read_the_older_write_in_a_dump,
);

/// Row 1 is renamed and row 2 deleted, and only the node's copies know it.
async fn write_and_evict(shop: &Shop, node: &Client) {
    shop.database.put(1, "old@x", "admin").await;
    shop.database.put(2, "2@x", "admin").await;
    name(node, 1, "new").await.json();
    node.delete("users?id=2").await;
    node.invalidate(json!({"cache": "users", "all": true})).await;
    let redis = shop.site.redis();
    for records in redis.keys("*:writes:*") {
        redis.ask::<()>(&format!("DEL {records}"));
    }
}

/// The node may put its writes back before the other has loaded anything, so this tries until it has not.
async fn evict_until(shop: &Shop, node: &Client, other_has_old: impl AsyncFn() -> bool) {
    until("the other node has loaded what is old", async || {
        write_and_evict(shop, node).await;
        other_has_old().await
    })
    .await;
}

async fn a_node_reads_its_evicted_writes_in_every_way(table: Table) {
    let shop = Shop::of(table, "").await;
    let node = shop.node().await;
    // First, as putting a write back brings on a flush, after which a lease is rightly granted.
    write_and_evict(&shop, &node).await;
    assert_eq!(node.lease("users?id=1").await.json()["name"], "new");
    write_and_evict(&shop, &node).await;
    assert_eq!(node.get("users?id=1").await.json()["name"], "new");
    write_and_evict(&shop, &node).await;
    assert_eq!(node.get("users?id=2").await.status, 404);
    write_and_evict(&shop, &node).await;
    assert_eq!(node.list("users").await.emails(), ["1@x"]);
    write_and_evict(&shop, &node).await;
    assert_eq!(node.get("users?email=old@x").await.status, 404);
    write_and_evict(&shop, &node).await;
    let batch = node.post("/v1/caches/users/get-many", json!([{"id": 1}, {"id": 2}])).await;
    assert_contains(batch.text(), "1@x");
    assert!(!batch.text().contains("2@x"), "{}", batch.text());
}

async fn a_node_does_not_take_what_another_has_loaded_since_the_eviction(table: Table) {
    let shop = Shop::of(table, "").await;
    let (a, b) = (shop.node().await, shop.node().await);
    evict_until(&shop, &a, async || b.get("users?id=1").await.json()["email"] == "old@x").await;
    assert_eq!(a.get("users?id=1").await.json()["name"], "new");

    evict_until(&shop, &a, async || b.list("users").await.emails() == ["old@x", "2@x"]).await;
    assert_eq!(a.list("users").await.emails(), ["1@x"]);
}

async fn a_node_reads_its_writes_right_after_a_flush_of_redis(table: Table) {
    let shop = Shop::of(table, "").await;
    let node = shop.node().await;
    for round in 0..20 {
        name(&node, 1, &round.to_string()).await.json();
        shop.site.redis().ask::<()>("FLUSHALL");
        for _ in 0..5 {
            assert_eq!(node.get("users?id=1").await.json()["name"], round.to_string());
        }
    }
}

async fn a_node_does_not_read_the_older_write_in_a_dump(table: Table) {
    let mut shop = Shop::of(table, "caches.users.sync_interval = '50ms'").await;
    let node = shop.node().await;
    name(&node, 1, "old").await.json();
    name(&node, 2, "old").await.json();
    shop.site.redis().ask::<()>("SAVE");
    name(&node, 1, "new").await.json();
    node.delete("users?id=2").await;
    flush_and_sync(&node, "users").await;

    shop.site.redis_mut().servers[0].restart().await;
    let mut read = None;
    until("Redis answers", async || read.insert(node.list("users").await).status == 200).await;
    assert_eq!(read.unwrap().emails(), ["1@x"]);
    assert_eq!(node.get("users?id=1").await.json()["name"], "new");
    assert_eq!(node.get("users?id=2").await.status, 404);
}

#[tokio::test]
async fn a_node_does_not_take_the_fill_of_anothers_lease_for_newer() {
    let shop = Shop::new("").await;
    let (a, b) = (shop.node().await, shop.node().await);
    write_and_evict(&shop, &a).await;
    let lease = b.lease("users?id=1").await;
    let filled = a.holding(&lease).put("users?id=1", r#"{"id": 1, "name": "old"}"#).await;
    assert_eq!(filled.json()["stored"], true);
    assert_eq!(a.get("users?id=1").await.json()["name"], "new");
}

#[tokio::test]
async fn the_redis_port_shows_no_row_that_the_node_has_deleted() {
    let shop = Shop::new("resp_listen = 0").await;
    let (a, b) = (shop.node().await, shop.node().await);
    let mut redis = Resp::connect(a.resp_address()).await;
    for (command, nothing) in [("EXISTS", json!(0)), ("GETDEL", Value::Null), ("GET", Value::Null)]
    {
        evict_until(&shop, &a, async || b.get("users?id=2").await.status == 200).await;
        assert_eq!(redis.ask(&format!("{command} users:2")).await, nothing, "{command}");
    }
}

#[tokio::test]
async fn a_full_redis_takes_a_lost_write_back() {
    let shop = Shop::new("").await;
    let (mut node, redis) = (shop.node().await, shop.site.redis());
    name(&node, 1, "kept").await.json();
    redis.ask::<()>("CONFIG SET maxmemory 1");
    redis.ask::<()>("FLUSHALL");
    assert_eq!(node.get("users?id=1").await.json()["name"], "kept");
    node.signal("TERM");
    node.exit_status().await;
    assert_eq!(shop.rows().await, ["1=kept"]);
}
