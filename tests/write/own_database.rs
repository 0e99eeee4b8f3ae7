//! Callers that read and write their own database: leased lists, transactions and posted serials.

use std::io;

use accounts::User;
use larder::sdk::{Json, Key};

use crate::support::*;

on_every_backend!(
    a_list_is_filled_under_a_lease_and_stays_whole,
    a_row_that_changes_during_a_leased_list_is_not_kept,
    a_list_with_a_missing_row_is_a_miss,
    an_outdated_absence_takes_no_row_out_of_a_list,
    a_transactions_changes_wait_for_its_commit_and_it_cannot_read_them,
    a_rollback_leaves_no_trace,
    an_abandoned_transaction_expires,
    transactions_that_reach_the_cache_out_of_order_leave_the_later_row_or_none,
    posted_serials_invalidate_their_keys_and_a_gap_everything,
    the_library_lists_searches_and_writes,
    a_write_that_its_caller_abandons_invalidates_the_key,
    a_commit_that_cannot_make_every_change_says_so,
);

async fn start(backend: Backend) -> World {
    World::on(Site::new(backend, &["accounts"], "").await).await
}

fn items(ids: &[u32]) -> String {
    Value::from_iter(
        ids.iter().map(|id| json!({"key": {"id": id}, "value": {"email": format!("{id}@x")}})),
    )
    .to_string()
}

async fn lease_list(node: &Client) -> Reply {
    node.send("POST", "/v1/caches/users/all/lease", "").await
}

async fn fill_list(node: &Client, lease: &Reply, ids: &[u32]) -> Value {
    node.holding(lease).send("PUT", "/v1/caches/users/all", items(ids)).await.json()
}

async fn end(node: &Client, transaction: &str, how: &str) -> Reply {
    node.send("POST", &format!("/v1/transactions/{transaction}/{how}"), "").await
}

