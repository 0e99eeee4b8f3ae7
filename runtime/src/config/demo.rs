//! The settings that `--demo` adds for `accounts.wasm`.

use std::path::PathBuf;

use super::{Config, NodeConfig};
use crate::model::{FeedKind, OriginSpec, QuerySpec, Select, TableSpec, WriteMode};

impl NodeConfig {
    pub fn demo_database(&self) -> PathBuf {
        self.data_dir.join("demo.sqlite")
    }
}

impl Config {
    pub(super) fn with_demo_database(mut self) -> Self {
        let path = self.node.demo_database();
        let users = self.caches.by_name.entry("users".to_owned()).or_default();
        if users.origin.is_some() {
            return self;
        }
        let table = Select::Table(TableSpec {
            name: "users".to_owned(),
            columns: Default::default(),
            feed: FeedKind::default(),
        });
        users.origin = Some(OriginSpec::Sqlite { path: path.clone(), select: table });
        users.settings.write.get_or_insert(WriteMode::Through);
        users.settings.follow.get_or_insert(true);

        let count = QuerySpec {
            sql: "select count(*) from users where role = :role".to_owned(),
            returns: None,
        };
        let counts = self.caches.by_name.entry("user-count".to_owned()).or_default();
        counts.origin.get_or_insert(OriginSpec::Sqlite { path, select: Select::Query(count) });
        self
    }
}
