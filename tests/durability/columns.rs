//! Writes of single columns: none is lost, and no read keeps a part of a row for the whole.

use futures_util::future::join_all;

use super::*;

on_every_table!(
    a_good_column_outlives_a_refused_one_that_is_corrected,
    dropping_a_refused_write_keeps_the_good_ones_before_and_after_it,
    a_write_that_is_dropped_on_another_node_is_not_restored,
    a_refused_deletion_holds_later_writes_until_it_is_retried_or_dropped,
    columns_outlive_a_restart_from_an_old_dump,
    columns_outlive_the_loss_of_all_that_redis_had,
    a_lost_column_is_restored_although_a_later_one_is_flushed,
    a_lost_deletion_is_restored_with_the_write_after_it,
    earlier_writes_that_the_first_release_recorded_are_flushed,
    a_row_reads_whole_after_its_flush_whoever_read_it_meanwhile,
);

const SYNCS_OFTEN: &str = "caches.users.sync_interval = '50ms'";

/// User 1 is `old`, and no role may be `bad`.
async fn with_a_row(table: Table, config: &str) -> Shop {
    let shop = Shop::of(table, config).await;
    let columns = "id integer PRIMARY KEY, email text, role text CHECK (role <> 'bad'), name text";
    let row = "INSERT INTO users VALUES (1, 'old', 'old', 'old')";
    shop.database.run(&format!("DROP TABLE users; CREATE TABLE users ({columns}); {row}")).await;
    shop
}

async fn put(node: &Client, column: &str, value: &str) {
    node.set("users?id=1", json!({column: value}).to_string()).await;
}

async fn until_set_aside(node: &Client) {
    until("it is set aside", async || flush(node, "users").await["set_aside"] == 1).await;
}

async fn until_flushed(shop: &Shop, node: &Client, row: &str) {
    until(&format!("the row is {row}"), async || {
        node.send("POST", "/v1/caches/users/flush", "").await;
        shop.select("email || ' ' || role || ' ' || name").await == [row]
    })
    .await;
}

async fn a_good_column_outlives_a_refused_one_that_is_corrected(table: Table) {
    let shop = with_a_row(table, "").await;
    let node = shop.node().await;
    put(&node, "name", "new").await;
    put(&node, "role", "bad").await;
    until_set_aside(&node).await;
    put(&node, "role", "good").await;
    until_flushed(&shop, &node, "old good new").await;
    assert_eq!(flush(&node, "users").await["set_aside"], 0);
}