async fn a_list_is_filled_under_a_lease_and_stays_whole(backend: Backend) {
    let world = start(backend).await;
    world
        .send("PUT", "/v1/caches/users/all", items(&[1]))
        .await
        .assert_problem(400, "under a lease");
    world.set("users?id=1", "{}").await;
    world.list("users").await.assert_problem(404, "not cached");
    let lease = lease_list(&world).await;
    let (waiter, ()) = tokio::join!(lease_list(&world), async {
        world.until_figure("users", "/backlog/waiters", 1).await;
        assert_eq!(fill_list(&world, &lease, &[10, 2, 1]).await["stored"], true);
    });
    assert_eq!(waiter.emails(), ["1@x", "2@x", "10@x"]);
    world.set("users?id=3", r#"{"email": "3@x"}"#).await;
    assert_eq!(world.list("users").await.emails(), ["1@x", "2@x", "3@x", "10@x"]);
    assert_eq!(
        world.look_at("/v1/caches/users/items?email=2@x").await,
        json!([{"key": {"id": "2"}, "value": {"email": "2@x"}}])
    );
}

async fn a_row_that_changes_during_a_leased_list_is_not_kept(backend: Backend) {
    let world = start(backend).await;
    let lease = lease_list(&world).await;
    world.set("users?id=1", r#"{"email": "one@x"}"#).await;
    world.set("users?id=3", r#"{"email": "3@x"}"#).await;
    fill_list(&world, &lease, &[1, 2]).await;
    assert_eq!(world.list("users").await.emails(), ["one@x", "2@x", "3@x"]);

    world.invalidate(json!({"cache": "users", "all": true})).await;
    let lease = lease_list(&world).await;
    world.invalidate(json!({"cache": "users", "all": true})).await;
    assert_eq!(
        fill_list(&world, &lease, &[1]).await,
        json!({"stored": false, "reason": "superseded"})
    );
    assert!(!world.has("users?id=1").await && world.list("users").await.status == 404);
}

async fn a_list_with_a_missing_row_is_a_miss(backend: Backend) {
    let world = start(backend).await;
    world.reconfigure("caches.users.expire_after_access = '10m'").await;
    fill_list(&world, &lease_list(&world).await, &[1, 2]).await;
    world.delete("users?id=2").await;
    let lease = lease_list(&world).await;
    assert_eq!(lease.status, 201);
    fill_list(&world, &lease, &[1, 2]).await;
    world.set("users?id=1", "{}").await;
    world.clock.advance(minutes(9));
    world.get("users?id=1").await;
    world.clock.advance(minutes(2));
    assert_eq!(world.list("users").await.status, 404);
}

async fn an_outdated_absence_takes_no_row_out_of_a_list(backend: Backend) {
    let world = start(backend).await;
    let lease = world.lease("users?id=2").await;
    world.holding(&lease).delete("users?id=2").await;
    fill_list(&world, &lease_list(&world).await, &[1]).await;
    world.invalidate(json!({"cache": "users", "entry": {"id": 2}, "soft": true})).await;
    world.get("users?id=2").await;
    assert_eq!(world.list("users").await.status, 404);
}

async fn a_transactions_changes_wait_for_its_commit_and_it_cannot_read_them(backend: Backend) {
    let world = start(backend).await;
    for key in ["users?id=1", "users?id=2", "users?id=3", "user-count?role=a"] {
        world.set(key, "1").await;
    }
    let inside = world.with("larder-transaction", "order/7");
    assert_eq!(
        (inside.put("users?id=1", "2").await.status, inside.delete("users?id=2").await.status),
        (202, 202)
    );
    let refused = [
        inside.get("users?id=1").await,
        inside.lease("users?id=2").await,
        inside.get("users?email=a").await,
        inside.list("users").await,
        inside.lease("user-count?role=a").await,
        inside.post("/v1/caches/users/get-many", json!([{"id": 3}, {"id": 1}])).await,
    ];
    refused.iter().for_each(|reply| reply.assert_problem(409, "`order/7` has changed this"));
    assert_eq!(inside.get("users?id=3").await.text(), "1");
    assert_eq!(world.with("larder-transaction", "other").get("users?id=1").await.text(), "1");
    assert!(world.has("users?id=2").await && world.has("user-count?role=a").await);

    assert_eq!(end(&world, "order%2F7", "commit").await.status, 204);
    assert_eq!(world.get("users?id=1").await.text(), "2");
    assert!(!world.has("users?id=2").await && !world.has("user-count?role=a").await);
    end(&world, "order%2F7", "commit").await.assert_problem(404, "no open transaction");
}

async fn a_rollback_leaves_no_trace(backend: Backend) {
    let world = start(backend).await;
    world.set("users?id=1", "1").await;
    let (inside, lease) = (world.with("larder-transaction", "t"), world.lease("users?id=2").await);
    inside.put("users?id=2", "2").await;
    inside.post("/v1/invalidate", json!([{"cache": "users", "all": true}])).await;
    inside.get("users?id=1").await.assert_problem(409, "has changed this");
    assert_eq!(end(&world, "t", "rollback").await.status, 204);
    assert_eq!(inside.get("users?id=1").await.text(), "1");
    world.holding(&lease).set("users?id=2", "1").await;
}

async fn an_abandoned_transaction_expires(backend: Backend) {
    let world = start(backend).await;
    world.set("users?id=1", "1").await;
    let inside = world.with("larder-transaction", "t");
    inside.put("users?id=1", "2").await;
    world.clock.advance(minutes(1));
    inside.put("users?id=2", "2").await.assert_problem(409, "`limits.transaction_timeout`");
    assert_eq!(world.get("users?id=1").await.text(), "1");
    end(&world, "t", "commit").await.assert_problem(409, "only invalidates");
    assert!(!world.has("users?id=1").await);
}

async fn transactions_that_reach_the_cache_out_of_order_leave_the_later_row_or_none(
    backend: Backend,
) {
    let world = start(backend).await;
    for name in ["1", "2"] {
        world.with("larder-transaction", name).put("users?id=1", name).await;
    }
    for name in ["2", "1"] {
        end(&world, name, "commit").await;
    }
    assert_ne!(world.peek("users?id=1").await.as_deref(), Some("1"));
}

async fn posted_serials_invalidate_their_keys_and_a_gap_everything(backend: Backend) {
    let world = start(backend).await;
    for (changes, is_cleared) in [
        (json!([{"serial": 40}]), true),
        (json!([{"serial": 42}, {"serial": 41, "key": {"id": 1}}]), false),
        (json!([{"serial": 42, "key": {"id": 1}}, {"serial": 43}]), false),
        (json!([{"serial": 45, "key": {"id": 1}}]), true),
    ] {
        world.set("users?id=1", "1").await;
        world.set("users?id=2", "1").await;
        assert_eq!(
            world.post("/v1/caches/users/changes", changes).await.json()["cleared"],
            is_cleared
        );
        assert_eq!(
            (world.has("users?id=1").await, world.has("users?id=2").await),
            (false, !is_cleared)
        );
    }
}

async fn the_library_lists_searches_and_writes(backend: Backend) {
    let World { larder, .. } = &start(backend).await;
    let user = |id: u32| User { id: id.to_string() };
    let row = |email: &str| larder::sdk::json!({"email": email});
    let written = |email| async move || io::Result::Ok(Some(row(email)));
    let all = larder
        .list_or_load(User::all(), async || {
            io::Result::Ok(vec![(user(2), row("b")), (user(1), row("a"))])
        })
        .await;
    assert_eq!(all.unwrap(), [row("a"), row("b")]);
    assert_eq!(larder.get_by::<User>(User::all(), "email", "b").await.unwrap(), Some(row("b")));

    larder.write_with(&user(3), written("c")).await.unwrap();
    larder.write_with(&user(1), async || io::Result::Ok(None::<Json>)).await.unwrap();
    assert_eq!(larder.list::<User>(User::all()).await.unwrap().unwrap(), [row("b"), row("c")]);

    let overtaken = async || {
        larder.write_with(&user(2), written("later")).await.unwrap();
        written("earlier")().await
    };
    larder.write_with(&user(2), overtaken).await.unwrap();
    assert_eq!(larder.peek(&user(2)).await.unwrap(), None);

    let transaction = larder.in_transaction("t");
    transaction.remove(&user(3)).await.unwrap();
    assert!(
        transaction.peek(&user(3)).await.is_err() && larder.peek(&user(3)).await.unwrap().is_some()
    );
    transaction.commit().await.unwrap();
    assert_eq!(larder.peek(&user(3)).await.unwrap(), None);
}

async fn a_write_that_its_caller_abandons_invalidates_the_key(backend: Backend) {
    let world = start(backend).await;
    world.set("users?id=1", "1").await;
    let (user, has_begun) = (User { id: "1".into() }, tokio::sync::Notify::new());
    let never_returns = async || {
        has_begun.notify_one();
        std::future::pending::<io::Result<_>>().await
    };
    tokio::select! {
        _ = world.larder.write_with(&user, never_returns) => unreachable!(),
        () = has_begun.notified() => {}
    }
    until("the old row is gone", async || !world.has("users?id=1").await).await;
}

async fn a_commit_that_cannot_make_every_change_says_so(backend: Backend) {
    let world = World::on(Site::new(backend, &["music", "kv"], "").await).await;
    for (before, after) in [("through", "none"), ("none", "through")] {
        world.reconfigure(&format!("caches.song.write = '{before}'")).await;
        world.get("song?id=7").await;
        world.with("larder-transaction", before).put("song?id=7", "2").await;
        world.reconfigure(&format!("caches.song.write = '{after}'")).await;
        let committed = end(&world, before, "commit").await;
        assert_eq!(committed.status, if before == "through" { 409 } else { 204 });
        assert!(!world.has("song?id=7").await && world.origin.value("song?id=7").is_empty());
    }

    world.with("larder-transaction", "gone").delete("kv?key=a").await;
    std::fs::remove_file(world.site.path("policies/kv.wasm")).unwrap();
    world.larder.reload().await;
    end(&world, "gone", "commit").await.assert_problem(409, "`kv`");

    world.larder.in_transaction("idle").commit().await.unwrap();
    let lost = world.larder.in_transaction("lost");
    lost.invalidate(music::SongKey::all()).await.unwrap();
    end(&world, "lost", "rollback").await;
    assert_contains(&lost.commit().await.unwrap_err().to_string(), "no open transaction");
}

#[tokio::test]
async fn a_miss_that_is_filled_on_another_node_clears_the_dependents() {
    let world = World::on(Site::new(Backend::Redis, &["staff"], "").await).await;
    let (peer, key) = (world.peer().await, "staff?role=a&id=1");
    peer.set("headcount", "0").await;
    peer.holding(&world.lease(key).await).set(key, "{}").await;
    assert!(!peer.has("headcount").await);
}

#[tokio::test]
async fn lists_and_transactions_span_nodes() {
    let world = start(Backend::Redis).await;
    let (peer, late_peer) = (world.peer().await, world.peer().await);
    assert_eq!(fill_list(&peer, &lease_list(&world).await, &[1, 2]).await["stored"], true);
    for node in [&*world, &peer] {
        assert_eq!(lease_list(node).await.emails(), ["1@x", "2@x"]);
    }
    world.with("larder-transaction", "t").put("users?id=3", r#"{"email": "3@x"}"#).await;
    peer.with("larder-transaction", "t")
        .get("users?id=3")
        .await
        .assert_problem(409, "has changed this");
    let committed = end(&peer, "t", "commit").await;
    assert_eq!(world.after(&committed).list("users").await.emails(), ["1@x", "2@x", "3@x"]);
    assert_eq!(late_peer.list("users").await.status, 404);
}

#[tokio::test]
async fn a_list_that_another_node_cannot_take_frees_its_readers() {
    let world = start(Backend::Redis).await;
    let (other, lease) = (world.peer().await, lease_list(&world).await);
    let unusable = json!([{"key": {"id": 1}, "value_base64": "eA=="}]).to_string();
    other
        .holding(&lease)
        .send("PUT", "/v1/caches/users/all", unusable)
        .await
        .assert_problem(400, "users");
    let next = tokio::time::timeout(seconds(20), lease_list(&world)).await.unwrap();
    assert_eq!(next.status, 201);
}

#[tokio::test]
async fn a_wish_that_cannot_be_met_is_refused() {
    let world = start(Backend::Memory).await;
    let holder = world.holding(&lease_list(&world).await);
    for (name, value) in [("larder-store", "0"), ("larder-lifetime", "1m")] {
        let refusal =
            holder.with(name, value).send("PUT", "/v1/caches/users/all", items(&[1])).await;
        refusal.assert_problem(400, "a list takes neither");
    }
    world
        .with("larder-store", "false")
        .put("users?id=1", "{}")
        .await
        .assert_problem(400, "only for the fill");
}
