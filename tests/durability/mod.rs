//! Data that outlives a process: write-behind and snapshots.

mod behind;
mod behind_faults;
mod late_flushes;
mod restored_writes;
mod snapshot_stores;
mod snapshots;

use crate::support::*;

/// A `users` table that is written behind, and the nodes' files.
struct Shop {
    site: Site,
    database: Database,
}

impl Shop {
    /// Nothing is flushed unasked, unless `config` says so.
    async fn new(config: &str) -> Self {
        let database = Database::start(Kind::Postgres).await;
        let mut site = Site::new(Backend::Redis, &["accounts"], "").await;
        site.extend_base(&database.config());
        site.extend_base(
            "caches.users = { write = 'behind', flush_interval = '1h', sync_interval = '1h' }",
        );
        site.write_config(config);
        Self { site, database }
    }

    async fn node(&self) -> Process {
        Process::on(&self.site).await
    }

    /// Each row as `id=name`.
    async fn rows(&self) -> Vec<String> {
        let rows = self
            .database
            .postgres()
            .connect()
            .await
            .query("SELECT id || '=' || name FROM users ORDER BY id", &[])
            .await;
        rows.unwrap().iter().map(|row| row.get(0)).collect()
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

async fn waiting(node: &Client, cache: &str) -> Value {
    node.look_at(&format!("/v1/caches/{cache}/unflushed")).await["waiting"].take()
}
