//! What happens to a live PostgreSQL: a followed cache is right, or says that it is not.

use super::*;

on_either_feed!(
    inheriting_tables_and_partitions_are_followed,
    a_migration_that_changes_rows_clears_the_cache,
    no_setting_of_a_connection_changes_how_a_key_is_spelled,
    slow_queries_do_not_stall_the_feed,
    a_view_and_a_read_replica_are_refused,
    rows_are_cached_again_after_a_dump_is_restored,
    a_role_with_few_rights_follows_or_is_told_what_it_lacks,
);

/// Has `users` follow another table, which it prepares.
async fn follow_table(world: &World, table: &str, more: &str) {
    world.site.write_config(&format!("caches.users.origin.table = '{table}'"));
    prepare(&world.site, "users").await;
    world
        .reconfigure(&format!("[caches.users]\norigin.table = '{table}'\nfollow = true\n{more}"))
        .await;
    until("it is followed", async || feed_error(world).await.is_empty()).await;
}

async fn inheriting_tables_and_partitions_are_followed(kind: Kind) {
    let (world, database) = shop(kind, "").await;
    database.run("CREATE TABLE heirs (PRIMARY KEY (id)) INHERITS (users); INSERT INTO heirs VALUES (4, '4@x')").await;
    follow_table(&world, "users", "").await;
    until_precise(&world, &database).await;
    for (change, emails) in [
        ("UPDATE users SET email = 'four@x' WHERE id = 4", &["four@x"][..]),
        (
            "CREATE TABLE later () INHERITS (heirs); INSERT INTO later VALUES (5, '5@x')",
            &["four@x", "5@x"],
        ),
        ("UPDATE later SET email = 'five@x'", &["four@x", "five@x"]),
        ("TRUNCATE ONLY heirs", &["five@x"]),
        ("ALTER TABLE later NO INHERIT heirs", &[]),
    ] {
        database.run(change).await;
        until_emails(&world, &[&["1@x", "2@x", "3@x"], emails].concat()).await;
    }

    database.run("CREATE TABLE parts (LIKE users INCLUDING ALL) PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (10); INSERT INTO parts VALUES (1, '1@x')").await;
    follow_table(&world, "parts", "").await;
    for (change, emails) in [
        ("UPDATE low SET email = 'one@x'", &["one@x"][..]),
        (
            "CREATE TABLE high PARTITION OF parts DEFAULT; INSERT INTO high VALUES (20, '20@x')",
            &["one@x", "20@x"],
        ),
        ("UPDATE parts SET id = 30 WHERE id = 1", &["20@x", "one@x"]),
        ("INSERT INTO parts VALUES (2, '2@x')", &["2@x", "20@x", "one@x"]),
        ("ALTER TABLE parts DETACH PARTITION low", &["20@x", "one@x"]),
    ] {
        database.run(change).await;
        until_emails(&world, emails).await;
    }
}

async fn a_migration_that_changes_rows_clears_the_cache(kind: Kind) {
    let (world, database) = shop(kind, FOLLOW).await;
    for (migration, pointer, value) in [
        (
            "CREATE TYPE mood AS ENUM ('glad'); CREATE TYPE state AS (moods mood[]); ALTER TABLE users ADD state state DEFAULT ROW('{glad}')",
            "/state/moods/0",
            "glad",
        ),
        ("ALTER TYPE mood RENAME VALUE 'glad' TO 'happy'", "/state/moods/0", "happy"),
        ("ALTER TYPE state RENAME ATTRIBUTE moods TO feelings", "/state/feelings/0", "happy"),
        ("ALTER TABLE users ALTER email TYPE text USING upper(email)", "/email", "1@X"),
        (
            "ALTER TABLE users DISABLE TRIGGER ALL; UPDATE users SET name = 'a'; ALTER TABLE users ENABLE TRIGGER ALL",
            "/name",
            "a",
        ),
        ("SET session_replication_role = replica; UPDATE users SET name = 'b'", "/name", "b"),
    ] {
        world.get("users?id=1").await;
        database.run(migration).await;
        until(migration, async || {
            world.get("users?id=1").await.json().pointer(pointer) == Some(&json!(value))
        })
        .await;
    }
}

