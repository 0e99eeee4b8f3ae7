//! Ordinary schemas, queries and poolers, and that a 404 means that there is no row.

use super::*;

on_sql!(no_name_clashes_with_larders_own_sql, a_parameter_may_be_tested_for_null);

async fn statuses(node: &Client, ids: &[&str]) -> Vec<Value> {
    let rows = node
        .post("/v1/caches/users/get-many", ids.iter().map(|id| json!({"id": id})).collect())
        .await
        .json();
    rows.as_array().unwrap().iter().map(|row| row["status"].clone()).collect()
}

async fn no_name_clashes_with_larders_own_sql(kind: Kind) {
    let (world, database) = shop(kind, "").await;
    let columns = [
        "wanted",
        "t",
        "given",
        "value",
        "key",
        "feed",
        "new_key",
        "larder:",
        "it's {feed} $larder$ \\ $body$",
    ];
    let declared = String::from_iter(columns.map(|name| format!(", \"{name}\" text")));
    for (table, key) in [
        ("t", "old_key"),
        ("wanted", "a\n'b' {table}::text] $body$"),
        ("{new_key}\n$larder$'", "found"),
    ] {
        database
            .run(&format!(
                "CREATE TABLE \"{table}\" (\"{key}\" integer PRIMARY KEY, email text{declared})"
            ))
            .await;
        let origin = format!(
            "caches.users.origin = {{ table = {}, columns.id = {} }}",
            json!(table),
            json!(key)
        );
        world.site.write_config(&origin);
        prepare(&world.site, "users").await;
        world.reconfigure(&format!("{origin}\n{FOLLOW}")).await;
        world
            .put("users?id=1", Value::from_iter(columns.map(|name| (name, "x"))).to_string())
            .await
            .json();
        world.invalidate(json!({"cache": "users", "all": true})).await;
        assert_eq!(statuses(&world, &["1", "2"]).await, [200, 404], "{table}");
        database.run(&format!("UPDATE \"{table}\" SET email = 'new'")).await;
        until_emails(&world, &["new"]).await;
    }
}

async fn a_parameter_may_be_tested_for_null(kind: Kind) {
    for condition in ["role = :role or :role is null", ":role is null or role = :role"] {
        let (world, _database) = shop(
            kind,
            &format!(
                "caches.user-count.origin.query = 'select count(*) from users where {condition}'"
            ),
        )
        .await;
        assert_eq!(world.get("user-count?role=member").await.json(), 3);
    }
}

#[tokio::test]
async fn rows_are_found_after_the_keys_type_has_changed() {
    let (world, database) = shop(
        Kind::Postgres,
        "caches.user-count.origin.query = 'select email from users where id = :role'",
    )
    .await;
    for (migration, id) in [("bigint", "3000000000"), ("numeric", "1.5"), ("text", "abc")] {
        assert_eq!(world.get(&format!("user-count?role={id}")).await.status, 404);
        assert_eq!(statuses(&world, &["1", id]).await, [200, 404]);
        database.run(&format!("ALTER TABLE users ALTER id TYPE {migration}; INSERT INTO users VALUES ('{id}', 'new')")).await;
        assert_eq!(world.get(&format!("user-count?role={id}")).await.json(), "new");
        world.invalidate(json!({"cache": "users", "all": true})).await;
        assert_eq!(world.get(&format!("users?id={id}")).await.status, 200);
        world.invalidate(json!({"cache": "users", "all": true})).await;
        assert_eq!(statuses(&world, &["1", id]).await, [200, 200]);
        world.set(&format!("users?id={id}"), "{}").await;
    }
}

#[tokio::test]
async fn a_key_outside_its_domain_is_absent_and_an_error_in_a_row_is_not() {
    let (world, database) = shop(
        Kind::Postgres,
        "caches.user-count.origin.query = 'select email::integer from users where id = :role'",
    )
    .await;
    database.run("CREATE DOMAIN positive AS integer CHECK (VALUE > 0); ALTER TABLE users ALTER id TYPE positive").await;
    assert_eq!(statuses(&world, &["1", "-1", "x", "\"{\\", "2"]).await, [200, 404, 404, 404, 200]);
    world.get("user-count?role=1").await.assert_problem(502, "invalid input syntax");
    database
        .run("CREATE VIEW broken AS SELECT id, email, email::integer AS number FROM users")
        .await;
    world.reconfigure("caches.users.origin.table = 'broken'").await;
    world.get("users?id=3").await.assert_problem(502, "invalid input syntax");
    assert_eq!(world.get("users?id=x").await.status, 404);
}

#[tokio::test]
async fn a_json_null_is_written_back_as_it_was() {
    let (world, database) = shop(Kind::Postgres, "").await;
    database.run("ALTER TABLE users ADD extra jsonb NOT NULL DEFAULT 'null'").await;
    world.set("users?id=1", world.get("users?id=1").await.text()).await;
}

#[tokio::test]
async fn a_table_with_an_enum_works_through_a_pooler_start_after_start() {
    let (world, database) = shop(Kind::Postgres, "").await;
    database.run("CREATE TYPE rank AS ENUM ('member'); ALTER TABLE users ALTER role DROP DEFAULT, ALTER role TYPE rank USING role::rank").await;
    let pooler = database.postgres().pooler().await;
    let origins = ["users", "staff", "user-count"].map(|cache| {
        format!("caches.{cache}.origin.postgres = '{}'\n", Postgres::url(pooler.port))
    });
    world.site.write_config(&format!("{}{FOLLOW}", origins.concat()));
    prepare(&world.site, "users").await;
    for _ in 0..2 {
        let node = Process::on(&world.site).await;
        assert_eq!(node.get("user-count?role=member").await.json(), 3);
        assert_eq!(node.list("staff?role=member").await.emails().len(), 3);
        node.post(
            "/v1/caches/users/set-many",
            (1..=3).map(|id| json!({"key": {"id": id}, "value": {"role": "member"}})).collect(),
        )
        .await
        .json();
        until_precise(&node, &database).await;
    }
}
