//! `feed = "replication"`: its set-up, its slots, and changes that are sent before they can be read.

use super::*;

const SLOTS: &str = "SELECT count(*) FROM pg_replication_slots";

#[tokio::test]
async fn rows_are_followed_with_no_trigger_and_through_a_reload() {
    let (world, database) = shop(Kind::Replication, FOLLOW).await;
    assert_eq!(database.postgres().number("SELECT count(*) FROM pg_trigger").await, 0);
    until_precise(&world, &database).await;
    world.reconfigure(&format!("{FOLLOW}\ncaches.users.early_refresh = '1s'")).await;
    for (change, emails) in [
        ("UPDATE users SET id = 9 WHERE id = 1", &["2@x", "3@x", "1@x"][..]),
        (
            "BEGIN; DELETE FROM users; ROLLBACK; DELETE FROM users WHERE id = 3; INSERT INTO users VALUES (4, '4@x')",
            &["2@x", "4@x", "1@x"],
        ),
    ] {
        database.run(change).await;
        until("the change arrives", async || {
            world.get("users?id=1").await.status == 404
                && world.has("users?id=3").await == emails.contains(&"3@x")
        })
        .await;
        assert!(world.has("users?id=2").await);
        until_emails(&world, emails).await;
    }
    database.run("TRUNCATE users").await;
    until_emails(&world, &[]).await;
}

#[tokio::test]
async fn a_change_is_held_back_until_a_read_can_see_it() {
    let (world, database) = shop(Kind::Replication, FOLLOW).await;
    let (postgres, application) = (database.postgres(), database.postgres().connect().await);
    let wait_for = async |standby: &str| {
        postgres.run(&format!("ALTER SYSTEM SET synchronous_standby_names = '{standby}'")).await;
        postgres.run("SELECT pg_reload_conf(), pg_sleep(0.2)").await;
    };
    wait_for("absent").await;
    let updating = tokio::spawn(async move {
        application.batch_execute("UPDATE users SET email = 'one@x' WHERE id = 1").await
    });
    until("the wait is shown", async || feed_error(&world).await.contains("synchronous standby"))
        .await;
    assert_eq!(world.get("users?id=1").await.json()["email"], "1@x");
    wait_for("").await;
    updating.await.unwrap().unwrap();
    until("the change arrives", async || world.get("users?id=1").await.json()["email"] == "one@x")
        .await;
}

#[tokio::test]
async fn one_node_follows_for_all_another_takes_its_slot_and_a_lost_slot_is_a_gap() {
    let database = Database::start(Kind::Postgres).await;
    let config = format!(
        "{}{FOLLOW}\nredis.claim_lifetime = '1s'",
        database.config().replacen("table = 'users'", "table = 'users', feed = 'replication'", 1)
    );
    let (site, postgres) =
        (Site::new(Backend::Redis, &["accounts"], &config).await, database.postgres());
    database.run("INSERT INTO users VALUES (1, '1@x'), (2, '2@x')").await;
    assert_contains(&prepare(&site, "users").await, "max_slot_wal_keep_size");
    let (first, second) = (Process::on(&site).await, Process::on(&site).await);
    until_precise(&second, &database).await;
    assert_eq!(postgres.number(SLOTS).await, 1);

    // Frozen, it keeps its connection and so its slot.
    first.signal("STOP");
    second.list("users").await;
    database.put(1, "one@x", "member").await;
    until("the change arrives", async || !second.has("users?id=1").await).await;
    assert!(second.has("users?id=2").await);
    first.signal("KILL");

    let lag = async || second.look_at("/v1/caches/users").await["feed_lag_bytes"].as_u64().unwrap();
    site.write_config(&config.replace(FOLLOW, ""));
    until("nothing reads the slot", async || {
        postgres.number(&format!("{SLOTS} WHERE active")).await == 0
    })
    .await;
    database.run("CREATE TABLE filler AS SELECT generate_series(1, 100000); UPDATE users SET email = 'two@x' WHERE id = 2").await;
    until("the lag is shown", async || lag().await > 1 << 20).await;
    assert_contains(
        second.send("GET", "/metrics", "").await.text(),
        "larder_feed_lag_bytes{cache=\"users\"}",
    );
    let status = Process::program(site.folder())
        .args(["status", "--url", &second.url()])
        .output()
        .await
        .unwrap();
    assert_contains(&String::from_utf8(status.stdout).unwrap(), "replication slot holds back");

    database.run("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots").await;
    site.write_config(&config);
    until_emails(&second, &["one@x", "two@x"]).await;
    site.redis().ask::<()>("FLUSHALL");
    until_precise(&second, &database).await;
    assert_eq!(postgres.number(SLOTS).await, 1);
}

