//! Collections, indexes, writes and change feeds, against real databases.

macro_rules! on_every_database {
    ($($test:ident),* $(,)?) => {
        on_sql!($($test),*);
        #[cfg(feature = "mongodb")]
        on_each!(on_mongodb, crate::support::Kind::MongoDb, $($test),*);
        on_each!(on_another_larder, crate::support::Kind::Larder, $($test),*);
    };
}

macro_rules! on_sql {
    ($($test:ident),* $(,)?) => {
        on_each!(on_sqlite, crate::support::Kind::Sqlite, $($test),*);
        on_each!(on_postgres, crate::support::Kind::Postgres, $($test),*);
        on_each!(on_postgres_and_redis, crate::support::Kind::PostgresAndRedis, $($test),*);
    };
}

/// With each of PostgreSQL's feeds.
macro_rules! on_either_feed {
    ($($test:ident),* $(,)?) => {
        on_each!(by_triggers, crate::support::Kind::Postgres, $($test),*);
        on_each!(by_replication, crate::support::Kind::Replication, $($test),*);
    };
}

mod collections;
mod conditions;
mod feeds;
mod harm;
mod live;
mod postgres;
mod replication;
mod schemas;
mod sql;
mod types;

use crate::support::*;

const FOLLOW: &str = "caches.users.follow = true";

async fn feed_error(node: &Client) -> String {
    node.look_at("/v1/caches/users").await["feed_error"].as_str().unwrap_or_default().to_owned()
}

/// Waits until the feed has settled, and a change to user 1 leaves user 2 cached.
async fn until_precise(node: &Client, database: &Database) {
    until("a change drops only its own row", async || {
        node.list("users").await;
        let name = fastrand::u64(..).to_string();
        database.run(&format!("UPDATE users SET name = '{name}' WHERE id = 1")).await;
        until("the change arrives", async || {
            node.peek("users?id=1").await.is_none_or(|row| row.contains(&name))
        })
        .await;
        tokio::time::sleep(millis(400)).await;
        node.has("users?id=2").await
    })
    .await;
}

async fn loads(node: &Client) -> u64 {
    node.figure("users", "/counters/loads").await
}

async fn until_preloaded(node: &Client) {
    until("the table is preloaded", async || {
        node.look_at("/v1/caches/users").await["preloaded"] == true
    })
    .await;
}

async fn until_emails(node: &Client, wanted: &[&str]) {
    until(&format!("the list is {wanted:?}"), async || node.list("users").await.emails() == wanted)
        .await;
}
