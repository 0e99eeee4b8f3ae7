//! A table in memory, whose loads and writes a test can hold.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::model::Key;
use crate::origin::{Fault, Origin, OriginError, Writer};

/// An origin that keeps the columns that a write leaves out, and refuses the value `"bad"`.
#[derive(Default)]
pub struct GatedOrigin {
    rows: Mutex<BTreeMap<Key, serde_json::Map<String, serde_json::Value>>>,
    is_closed: watch::Sender<bool>,
    calls: AtomicUsize,
}

impl GatedOrigin {
    /// From now on, a load waits after it has read its row, and a write before it is made.
    pub fn close(&self) {
        self.is_closed.send_replace(true);
    }

    pub fn open(&self) {
        self.is_closed.send_replace(false);
    }

    /// How many loads and writes have come to the gate.
    pub fn calls(&self) -> usize {
        self.calls.load(Relaxed)
    }

    pub fn put(&self, id: &str, row: &str) {
        self.rows.lock().insert(Key::from_encoded(id), serde_json::from_str(row).unwrap());
    }

    pub fn row(&self, key: &Key) -> Option<String> {
        self.rows.lock().get(key).map(|row| serde_json::json!(row).to_string())
    }

    async fn pass_gate(&self) {
        self.calls.fetch_add(1, Relaxed);
        self.is_closed.subscribe().wait_for(|is_closed| !is_closed).await.unwrap();
    }
}

#[async_trait]
impl Origin for GatedOrigin {
    fn describe(&self) -> String {
        "a table in memory".to_owned()
    }

    async fn read(&self, key: &Key) -> Result<Option<Bytes>, OriginError> {
        let row = self.row(key);
        self.pass_gate().await;
        match row {
            Some(row) if row.contains("broken") => Err(Fault::Failed.because("it is broken")),
            row => Ok(row.map(Bytes::from)),
        }
    }

    fn writer(&self) -> Option<&dyn Writer> {
        Some(self)
    }
}

#[async_trait]
impl Writer for GatedOrigin {
    async fn write(
        &self,
        changes: &[(Key, Option<Bytes>)],
    ) -> Result<Vec<Option<Bytes>>, OriginError> {
        self.pass_gate().await;
        let mut rows = changes.iter().flat_map(|(_, row)| row);
        if rows.any(|row| String::from_utf8_lossy(row).contains(r#""bad""#)) {
            return Err(Fault::Rejected.because("it is bad"));
        }
        let change = |(key, row): &(Key, Option<Bytes>)| {
            match row {
                Some(row) => {
                    let columns: serde_json::Map<_, _> = serde_json::from_slice(row).unwrap();
                    self.rows.lock().entry(key.clone()).or_default().extend(columns);
                }
                None => _ = self.rows.lock().remove(key),
            }
            self.row(key).map(Bytes::from)
        };
        Ok(changes.iter().map(change).collect())
    }

    fn keeps_other_columns(&self) -> Option<bool> {
        Some(true)
    }
}
