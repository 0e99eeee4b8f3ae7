//! Data that outlives a process: write-behind and snapshots.

/// Runs each of the named tests on each kind of [`Table`].
macro_rules! on_every_table {
    ($($test:ident),* $(,)?) => {
        on_each!(on_postgres, super::Table::Postgres, $($test),*);
        on_each!(on_sqlite, super::Table::Sqlite, $($test),*);
        on_prepared_tables!($($test),*);
    };
}

macro_rules! on_prepared_tables {
    ($($test:ident),* $(,)?) => {
        on_each!(on_prepared_postgres, super::Table::PreparedPostgres, $($test),*);
        on_each!(on_prepared_sqlite, super::Table::PreparedSqlite, $($test),*);
    };
}

mod behind;
mod behind_faults;
mod columns;
mod copies;
mod late_flushes;
mod long_absences;
mod own_writes;
mod restored_writes;
mod snapshot_stores;
mod snapshots;
mod versions;

use crate::support::*;

#[derive(Clone, Copy)]
enum Table {
    Postgres,
    Sqlite,
    PreparedPostgres,
    PreparedSqlite,
}

/// A `users` table that is written behind, and the nodes' files.
struct Shop {
    site: Site,
    database: Database,
}

impl Shop {
    async fn new(config: &str) -> Self {
        Self::of(Table::Postgres, config).await
    }

    /// Nothing is flushed unasked, unless `config` says so.
    async fn of(table: Table, config: &str) -> Self {
        let is_postgres = matches!(table, Table::Postgres | Table::PreparedPostgres);
        let database =
            Database::start(if is_postgres { Kind::Postgres } else { Kind::Sqlite }).await;
        let mut site = Site::new(Backend::Redis, &["accounts"], "").await;
        site.extend_base(&database.config());
        site.extend_base(
            "caches.users = { write = 'behind', flush_interval = '1h', sync_interval = '1h' }",
        );
        site.write_config(config);
        if matches!(table, Table::PreparedPostgres | Table::PreparedSqlite) {
            prepare(&site, "users").await;
        }
        Self { site, database }
    }

    async fn node(&self) -> Process {
        Process::on(&self.site).await
    }

    /// A node whose PostgreSQL role has rights to `users` alone.
    async fn clerk(&self) -> Process {
        self.database
            .run("CREATE ROLE clerk LOGIN PASSWORD 'secret'; GRANT ALL ON users TO clerk")
            .await;
        let url = Postgres::url(self.database.postgres().server.port);
        let (_, place) = url.split_once('@').unwrap();
        self.site.write_config(&format!(
            "caches.users.origin.postgres = 'postgres://clerk:secret@{place}'"
        ));
        self.node().await
    }

    /// Each row as `id=name`.
    async fn rows(&self) -> Vec<String> {
        self.select("id || '=' || name").await
    }

    /// A text for each row.
    async fn select(&self, text: &str) -> Vec<String> {
        let query = format!("SELECT {text} FROM users ORDER BY 1");
        if let Database::Postgres(postgres) = &self.database {
            let rows = postgres.connect().await.query(&query, &[]).await.unwrap();
            return rows.iter().map(|row| row.get(0)).collect();
        }
        let connection = rusqlite::Connection::open(self.database.file()).unwrap();
        let mut statement = connection.prepare(&query).unwrap();
        statement.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    }

    async fn until_rows(&self, wanted: &[&str]) {
        until(&format!("the rows are {wanted:?}"), async || self.rows().await == wanted).await;
    }
}

async fn name(node: &Client, id: u32, name: &str) -> Reply {
    node.put(
        &format!("users?id={id}"),
        json!({"name": name, "email": format!("{id}@x")}).to_string(),
    )
    .await
}

async fn flush(node: &Client, cache: &str) -> Value {
    node.send("POST", &format!("/v1/caches/{cache}/flush"), "").await.json()
}

/// Returns once a comparison of the node's copies with Redis has begun and ended.
async fn until_synced(node: &Client, cache: &str) {
    let syncs = async || node.figure(cache, "/counters/syncs").await;
    let before = syncs().await;
    until("it has compared its copies with Redis", async || syncs().await >= before + 2).await;
}

/// Returns once the node's flush, or any that was under way, has ended and the node has seen that.
async fn flush_and_sync(node: &Client, cache: &str) {
    until("all is flushed", async || flush(node, cache).await["waiting"] == 0).await;
    until_synced(node, cache).await;
}

async fn waiting(node: &Client, cache: &str) -> Value {
    node.look_at(&format!("/v1/caches/{cache}/unflushed")).await["waiting"].take()
}