#[tokio::test]
async fn a_lone_nodes_slot_ends_with_it_and_a_long_transaction_only_delays_a_new_one() {
    let (world, database) = shop(Kind::Replication, "").await;
    prepare(&world.site, "users").await;
    let slow = database.postgres().connect().await;
    slow.batch_execute("BEGIN; UPDATE users SET email = 'one@x' WHERE id = 1").await.unwrap();
    world.site.write_config(FOLLOW);
    let node = Process::on(&world.site).await;
    assert_contains(&feed_error(&node).await, "older transactions");
    node.list("users").await;
    slow.batch_execute("COMMIT").await.unwrap();
    until_emails(&node, &["one@x", "2@x", "3@x"]).await;
    world.reconfigure("").await;
    node.signal("KILL");
    until("the slot is gone", async || database.postgres().number(SLOTS).await == 0).await;
}

#[tokio::test]
async fn what_publishing_would_break_and_a_wrong_setting_are_refused_with_the_fix() {
    let (world, mut database) = shop(Kind::Replication, "").await;
    for (change, why) in [
        ("ALTER TABLE users DROP CONSTRAINT users_pkey", "has no replica identity"),
        ("ALTER TABLE users ADD PRIMARY KEY (email)", "lacks the cache's key"),
        (
            "ALTER TABLE users REPLICA IDENTITY FULL; CREATE TABLE heirs () INHERITS (users)",
            "public.heirs has no replica identity",
        ),
        ("ALTER TABLE heirs REPLICA IDENTITY FULL", ""),
    ] {
        database.run(change).await;
        match origin_command(&world.site, "prepare users").await {
            Ok(_) => assert_eq!(why, ""),
            Err(refusal) => assert!(!why.is_empty() && refusal.contains(why), "{refusal}"),
        }
        database.run("UPDATE users SET name = 'x'").await;
    }
    database.run("ALTER SYSTEM SET wal_level = replica").await;
    let Database::Postgres(postgres) = &mut database else { unreachable!() };
    postgres.server.restart().await;
    postgres.until_ready().await;
    assert_contains(
        &origin_command(&world.site, "prepare users").await.unwrap_err(),
        "wal_level = logical",
    );
    world.site.write_config(FOLLOW);
    assert_contains(
        &Process::refusal(&mut Process::command(world.site.folder())).await,
        "wal_level = logical",
    );
    origin_command(&world.site, "remove users").await.unwrap();
}

#[tokio::test]
async fn tls_with_a_certificate_of_version_1_or_a_client_certificate_serves_both_kinds_of_connection()
 {
    let (old, own) = (Certificate::of_version_1(), Certificate::new());
    let as_machine = format!(
        "sslmode=verify-full&user=machine&sslrootcert={0}&sslcert={0}&sslkey={1}",
        own.file.display(),
        own.key.display()
    );
    for (certificate, parameters) in [(&old, "sslmode=allow"), (&own, &as_machine)] {
        let postgres = Postgres::start(Some(certificate)).await;
        postgres.run_by_psql("CREATE ROLE machine LOGIN SUPERUSER; CREATE TABLE users (id integer PRIMARY KEY, email text)");
        let url = format!("{}?{parameters}", Postgres::url(postgres.server.port));
        let config = format!(
            "caches.users = {{ follow = true, origin = {{ postgres = '{url}', table = 'users', feed = 'replication' }} }}"
        );
        let site = Site::new(Backend::Memory, &["accounts"], &config).await;
        prepare(&site, "users").await;
        let node = Process::on(&site).await;
        until_emails(&node, &[]).await;
        postgres.run_by_psql("INSERT INTO users VALUES (1, '1@x')");
        until_emails(&node, &["1@x"]).await;
    }
}
