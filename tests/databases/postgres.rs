//! Queries, races, outages, logins and TLS, seen from the server's side.

use super::*;
use crate::support::postgres::PASSWORD;

/// A node that reaches the database through a relay.
async fn relayed(kind: Kind, config: &str) -> (World, Database, Relay) {
    let (world, database) = shop(kind, "").await;
    let relay = Relay::to(database.postgres().server.port).await;
    world
        .reconfigure(&format!(
            "caches.users.origin.postgres = '{}'\n{config}",
            Postgres::url(relay.port)
        ))
        .await;
    (world, database, relay)
}

#[tokio::test]
async fn a_batch_is_one_query() {
    for kind in [Kind::Postgres, Kind::PostgresAndRedis] {
        let (world, database) = shop(kind, "").await;
        let rows = world
            .post("/v1/caches/users/get-many", (0..2000).map(|id| json!({"id": id})).collect())
            .await
            .json();
        assert_eq!(rows.as_array().unwrap().iter().filter(|row| row["status"] == 200).count(), 3);
        assert_eq!(database.postgres().row_queries(), 1);
    }
}

#[tokio::test]
async fn one_update_of_a_hundred_thousand_preloaded_rows_fetches_one() {
    let (world, database) = shop(Kind::Postgres, "").await;
    database.run("INSERT INTO users SELECT n, n || '@x' FROM generate_series(4, 100000) n").await;
    prepare(&world.site, "users").await;
    world.reconfigure("caches.users = { eviction = 'preload', follow = true }").await;
    // In stages, as a debug build on a busy machine outlasts one wait.
    for rows in [25_000, 50_000, 75_000] {
        until("more rows are in", async || world.figure("users", "/memory/entries").await >= rows)
            .await;
    }
    until_preloaded(&world).await;
    assert_eq!(world.figure("users", "/memory/entries").await, 100_000);
    database.put(77_777, "lucky@x", "member").await;
    until("the row is fetched", async || {
        world.with("cache-control", "only-if-cached").get("users?email=lucky@x").await.status == 200
    })
    .await;
    assert_eq!((loads(&world).await, database.postgres().row_queries()), (2, 2));
}

#[tokio::test]
async fn a_row_that_changes_during_a_load_list_search_or_preload_is_not_kept() {
    for kind in [Kind::Postgres, Kind::PostgresAndRedis] {
        let (world, database, relay) = relayed(kind, "").await;
        for (round, path) in
            ["entry?id=1", "all", "entry?email=1@x", "preload"].into_iter().enumerate()
        {
            if path == "preload" {
                world
                    .reconfigure(&format!(
                        "[caches.users]\neviction = 'preload'\norigin.postgres = '{}'",
                        Postgres::url(relay.port)
                    ))
                    .await;
                until_preloaded(&world).await;
            }
            let (queries, client) = (database.postgres().row_queries(), Client::clone(&world));
            relay.set(Flow::RepliesHeld);
            world.invalidate(json!({"cache": "users", "all": true})).await;
            let read = tokio::spawn(async move {
                client.send("GET", &format!("/v1/caches/users/{path}"), "").await
            });
            until("the database has answered", async || {
                database.postgres().row_queries() > queries
            })
            .await;
            database.put(1, "1@x", &round.to_string()).await;
            world.invalidate(json!({"cache": "users", "entry": {"id": "1"}})).await;
            relay.set(Flow::Open);
            read.await.unwrap();
            world.until_figure("users", "/backlog/running_loads", 0).await;
            assert_eq!(world.get("users?id=1").await.json()["role"], round.to_string(), "{path}");
            assert_eq!(world.list("users").await.json()[0]["role"], round.to_string(), "{path}");
        }
    }
}