async fn no_setting_of_a_connection_changes_how_a_key_is_spelled(kind: Kind) {
    let (world, database) = shop(kind, "").await;
    let odd = "TimeZone=Asia/Tokyo DateStyle=German IntervalStyle=iso_8601 extra_float_digits=-3 bytea_output=escape";
    let options = String::from_iter(
        odd.split(' ').map(|pair| format!("-c%20{}%20", pair.replace('=', "%3D"))),
    );
    let url = format!(
        "origin.postgres = '{}?options={options}'",
        Postgres::url(database.postgres().server.port)
    );
    let writers = "SET TimeZone = 'America/Lima'; SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard; SET extra_float_digits = -5; SET bytea_output = escape";
    for (table, (kind, key)) in [
        ("timestamptz", "2026-02-01 00:00:00+00"),
        ("interval", "1 day 02:00:00"),
        ("float8", "0.30000000000000004"),
        ("bytea", "\\x61"),
        ("char(5)", "ab"),
        ("boolean", "true"),
    ]
    .into_iter()
    .enumerate()
    {
        database.run(&format!("CREATE TABLE t{table} (id {kind} PRIMARY KEY, email text); INSERT INTO t{table} VALUES ('{key}', 'old')")).await;
        follow_table(&world, &format!("t{table}"), &url).await;
        let key = format!(
            "users?id={}",
            key.replace('+', "%2B").replace(' ', "%20").replace('\\', "%5C")
        );
        // Any row that was read can be written back.
        world.put(&key, world.get(&key).await.text()).await.json();
        for email in ["new", "newer"] {
            database.run(&format!("{writers}; UPDATE t{table} SET email = '{email}'")).await;
            until(kind, async || world.get(&key).await.json()["email"] == email).await;
        }
    }
}

async fn slow_queries_do_not_stall_the_feed(kind: Kind) {
    let (world, database) =
        shop(kind, &format!("{FOLLOW}\ncaches.user-count.origin.query = 'select pg_sleep(:role)'"))
            .await;
    world.get("users?id=1").await;
    let _slow = Vec::from_iter(
        (100..140).map(|seconds| world.start_get(&format!("user-count?role={seconds}"))),
    );
    until("every connection is taken", async || {
        database
            .postgres()
            .number("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'")
            .await
            == 16
    })
    .await;
    database.put(1, "one@x", "member").await;
    until("the change arrives", async || !world.has("users?id=1").await).await;
}

async fn a_view_and_a_read_replica_are_refused(kind: Kind) {
    let (world, database) = shop(kind, FOLLOW).await;
    database.run("CREATE VIEW everyone AS SELECT * FROM users").await;
    let standby = database.postgres().standby().await;
    for (origin, why) in [
        ("table = 'everyone'".to_owned(), "is a view"),
        (format!("postgres = '{}'", Postgres::url(standby.server.port)), "read replica"),
    ] {
        world.site.write_config(&format!("{FOLLOW}\ncaches.users.origin.{origin}"));
        assert_contains(&Process::refusal(&mut Process::command(world.site.folder())).await, why);
    }
    let both = format!(
        "postgres://app:hunter2@127.0.0.1:{},127.0.0.1:{}/postgres?target_session_attrs=primary",
        standby.server.port,
        database.postgres().server.port
    );
    world.site.write_config(&format!("{FOLLOW}\ncaches.users.origin.postgres = '{both}'"));
    until_precise(&*Process::on(&world.site).await, &database).await;
}

async fn rows_are_cached_again_after_a_dump_is_restored(kind: Kind) {
    let (world, database) = shop(kind, FOLLOW).await;
    database.run("DO $$ BEGIN FOR i IN 1..5000 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$").await;
    database
        .run("UPDATE users SET name = 'x'; TRUNCATE users; INSERT INTO users VALUES (1), (2)")
        .await;
    let restored = Database::Postgres(Postgres::start(None).await);
    restored.postgres().restore_from(database.postgres()).await;
    world
        .reconfigure(&format!(
            "{FOLLOW}\ncaches.users.origin.postgres = '{}'",
            Postgres::url(restored.postgres().server.port)
        ))
        .await;
    until_precise(&world, &restored).await;
}

async fn a_role_with_few_rights_follows_or_is_told_what_it_lacks(kind: Kind) {
    let (world, database) = shop(kind, FOLLOW).await;
    database
        .run("CREATE ROLE reader LOGIN PASSWORD 'hunter2'; GRANT SELECT ON users TO reader")
        .await;
    let url = Postgres::url(database.postgres().server.port).replace("app:", "reader:");
    world.site.write_config(&format!("{FOLLOW}\ncaches.users.origin.postgres = '{url}'"));
    let node = Process::on(&world.site).await;
    let (lack, grant) = match kind {
        Kind::Replication => ("`REPLICATION`", "ALTER ROLE reader REPLICATION"),
        _ => ("grant that right", "GRANT SELECT ON larder_changes_v1, larder_feeds_v1 TO reader"),
    };
    assert_contains(&feed_error(&node).await, lack);
    database.run(grant).await;
    until_precise(&node, &database).await;
    database.run("CREATE POLICY few ON users USING (id < 2); ALTER TABLE users ENABLE ROW LEVEL SECURITY").await;
    until_emails(&node, &["1@x"]).await;
    node.until_logged("row-level security").await;
    assert!(!node.log().contains("hunter2"));
}
