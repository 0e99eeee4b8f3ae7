//! The sample origin of `--demo`, which makes up a value for any key.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use serde_json::json;

use crate::model::{CacheSpec, Key, ValueKind};

/// Slow enough that a miss can be told from a hit by eye.
const LATENCY: Duration = Duration::from_millis(150);

pub struct DemoOrigin(Arc<CacheSpec>);

impl DemoOrigin {
    /// Caches of bytes get none, and so show a cache that holds only what is written to it.
    pub fn of(cache: &Arc<CacheSpec>) -> Option<Self> {
        (cache.value_kind != ValueKind::Bytes).then(|| Self(cache.clone()))
    }

    pub async fn read(&self, key: &Key) -> Bytes {
        tokio::time::sleep(LATENCY).await;
        let seed = xxhash_rust::xxh3::xxh3_64(key.as_str().as_bytes()) as usize;
        let value = match &self.0.value_kind {
            ValueKind::Boolean => json!(seed.is_multiple_of(2)),
            ValueKind::OneOf(names) => json!(names[seed % names.len()]),
            ValueKind::Json | ValueKind::Bytes => self.record(key, seed),
        };
        value.to_string().into()
    }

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
