//! Larder never makes the application's own writes fail, and does not load PostgreSQL for nothing.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::*;

on_either_feed!(
    no_migration_makes_a_write_fail,
    prepare_under_load_deadlocks_nobody,
    remove_takes_away_all_that_prepare_made
);

async fn no_migration_makes_a_write_fail(kind: Kind) {
    let (world, database) = shop(kind, FOLLOW).await;
    // One session, which keeps its plans.
    let application = database.postgres().connect().await;
    for (migration, table) in [
        ("SELECT", "users"),
        ("ALTER TABLE users ALTER id TYPE bigint", "users"),
        ("ALTER TABLE users ALTER id TYPE numeric", "users"),
        ("ALTER TABLE users RENAME id TO user_id", "users"),
        ("ALTER TABLE users RENAME TO people", "people"),
        ("ALTER SCHEMA public RENAME TO shop", "shop.people"),
        (
            "ALTER SCHEMA shop RENAME TO public; ALTER TABLE people RENAME TO users; ALTER TABLE users RENAME user_id TO id",
            "users",
        ),
        ("DROP TABLE IF EXISTS larder_changes_v1", "users"),
    ] {
        application.batch_execute(migration).await.unwrap();
        let writes = format!(
            "INSERT INTO {table} VALUES (9); UPDATE {table} SET name = 'x'; DELETE FROM {table} WHERE email IS NULL"
        );
        application
            .batch_execute(&writes)
            .await
            .unwrap_or_else(|error| panic!("after {migration}: {error:?}"));
    }
    prepare(&world.site, "users").await;
    until_precise(&world, &database).await;

    application.batch_execute("ALTER TABLE users DROP CONSTRAINT users_pkey").await.unwrap();
    until("updates work with no primary key", async || {
        application.batch_execute("UPDATE users SET name = 'y'").await.is_ok()
    })
    .await;
    application
        .batch_execute("ALTER TABLE users DROP id; UPDATE users SET name = 'z'")
        .await
        .unwrap();
    until("the failure is shown", async || feed_error(&world).await.contains("no column `id`"))
        .await;
}

async fn prepare_under_load_deadlocks_nobody(kind: Kind) {
    let (world, database) = shop(kind, FOLLOW).await;
    database.run("CREATE TABLE orders (id integer PRIMARY KEY, email text, role text, name text); INSERT INTO orders VALUES (1), (2)").await;
    world.site.write_config("caches.users.origin.table = 'orders'");
    let is_done = AtomicBool::new(false);
    let transact = async |id| {
        let application = database.postgres().connect().await;
        let work = format!(
            "BEGIN; UPDATE users SET name = 'x' WHERE id = {id}; SELECT pg_sleep(0.02); UPDATE orders SET name = 'x' WHERE id = {id}; COMMIT"
        );
        while !is_done.load(SeqCst) {
            application.batch_execute(&work).await.unwrap();
        }
    };
    let set_up = async {
        for command in ["prepare users", "prepare users", "remove users"].repeat(2) {
            origin_command(&world.site, command).await.unwrap();
        }
        is_done.store(true, SeqCst);
    };
    tokio::join!(transact(1), transact(2), set_up);
}

async fn remove_takes_away_all_that_prepare_made(kind: Kind) {
    let (world, database) = shop(kind, FOLLOW).await;
    let count = async || {
        let named =
            |catalog, name| format!("(SELECT count(*) FROM {catalog} WHERE {name} LIKE 'larder%')");
        let all = [
            ("pg_class", "relname"),
            ("pg_proc", "proname"),
            ("pg_trigger", "tgname"),
            ("pg_publication", "pubname"),
            ("pg_replication_slots", "slot_name"),
        ];
        database
            .postgres()
            .number(&all.map(|(catalog, name)| named(catalog, name)).join(" + "))
            .await
    };
    let alone = count().await;
    prepare(&world.site, "staff").await;
    origin_command(&world.site, "remove staff").await.unwrap();
    assert_eq!(count().await, alone);
    until_precise(&world, &database).await;

    database
        .run("ALTER TABLE users RENAME id TO user_id; ALTER TABLE users RENAME TO people")
        .await;
    world.site.write_config("caches.users.origin.table = 'people'");
    assert_contains(&origin_command(&world.site, "remove users --print").await.unwrap(), "DROP");
    assert!(count().await >= alone - 1, "only a lone node's slot may have ended");
    for _ in 0..2 {
        origin_command(&world.site, "remove users").await.unwrap();
        assert_eq!(count().await, 0);
    }

    database.run("ALTER TABLE people RENAME user_id TO id").await;
    prepare(&world.site, "users").await;
    database.run("DROP TABLE people").await;
    origin_command(&world.site, "remove users").await.unwrap();
    assert_eq!(count().await, 0);
    assert_contains(&origin_command(&world.site, "remove users").await.unwrap_err(), "no table");
}

#[tokio::test]
async fn a_put_does_not_override_a_key_that_the_database_assigns() {
    let (world, database) = shop(Kind::Postgres, "").await;
    database.run("ALTER TABLE users ALTER id ADD GENERATED ALWAYS AS IDENTITY (START 4)").await;
    world.put("users?id=4", "{}").await.assert_problem(409, "the database assigns this key");
    world.set("users?id=1", r#"{"id": 1, "name": "One"}"#).await;
    database.run("INSERT INTO users (email) VALUES ('4@x')").await;
}

#[tokio::test]
async fn after_a_large_update_the_feed_reads_next_to_nothing() {
    let (world, database) = shop(Kind::Postgres, FOLLOW).await;
    database
        .run("INSERT INTO users SELECT generate_series(4, 40003); ANALYZE larder_changes_v1")
        .await;
    until_precise(&world, &database).await;
    let postgres = database.postgres();
    let read = async || {
        postgres.number("SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables WHERE relname = 'larder_changes_v1'").await
    };
    // Other transactions end all the while, and the statistics follow within a second.
    for _ in 0..60 {
        postgres.run("SELECT pg_current_xact_id(), pg_sleep(0.03)").await;
    }
    assert!(read().await < 150_000, "{}", read().await);
}

#[tokio::test]
async fn a_table_of_the_first_release_is_followed_and_prepare_upgrades_it() {
    let (world, database) = shop(Kind::Postgres, "").await;
    database.run(include_str!("../fixtures/postgres-v1.sql")).await;
    world.reconfigure(FOLLOW).await;
    until_precise(&world, &database).await;
    database.run("CREATE PUBLICATION everything FOR ALL TABLES").await;
    assert_contains(&prepare(&world.site, "users").await, "The publication everything");
    until_precise(&world, &database).await;
    database.run("DELETE FROM larder_changes_v1; ALTER TABLE users RENAME id TO user_id; UPDATE users SET name = 'x'").await;
}
