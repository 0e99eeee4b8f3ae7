//! A node's copies of its writes are bounded in bytes.

use super::*;

fn large(id: u32) -> String {
    json!({"name": id.to_string().repeat(250_000 / id.to_string().len())}).to_string()
}

#[tokio::test]
async fn flushed_writes_do_not_pile_up_in_memory() {
    let shop = Shop::of(Table::Sqlite, "memory.max_size = '16 MiB'").await;
    let node = shop.node().await;
    let before = node.resident_kib();
    for id in 0..600 {
        node.put(&format!("users?id={id}"), large(id)).await.json();
        if id % 20 == 19 {
            flush(&node, "users").await;
        }
    }
    until("all is flushed", async || flush(&node, "users").await["waiting"] == 0).await;
    until("it is near its limit", async || node.resident_kib() < before + (64 << 10)).await;
    assert_eq!(shop.select("count(*) || ''").await, ["600"]);
}

#[tokio::test]
async fn past_the_limit_a_write_waits_for_a_flush_and_is_refused_if_none_succeeds() {
    let config = "limits.max_unflushed_size = '1 MB'\ncaches.users.load_timeout = '3s'";
    let shop = Shop::of(Table::Sqlite, config).await;
    let node = shop.node().await;
    for id in 0..12 {
        node.put(&format!("users?id={id}"), large(id)).await.json();
    }
    shop.database.run("ALTER TABLE users RENAME TO gone").await;
    let mut taken = 12;
    let refusal = loop {
        match node.put(&format!("users?id={taken}"), large(taken)).await {
            reply if reply.status == 200 => taken += 1,
            refusal => break refusal,
        }
    };
    refusal.assert_problem(503, "`limits.max_unflushed_size`");

    // Each write that was taken still has its copy.
    shop.site.redis().ask::<()>("FLUSHALL");
    shop.database.run("ALTER TABLE gone RENAME TO users").await;
    until("all are flushed", async || {
        node.send("POST", "/v1/caches/users/flush", "").await;
        shop.select("count(*) || ''").await == [taken.to_string()]
    })
    .await;
}