#[tokio::test]
async fn two_writers_that_reach_the_cache_in_the_other_order_leave_the_later_row_or_none() {
    for kind in [Kind::Postgres, Kind::PostgresAndRedis] {
        let (world, database, relay) = relayed(kind, "").await;
        let (gate, client) = (database.postgres().connect().await, Client::clone(&world));
        // The first writer's COMMIT waits for this lock, which gives time to hold back its reply.
        let deferred = "CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
            CREATE CONSTRAINT TRIGGER wait AFTER UPDATE ON users INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION wait();
            SELECT pg_advisory_lock(1)";
        gate.batch_execute(deferred).await.unwrap();
        let first =
            tokio::spawn(async move { client.put("users?id=1", r#"{"name": "first"}"#).await });
        until("the first commit waits", async || {
            database.postgres().server.log().contains("statement: COMMIT")
        })
        .await;
        relay.set(Flow::RepliesHeld);
        relay.set_new(Flow::Open);
        drop(gate);
        world.set("users?id=1", r#"{"name": "second"}"#).await;
        relay.set(Flow::Open);
        assert_eq!(first.await.unwrap().json(), json!({"stored": false, "reason": "superseded"}));
        assert_eq!(world.get("users?id=1").await.json()["name"], "second");
    }
}

#[tokio::test]
async fn a_write_that_the_origin_confirmed_is_accepted_while_redis_is_down() {
    let (mut world, _database) = shop(Kind::PostgresAndRedis, "").await;
    world.get("users?id=1").await;
    world.site.redis_mut().servers[0].kill();
    assert_eq!(world.put("users?id=1", r#"{"name": "One"}"#).await.status, 202);
    assert_eq!(world.get("users?id=1").await.json()["name"], "One");
}

#[tokio::test]
async fn a_database_that_is_down_is_retried_and_does_not_stop_the_service() {
    let (world, mut database) =
        shop(Kind::Postgres, "caches.users = { eviction = 'preload', follow = true }").await;
    let Database::Postgres(postgres) = &mut database else { unreachable!() };
    postgres.server.kill();
    let node = Process::on(&world.site).await;
    node.get("users?id=1").await.assert_problem(502, "cannot be reached");
    node.put("users?id=1", "{}").await.assert_problem(502, "the write failed");
    postgres.server.restart().await;
    postgres.until_ready().await;
    database.put(1, "one@x", "member").await;
    for node in [&*node, &*world] {
        until_preloaded(node).await;
        until("the change arrives", async || {
            node.peek("users?id=1").await.is_some_and(|row| row.contains("one@x"))
        })
        .await;
    }
    let shown = format!("{} {}", node.log(), node.look_at("/v1/caches").await);
    assert!(!shown.contains(PASSWORD), "{shown}");
}

#[tokio::test]
async fn a_query_that_times_out_is_cancelled() {
    let (world, database) = shop(
        Kind::Postgres,
        "[caches.user-count]\nload_timeout = '500ms'\norigin.query = 'select pg_sleep(:role)'",
    )
    .await;
    world.get("user-count?role=600").await.assert_problem(504, "`load_timeout`");
    until("the server has stopped it", async || {
        database.postgres().server.log().contains("canceling statement")
    })
    .await;
}

#[tokio::test]
async fn a_wrong_login_url_or_certificate_is_named_at_start_with_no_secret() {
    let (certificate, stranger) = (Certificate::new(), Certificate::new());
    let postgres = Postgres::start(Some(&certificate)).await;
    let (site, url) =
        (Site::new(Backend::Memory, &["accounts"], "").await, Postgres::url(postgres.server.port));
    let point_at = |url: &str| {
        site.write_config(&format!(
            "caches.user-count.origin = {{ postgres = '{url}', query = 'select 1' }}"
        ))
    };
    let verified = |certificate: &Certificate| {
        format!("{url}?sslmode=verify-full&sslrootcert={}", certificate.file.display())
    };
    for (url, cause) in [
        (url.replace(PASSWORD, "hunter3"), "password authentication failed"),
        (url.replace(":hunter2", ""), "password missing"),
        (url.replace("/postgres", "/nowhere"), "\"nowhere\" does not exist"),
        (format!("{url}?hunter2=1"), "URL is not valid"),
        (format!("{url}?sslmode=disable"), "no encryption"),
        (verified(&stranger), "certificate"),
    ] {
        point_at(&url);
        let refusal = Process::refusal(&mut Process::command(site.folder())).await;
        assert_contains(&refusal, cause);
        assert!(!refusal.contains("hunter"), "{refusal}");
    }
    for url in [url.clone(), verified(&certificate)] {
        point_at(&url);
        assert_eq!(Process::on(&site).await.get("user-count?role=a").await.text(), "1");
    }
}

#[tokio::test]
async fn rows_swap_a_deferred_unique_key_in_one_batch() {
    let (world, database) = shop(Kind::Postgres, "").await;
    database.run("ALTER TABLE users ADD UNIQUE (email) DEFERRABLE INITIALLY DEFERRED").await;
    let node = Process::on(&world.site).await;
    let items = [(1, "2@x"), (2, "1@x"), (4, "4@x")]
        .map(|(id, email)| json!({"key": {"id": id}, "value": {"email": email}}));
    node.post("/v1/caches/users/set-many", items.into()).await.json();
    assert_eq!(node.list("users").await.emails(), ["2@x", "1@x", "3@x", "4@x"]);
}

#[tokio::test]
async fn a_large_batch_prepares_its_statements_and_leaves_none_for_a_pooler_to_hand_on() {
    let (world, database) = shop(Kind::Postgres, "").await;
    let watch = "CREATE TABLE seen (at text, prepared bigint);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO seen SELECT TG_NAME, count(*) FROM pg_prepared_statements WHERE name <> '';
            RETURN NULL;
        END $$;
        CREATE TRIGGER at_row AFTER INSERT ON users FOR EACH ROW EXECUTE FUNCTION note();
        CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON users INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION note()";
    database.run(watch).await;
    let row = |id| {
        let column = if id % 2 == 0 { "name" } else { "email" };
        json!({"key": {"id": id}, "value": {column: "new"}})
    };
    world.post("/v1/caches/users/set-many", (1..=60).map(row).collect()).await.json();

    let client = database.postgres().connect().await;
    let figures = "SELECT (SELECT max(prepared) FROM seen WHERE at = 'at_row'),
        (SELECT max(prepared) FROM seen WHERE at = 'at_commit'),
        (SELECT count(*) FROM users WHERE CASE id % 2 WHEN 0 THEN name ELSE email END = 'new')";
    let found = client.query_one(figures, &[]).await.unwrap();
    assert_eq!([0, 1, 2].map(|column| found.get::<_, i64>(column)), [2, 0, 60]);
}

#[tokio::test]
async fn a_feed_sees_a_writer_in_another_time_zone_and_a_truncated_partition() {
    let (world, database) = shop(Kind::Postgres, "").await;
    let table = "CREATE TABLE days (id timestamptz PRIMARY KEY, email text) PARTITION BY RANGE (id);
        CREATE TABLE all_days PARTITION OF days DEFAULT; INSERT INTO days VALUES ('2026-01-01', 'old')";
    database.run(table).await;
    world.reconfigure("caches.users.origin.table = 'days'").await;
    prepare(&world.site, "users").await;
    world.reconfigure("caches.users = { origin.table = 'days', follow = true }").await;
    until_emails(&world, &["old"]).await;
    database.run("SET TimeZone = 'Pacific/Auckland'; UPDATE days SET email = 'new'").await;
    until_emails(&world, &["new"]).await;
    database.run("TRUNCATE all_days").await;
    until_emails(&world, &[]).await;
}

#[tokio::test]
async fn a_write_follows_a_change_to_a_columns_type() {
    let (world, database) = shop(Kind::Postgres, "").await;
    database.run("ALTER TABLE users ADD seen date").await;
    world.set("users?id=1", r#"{"seen": "2026-01-02"}"#).await;
    for (kind, seen) in [("timestamp", "2026-01-02T10:30:00"), ("text", "yesterday")] {
        database.run(&format!("ALTER TABLE users ALTER seen TYPE {kind}")).await;
        world.set("users?id=1", json!({"seen": seen}).to_string()).await;
        assert_eq!(world.get("users?id=1").await.json()["seen"], seen);
    }
}

#[tokio::test]
async fn the_databases_own_error_is_neither_an_absence_nor_hidden_in_a_batch() {
    let (world, database) = shop(Kind::Postgres, "").await;
    database.run("ALTER TABLE users ADD UNIQUE (email)").await;
    let row = |id| json!({"key": {"id": id}, "value": {"email": format!("{}@x", id * 2)}});
    let refusal = world.post("/v1/caches/users/set-many", (0..40).map(row).collect()).await;
    refusal.assert_problem(409, "duplicate key");

    database.run("CREATE VIEW shares AS SELECT id, email, 1 / (id - 1) AS share FROM users").await;
    world.reconfigure("caches.users.origin.table = 'shares'").await;
    world.get("users?id=1").await.assert_problem(502, "division by zero");
}

#[tokio::test]
async fn a_list_says_so_if_one_of_its_rows_stands_in() {
    let (world, database) = shop(Kind::Postgres, "").await;
    world.list("users").await.json();
    world.invalidate(json!({"cache": "users", "entry": {"id": 1}, "soft": true})).await;
    database.run("DROP TABLE users").await;
    assert_contains(world.get("users?id=1").await.cache_status(), "stand-in");
    assert_contains(world.list("users").await.cache_status(), "stand-in");
}

#[tokio::test]
async fn a_node_that_falls_silent_during_a_write_does_not_keep_the_row_locked() {
    let (world, database, relay) = relayed(Kind::Postgres, "").await;
    let (holder, application) =
        (database.postgres().connect().await, database.postgres().connect().await);
    holder.batch_execute("BEGIN; UPDATE users SET name = 'held' WHERE id = 1").await.unwrap();
    let silencing = async {
        let waiting = "SELECT 1 FROM pg_locks WHERE NOT granted";
        until("the node waits for the row", async || {
            !application.query(waiting, &[]).await.unwrap().is_empty()
        })
        .await;
        relay.set(Flow::Silent);
        holder.batch_execute("COMMIT").await.unwrap();
        until("the node has the row", async || {
            application.query(waiting, &[]).await.unwrap().is_empty()
        })
        .await;
        let update = "SET lock_timeout = '20s'; UPDATE users SET name = 'mine' WHERE id = 1";
        application.batch_execute(update).await.unwrap();
    };
    tokio::select! {
        reply = world.put("users?id=1", r#"{"name": "One"}"#) => panic!("{}", reply.status),
        () = silencing => {}
    }
}
