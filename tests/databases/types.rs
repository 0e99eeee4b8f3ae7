//! Column types reach JSON and come back without loss.

use super::*;

/// Writes `row` under one key, and what was read under another. Returns both as they are read.
async fn there_and_back(world: &World, row: &str, keys: [&str; 2]) -> [String; 2] {
    world.set(&format!("users?id={}", keys[0]), row).await;
    let first = world.peek(&format!("users?id={}", keys[0])).await.unwrap();
    world.set(&format!("users?id={}", keys[1]), first.replace(keys[0], keys[1])).await;
    let second =
        world.with("cache-control", "no-cache").get(&format!("users?id={}", keys[1])).await;
    [first, second.text().replace(keys[1], keys[0])]
}

const THINGS: &str = "caches.users.origin = { table = 'Odd Things', columns = { id = 'Thing Id', email = 'eMail' } }";

#[tokio::test]
async fn postgres_types() {
    let (world, database) = shop(Kind::Postgres, "").await;
    let table = r#"CREATE TABLE "Odd Things" ("Thing Id" uuid PRIMARY KEY, "eMail" varchar(9), t numeric, big bigint, at timestamptz,
        day date, doc jsonb, word json, list integer[], raw bytea, ok boolean, nothing text, twice numeric GENERATED ALWAYS AS (t * 2) STORED)"#;
    database.run(table).await;
    world.reconfigure(&format!("{THINGS}\ncaches.users.follow = true")).await;
    prepare(&world.site, "users").await;
    world.reconfigure(THINGS).await;
    let keys = ["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "b0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"];
    let columns = concat!(
        r#""eMail":"é@x","t":0.10000000000000000000010,"big":9223372036854775807,"at":"2026-01-02T03:04:05.678901+00:00","#,
        r#""day":"2026-01-02","doc":{"n": 9007199254740993},"word":"hi","list":[[1,null],[3,4]],"raw":"\\x00ff","ok":false,"nothing":null"#,
    );
    let stored =
        format!(r#"{{"Thing Id":"{}",{columns},"twice":0.20000000000000000000020}}"#, keys[0]);
    assert_eq!(there_and_back(&world, &format!("{{{columns}}}"), keys).await, [&*stored; 2]);
    world
        .put(&format!("users?id={}", keys[0]), r#"{"eMail": "much too long"}"#)
        .await
        .assert_problem(400, "too long");
    assert_eq!(world.get("users?id=no-uuid").await.status, 404);
}

#[tokio::test]
async fn sqlite_types() {
    let (world, database) = shop(Kind::Sqlite, "").await;
    let table = r#"CREATE TABLE "Odd Things" ("Thing Id" TEXT PRIMARY KEY, eMail TEXT, exact TEXT, real REAL, big INTEGER,
        at TIMESTAMP, doc JSON, raw BLOB, ok BOOLEAN, none TEXT, half AS (real / 2))"#;
    database.run(table).await;
    world.reconfigure(THINGS).await;
    let columns = concat!(
        r#""eMail":"é\"@x","exact":"0.10000000000000000000010","real":0.30000000000000004,"big":9223372036854775807,"#,
        r#""at":"2026-01-02 03:04:05","doc":[9007199254740993, {"a": null}],"raw":"\\x00ff","ok":false,"none":null"#,
    );
    let stored = format!(r#"{{"Thing Id":"first",{columns},"half":0.15000000000000002}}"#);
    assert_eq!(
        there_and_back(&world, &format!("{{{columns}}}"), ["first", "second"]).await,
        [&*stored; 2]
    );
    world.reconfigure("caches.users.origin.sqlite = 'nowhere.db'").await;
    assert_contains(&world.error_of("larder.toml").await.unwrap(), "nowhere.db");
}

#[cfg(feature = "mongodb")]
#[tokio::test]
async fn mongodb_types() {
    let (world, database) = shop(Kind::MongoDb, "").await;
    let keys = ["65a1b2c3d4e5f60718293a4b", "75a1b2c3d4e5f60718293a4b"];
    let row = json!({
        "_id": {"$oid": keys[0]},
        "price": {"$numberDecimal": "0.10000000000000000000010"},
        "big": 9_223_372_036_854_775_807_i64,
        "at": {"$date": "2026-01-02T03:04:05.678Z"},
        "Nested": {"list": [1, 2.5, null, true]},
    });
    for stored in there_and_back(&world, &row.to_string(), keys).await {
        assert_eq!(stored.parse::<Value>().unwrap(), row);
    }
    let Database::MongoDb(mongo) = &database else { unreachable!() };
    let id = bson::oid::ObjectId::parse_str(keys[1]).unwrap();
    assert!(mongo.users().await.find_one(bson::doc! {"_id": id}).await.unwrap().is_some());
    world.reconfigure("caches.users.origin.table = 'userz'").await;
    assert_contains(&world.error_of("larder.toml").await.unwrap(), "no collection `userz`");
}
