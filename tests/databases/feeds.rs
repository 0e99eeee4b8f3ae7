//! Change feeds in SQL databases.

use super::*;

on_sql!(
    a_gap_or_an_emptied_table_clears_the_cache,
    a_table_with_no_feed_is_cleared_whole,
    a_changed_key_moves_its_row
);

async fn a_gap_or_an_emptied_table_clears_the_cache(kind: Kind) {
    let (world, database) = shop(kind, FOLLOW).await;
    world.list("users").await;
    database.run("BEGIN; UPDATE users SET email = 'one@x' WHERE id = 1; DELETE FROM larder_changes_v1; COMMIT").await;
    until_emails(&world, &["one@x", "2@x", "3@x"]).await;
    assert_eq!(world.get("user-count?role=member").await.json(), 3);
    database.run(if kind == Kind::Sqlite { "DELETE FROM users" } else { "TRUNCATE users" }).await;
    until_emails(&world, &[]).await;
    until("the count follows", async || world.get("user-count?role=member").await.json() == 0)
        .await;
}

async fn a_table_with_no_feed_is_cleared_whole(kind: Kind) {
    let (world, database) = shop(kind, "").await;
    world.reconfigure(FOLLOW).await;
    world.list("users").await;
    database.put(1, "one@x", "member").await;
    until("even other rows are dropped", async || !world.has("users?id=2").await).await;
    until_emails(&world, &["one@x", "2@x", "3@x"]).await;

    // Printed SQL does as well as the command, and the feed is taken up without a restart.
    database.run(&prepare(&world.site, "users --print").await).await;
    until("the new feed begins afresh", async || !world.has("users?id=2").await).await;
    until_precise(&world, &database).await;
}

async fn a_changed_key_moves_its_row(kind: Kind) {
    let (world, database) = shop(kind, FOLLOW).await;
    assert_contains(&prepare(&world.site, "users").await, "has a change feed");
    world.list("users").await;
    world.get("users?id=9").await;
    database.run("UPDATE users SET id = 9 WHERE id = 1").await;
    until_emails(&world, &["2@x", "3@x", "1@x"]).await;
    assert_eq!(
        (world.get("users?id=1").await.status, world.get("users?id=9").await.status),
        (404, 200)
    );
}

#[tokio::test]
async fn transactions_that_commit_out_of_order_or_roll_back_skip_nothing() {
    let (world, database) = shop(Kind::Postgres, FOLLOW).await;
    world.list("users").await;
    let (slow, undone) = (database.postgres().connect().await, database.postgres().connect().await);
    slow.batch_execute("BEGIN; UPDATE users SET email = 'slow@x' WHERE id = 1").await.unwrap();
    undone.batch_execute("BEGIN; UPDATE users SET email = 'undone@x' WHERE id = 3").await.unwrap();
    database.put(2, "quick@x", "member").await;
    until_emails(&world, &["1@x", "quick@x", "3@x"]).await;
    let before = loads(&world).await;
    undone.batch_execute("ROLLBACK").await.unwrap();
    slow.batch_execute("COMMIT").await.unwrap();
    until_emails(&world, &["slow@x", "quick@x", "3@x"]).await;
    assert_eq!(loads(&world).await, before + 1);
}

#[tokio::test]
async fn one_node_follows_for_all_and_another_goes_on_from_its_place() {
    let database = Database::start(Kind::Postgres).await;
    let config = format!("{}{FOLLOW}\nredis.claim_lifetime = '1s'", database.config());
    let site = Site::new(Backend::Redis, &["accounts"], &config).await;
    prepare(&site, "users").await;
    let (first, second) = (Process::on(&site).await, Process::on(&site).await);
    database.put(1, "1@x", "member").await;
    database.put(2, "2@x", "member").await;
    until_emails(&second, &["1@x", "2@x"]).await;
    database.put(2, "two@x", "member").await;
    until_emails(&second, &["1@x", "two@x"]).await;

    first.signal("KILL");
    database.put(2, "2@x", "member").await;
    until("the change arrives", async || second.peek("users?id=2").await.is_none()).await;
    assert!(second.has("users?id=1").await);
}

#[tokio::test]
async fn a_chain_catches_up_after_a_break() {
    let upstream = World::with_modules(&["music"], "").await;
    let relay = Relay::to(upstream.address.port()).await;
    let site = Site::new(
        Backend::Memory,
        &[],
        &format!("caches.artist-pages.origin.larder = 'http://127.0.0.1:{}'", relay.port),
    )
    .await;
    site.install("music", "music");
    let downstream = World::on(site).await;
    let keys = ["artist-pages?artist=1&page=1&locale=en", "artist-pages?artist=1&page=1&locale=de"];
    for key in keys {
        assert_eq!(downstream.get(key).await.text(), Origin::usual_value(key));
    }
    relay.set(Flow::Cut);
    upstream.invalidate(json!({"cache": "artist-pages", "partition": {"artist": 1}, "matching": {"locale": "en"}})).await;
    until("the break is shown", async || {
        downstream.look_at("/v1/caches/artist-pages").await["feed_error"].is_string()
    })
    .await;
    relay.set(Flow::Open);
    until("the change arrives", async || !downstream.has(keys[0]).await).await;
    assert!(downstream.has(keys[1]).await);
}

