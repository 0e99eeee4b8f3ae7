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

mod collections;
mod feeds;
mod postgres;
mod sql;
mod types;

use crate::support::*;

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