async fn dropping_a_refused_write_keeps_the_good_ones_before_and_after_it(table: Table) {
    let shop = with_a_row(table, "").await;
    let node = shop.node().await;
    put(&node, "name", "new").await;
    put(&node, "role", "bad").await;
    until_set_aside(&node).await;
    put(&node, "email", "new").await;
    until_set_aside(&node).await;
    let shown = flush(&node, "users").await["writes_set_aside"][0]["value_text"].take();
    assert_contains(shown.as_str().unwrap(), r#""role":"bad""#);
    node.post("/v1/caches/users/unflushed/drop", json!(["1"])).await.json();
    until_flushed(&shop, &node, "new old new").await;
    assert_eq!(node.get("users?id=1").await.json()["role"], "old");
}

async fn a_write_that_is_dropped_on_another_node_is_not_restored(table: Table) {
    let shop = with_a_row(table, "").await;
    let (a, b) = (shop.node().await, shop.node().await);
    put(&a, "role", "bad").await;
    until_set_aside(&b).await;
    b.post("/v1/caches/users/unflushed/drop", json!(["1"])).await.json();
    until("A has let its copy go", async || {
        a.send("GET", "/metrics", "").await.text().contains("\nlarder_unflushed_bytes 0.0\n")
    })
    .await;
}

async fn a_refused_deletion_holds_later_writes_until_it_is_retried_or_dropped(table: Table) {
    let shop = with_a_row(table, "").await;
    let node = shop.node().await;
    shop.database
        .run("CREATE TABLE orders (buyer integer REFERENCES users); INSERT INTO orders VALUES (1)")
        .await;
    for (resolution, row) in [("drop", "old drop"), ("retry", "none retry")] {
        node.delete("users?id=1").await;
        put(&node, "name", resolution).await;
        until_set_aside(&node).await;
        if resolution == "retry" {
            shop.database.run("DELETE FROM orders").await;
        }
        node.post(&format!("/v1/caches/users/unflushed/{resolution}"), json!(["1"])).await.json();
        until(row, async || shop.select("coalesce(email, 'none') || ' ' || name").await == [row])
            .await;
    }
}

#[tokio::test]
async fn a_write_that_sqlite_ignores_or_cannot_check_is_set_aside() {
    let shop = Shop::of(Table::Sqlite, "").await;
    let columns = "id integer PRIMARY KEY, email text UNIQUE ON CONFLICT IGNORE, role text CHECK (role->>'a' <> 1), name text";
    let rows = "INSERT INTO users (id, email) VALUES (1, 'taken'), (2, 'free')";
    shop.database.run(&format!("DROP TABLE users; CREATE TABLE users ({columns}); {rows}")).await;
    let node = shop.node().await;
    put(&node, "role", "no JSON").await;
    for key in ["users?id=2", "users?id=3"] {
        node.set(key, r#"{"email": "taken"}"#).await;
    }
    until("all are set aside", async || flush(&node, "users").await["set_aside"] == 3).await;
}

#[tokio::test]
async fn a_write_that_row_level_security_refuses_is_set_aside() {
    let shop = with_a_row(Table::Postgres, "").await;
    let security = "ALTER TABLE users ENABLE ROW LEVEL SECURITY; CREATE POLICY humble ON users USING (true) WITH CHECK (role <> 'admin')";
    shop.database.run(security).await;
    let node = shop.clerk().await;
    put(&node, "role", "admin").await;
    until_set_aside(&node).await;
}

async fn columns_outlive_a_restart_from_an_old_dump(table: Table) {
    let mut shop = with_a_row(table, SYNCS_OFTEN).await;
    let node = shop.node().await;
    put(&node, "name", "new").await;
    shop.site.redis().ask::<()>("SAVE");
    put(&node, "role", "new").await;
    shop.site.redis_mut().servers[0].restart().await;
    until_flushed(&shop, &node, "old new new").await;
}

async fn columns_outlive_the_loss_of_all_that_redis_had(table: Table) {
    let shop = with_a_row(table, SYNCS_OFTEN).await;
    let (a, b) = (shop.node().await, shop.node().await);
    put(&a, "name", "new").await;
    put(&b, "role", "older").await;
    put(&a, "role", "new").await;
    put(&b, "email", "new").await;
    shop.site.redis().ask::<()>("FLUSHALL");
    until_flushed(&shop, &a, "new new new").await;
}

async fn a_lost_column_is_restored_although_a_later_one_is_flushed(table: Table) {
    let shop = with_a_row(table, SYNCS_OFTEN).await;
    let (a, b, redis) = (shop.node().await, shop.node().await, shop.site.redis());
    a.set("users?id=1", r#"{"name": "lost", "role": "lost"}"#).await;
    a.signal("STOP");
    redis.ask::<()>(&format!("DEL {}", redis.key("*:writes:*")));
    put(&b, "role", "new").await;
    until_flushed(&shop, &b, "old new old").await;
    a.signal("CONT");
    until_flushed(&shop, &b, "old new lost").await;
}

async fn a_lost_deletion_is_restored_with_the_write_after_it(table: Table) {
    let shop = with_a_row(table, SYNCS_OFTEN).await;
    let node = shop.node().await;
    node.delete("users?id=1").await;
    put(&node, "name", "new").await;
    shop.site.redis().ask::<()>("FLUSHALL");
    until("the row is made anew", async || {
        node.send("POST", "/v1/caches/users/flush", "").await;
        shop.select("coalesce(email, 'none') || ' ' || name").await == ["none new"]
    })
    .await;
}

async fn a_row_reads_whole_after_its_flush_whoever_read_it_meanwhile(table: Table) {
    let shop = Shop::of(table, "").await;
    let rows = Vec::from_iter((0..200).map(|id| format!("({id}, '{id}@x')"))).join(", ");
    shop.database.run(&format!("INSERT INTO users (id, email) VALUES {rows}")).await;
    let (node, is_flushed) = (shop.node().await, std::cell::Cell::new(false));
    for round in 0..3 {
        let items =
            (0..200).map(|id| json!({"key": {"id": id}, "value": {"name": round.to_string()}}));
        node.post("/v1/caches/users/set-many", items.collect()).await.json();
        is_flushed.set(false);
        let read = async |id| {
            while !is_flushed.get() {
                node.get(&format!("users?id={id}")).await;
            }
        };
        tokio::join!(join_all([0, 70, 140, 199].map(read)), async {
            until("all is flushed", async || flush(&node, "users").await["waiting"] == 0).await;
            is_flushed.set(true);
        });
        for id in [0, 70, 140, 199] {
            let row = node.get(&format!("users?id={id}")).await.json();
            assert_eq!(row["email"], format!("{id}@x"), "{row}");
        }
    }
}

/// That release kept no version beside them.
async fn earlier_writes_that_the_first_release_recorded_are_flushed(table: Table) {
    let shop = with_a_row(table, "").await;
    let (node, redis) = (shop.node().await, shop.site.redis());
    put(&node, "role", "new").await;
    let writes = redis.key("*:writes:*");
    let record = redis.ask::<String>(&format!("HGET {writes} record:1"));
    let earlier = [("a1", r#"{"name":"a","role":"a"}"#), ("b2", r#"{"name":"new"}"#)]
        .map(|(columns, row)| json!([columns, format!("put {{\"id\":\"1\"}}\n{row}")]));
    redis.ask_with::<()>(&[
        "HSET",
        &writes,
        "record:1",
        &format!("{record} {}", json!({"earlier": earlier})),
    ]);
    put(&node, "email", "new").await;
    until_flushed(&shop, &node, "new new new").await;
}

#[tokio::test]
async fn columns_are_merged_for_another_larder_that_writes_to_a_table() {
    let database = Database::start(Kind::Larder).await;
    database.put(1, "old", "admin").await;
    let mut site = Site::new(Backend::Redis, &["accounts"], "").await;
    site.extend_base(&database.config());
    site.write_config("caches.users = { write = 'behind', flush_interval = '1h' }");
    let node = Process::on(&site).await;
    node.delete("users?id=1").await;
    put(&node, "name", "new").await;
    put(&node, "email", "new").await;
    flush(&node, "users").await;
    let row = json!({"id": 1, "email": "new", "role": "member", "name": "new"});
    assert_eq!(node.get("users?id=1").await.json(), row);
}