#[tokio::test]
async fn a_sqlite_file_that_is_replaced_is_opened_anew() {
    let (world, database) = shop(Kind::Sqlite, FOLLOW).await;
    let (file, copy) = (database.file(), database.file().with_extension("new"));
    for (email, deletes_first) in [("renamed@x", false), ("made@x", true)] {
        world.list("users").await;

        std::fs::copy(&file, &copy).unwrap();
        let edit = format!(
            "UPDATE users SET email = '{email}' WHERE id = 1; DELETE FROM larder_changes_v1; DELETE FROM sqlite_sequence"
        );
        rusqlite::Connection::open(&copy).unwrap().execute_batch(&edit).unwrap();
        if deletes_first {
            std::fs::remove_file(&file).unwrap();
            until("the loss is shown", async || !feed_error(&world).await.is_empty()).await;
        }
        std::fs::rename(&copy, &file).unwrap();
        until("the new file is read", async || {
            world
                .get("users?id=1")
                .await
                .body
                .windows(email.len())
                .any(|text| text == email.as_bytes())
        })
        .await;
        world.put("users?id=2", json!({"name": email}).to_string()).await.json();
        let name: String = rusqlite::Connection::open(&file)
            .unwrap()
            .query_row("SELECT name FROM users WHERE id = 2", [], |row| row.get(0))
            .unwrap();
        assert_eq!(name, email);
        database.run("DELETE FROM larder_changes_v1; DELETE FROM sqlite_sequence").await;
    }
}

#[tokio::test]
async fn a_sqlite_table_that_is_rebuilt_is_followed_and_remove_leaves_nothing() {
    let (world, database) = shop(Kind::Sqlite, FOLLOW).await;
    database
        .run("ALTER TABLE users RENAME TO old_users; CREATE TABLE users AS SELECT * FROM old_users")
        .await;
    for email in ["one@x", "uno@x"] {
        world.list("users").await;
        database.run(&format!("UPDATE users SET email = '{email}' WHERE id = 1")).await;
        until_emails(&world, &[email, "2@x", "3@x"]).await;
    }
    prepare(&world.site, "users").await;
    until_precise(&world, &database).await;
    origin_command(&world.site, "remove users").await.unwrap();
    let left = "SELECT count(*) FROM sqlite_master WHERE name LIKE '%larder%'";
    assert_eq!(
        rusqlite::Connection::open(database.file())
            .unwrap()
            .query_row(left, [], |row| row.get::<_, i64>(0)),
        Ok(0)
    );
}

#[tokio::test]
async fn every_node_reports_a_failing_feed_and_reads_the_origin_past_max_staleness() {
    let (world, database) =
        shop(Kind::PostgresAndRedis, "caches.users = { follow = true, max_staleness = '10s' }")
            .await;
    let peer = world.peer().await;
    peer.get("users?id=1").await;
    world.clock.advance(seconds(60));
    let is_kept = async |node: &Client| node.has("users?id=1").await;
    until("both know that the feed is current", async || {
        is_kept(&world).await && is_kept(&peer).await
    })
    .await;

    database
        .run("DELETE FROM larder_feeds_v1; UPDATE users SET email = 'one@x' WHERE id = 1")
        .await;
    for node in [&*world, &peer] {
        until("the failure is shown", async || feed_error(node).await.contains("half gone")).await;
        assert_eq!(node.get("users?id=1").await.json()["email"], "1@x");
    }
    world.clock.advance(seconds(11));
    for node in [&peer, &*world] {
        assert_eq!(node.get("users?id=1").await.json()["email"], "one@x");
    }
    prepare(&world.site, "users").await;
    until("it is followed again", async || feed_error(&peer).await.is_empty()).await;
}

#[tokio::test]
async fn a_change_fails_while_the_larder_behind_lacks_the_cache() {
    let upstream = World::with_modules(&["kv"], "").await;
    let config = format!(
        "caches.kv = {{ origin.larder = 'http://{}', write = 'through' }}",
        upstream.address
    );
    let downstream = World::with_modules(&["kv"], &config).await;
    downstream.put("kv?key=a", "1").await.json();
    std::fs::remove_file(upstream.site.path("policies/kv.wasm")).unwrap();
    until("the cache is gone", async || {
        upstream.send("GET", "/v1/caches/kv", "").await.status == 404
    })
    .await;
    downstream.delete("kv?key=a").await.assert_problem(502, "has no such cache");
    downstream.put("kv?key=a", "2").await.assert_problem(502, "has no such cache");
}
