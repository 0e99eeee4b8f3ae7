//! The sample origins of `--demo`: a small database, and one that makes up a value for any key.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use serde_json::json;

use super::Origin;
use super::contract::Outcome;
use super::sql::feed_name;
use super::sqlite::{PREPARE, script_for};
use crate::model::{BoxError, CacheSpec, Key, ValueKind};

/// Slow enough that a miss can be told from a hit by eye.
const LATENCY: Duration = Duration::from_millis(150);

pub struct DemoOrigin(pub Arc<CacheSpec>);

/// Makes the table of `accounts.wasm`, unless it is there from an earlier run, and prepares it.
pub fn create_database(path: &Path) -> Result<(), String> {
    let create = || -> Result<(), BoxError> {
        std::fs::create_dir_all(path.parent().unwrap_or(Path::new("")))?;
        let (database, feed) = (rusqlite::Connection::open(path)?, feed_name("users", r#""id""#));
        database.execute_batch(include_str!("demo.sql"))?;
        let key_texts = |row: &str| format!("CAST({row}.id AS TEXT)");
        Ok(database.execute_batch(&script_for(PREPARE, &feed, "users", key_texts))?)
    };
    create().map_err(|error| {
        format!("cannot create {}: {error}; name a writable `--data-dir`", path.display())
    })
}

#[async_trait]
impl Origin for DemoOrigin {
    fn describe(&self) -> String {
        "demo".to_owned()
    }

    async fn read(&self, key: &Key) -> Outcome<Option<Bytes>> {
        tokio::time::sleep(LATENCY).await;
        let seed = xxhash_rust::xxh3::xxh3_64(key.as_str().as_bytes()) as usize;
        let value = match &self.0.value_kind {
            ValueKind::Boolean => json!(seed.is_multiple_of(2)),
            ValueKind::OneOf(names) => json!(names[seed % names.len()]),
            ValueKind::Json | ValueKind::Bytes => self.record(key, seed),
        };
        Ok(Some(value.to_string().into()))
    }
}

impl DemoOrigin {
    fn record(&self, key: &Key, seed: usize) -> serde_json::Value {
        let mut record = self.0.key_as_json(key);
        record["loaded_at"] =
            json!(humantime::format_rfc3339_millis(SystemTime::now()).to_string());
        match self.0.name.as_str() {
            "song" => record["title"] = json!(format!("Song No. {key}")),
            "product-card" => record["name"] = json!(format!("Product {key}")),
            "price" => {
                record["cents"] = json!(199 + seed % 50 * 100);
                record["max_age_ms"] = json!(5000);
                record["tags"] = json!(["brand:4"]);
            }
            _ => {}
        }
        record
    }
}
