//! A feed's replication slots. Each holds back the server's WAL, so none is left behind or unwatched.
//!
//! A slot is named after its publication, and then at random. Its name is in the cursor, so two
//! services never share one, and a slot whose cursor is lost is not used again.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pgwire_replication::Lsn;

use super::watcher::Source;
use crate::model::random_u64;
use crate::origin::contract::Outcome;

/// While another slot is being read, one that has had no reader for this long is dropped.
const TIME_TO_ABANDON: Duration = Duration::from_secs(120);
const TIME_TO_END_A_READER: Duration = Duration::from_secs(2);

const LIST: &str = "\
    SELECT slot_name::text, active_pid, confirmed_flush_lsn::text, wal_status IS DISTINCT FROM 'lost',
        coalesce(greatest(pg_current_wal_lsn() - restart_lsn, 0), 0)::bigint
    FROM pg_replication_slots WHERE database = current_database() AND starts_with(slot_name, $1)";

/// The slots of one publication.
pub struct Slots {
    source: Arc<Source>,
    unread_since: Mutex<HashMap<String, Instant>>,
}

struct Slot {
    name: String,
    /// The process that is sending it.
    sender: Option<i32>,
    /// None while it is being made, and once the server has given up its WAL.
    confirmed: Option<Lsn>,
    retained_bytes: u64,
}

impl Slots {
    pub fn new(source: Arc<Source>) -> Self {
        Self { source, unread_since: Mutex::default() }
    }

    /// Whether a slot still has every change after `place`. If so, it is taken from the node that had it.
    pub async fn take_over(&self, name: &str, place: Lsn) -> Outcome<bool> {
        let Some(slot) = self.list().await?.into_iter().find(|slot| slot.name == name) else {
            return Ok(false);
        };
        if let Some(sender) = slot.sender {
            let ending = format!(
                "SELECT pg_terminate_backend({sender}, {})",
                TIME_TO_END_A_READER.as_millis()
            );
            self.source.catalog.pool.text_of(&ending).await?;
        }
        Ok(slot.confirmed.is_some_and(|confirmed| confirmed <= place))
    }

    /// Drops the slots that nobody reads, as the new one takes their place. Returns its name.
    pub async fn make_room(&self) -> Outcome<String> {
        for slot in self.list().await?.iter().filter(|slot| slot.sender.is_none()) {
            self.drop_slot(slot).await;
        }
        Ok(format!("{}_{:08x}", self.source.catalog.relation().await?.feed(), random_u64() as u32))
    }

    pub async fn place_of(&self, name: &str) -> Outcome<Lsn> {
        let slot = self.list().await?.into_iter().find(|slot| slot.name == name);
        Ok(slot.and_then(|slot| slot.confirmed).unwrap_or(Lsn::ZERO))
    }

    /// Drops those that are abandoned, and returns the most WAL that any holds back.
    pub async fn look_after(&self) -> Outcome<Option<u64>> {
        let slots = self.list().await?;
        let is_any_read = slots.iter().any(|slot| slot.sender.is_some());
        let unread = slots.iter().filter(|slot| is_any_read && slot.sender.is_none());
        let abandoned = {
            let mut known = self.unread_since.lock();
            let since = |slot: &Slot| known.get(&slot.name).copied().unwrap_or_else(Instant::now);
            *known = unread.clone().map(|slot| (slot.name.clone(), since(slot))).collect();
            Vec::from_iter(unread.filter(|slot| known[&slot.name].elapsed() > TIME_TO_ABANDON))
        };
        for slot in abandoned {
            self.drop_slot(slot).await;
        }
        Ok(slots.iter().map(|slot| slot.retained_bytes).max())
    }

    /// Another node may be quicker, or its reader may return.
    async fn drop_slot(&self, Slot { name, .. }: &Slot) {
        let dropping = self
            .source
            .catalog
            .pool
            .query("SELECT pg_drop_replication_slot($1::name)::text", std::slice::from_ref(name));
        if dropping.await.is_ok() {
            tracing::info!("the replication slot {name} had no reader, and is dropped");
        }
    }

    async fn list(&self) -> Outcome<Vec<Slot>> {
        let catalog = &self.source.catalog;
        let rows = catalog.pool.query(LIST, &[catalog.relation().await?.feed()]).await?;
        let slot = |row: &tokio_postgres::Row| Slot {
            name: row.get(0),
            sender: row.get(1),
            confirmed: row
                .get::<_, Option<&str>>(2)
                .filter(|_| row.get(3))
                .and_then(|text| Lsn::parse(text).ok()),
            retained_bytes: row.get::<_, i64>(4).unsigned_abs(),
        };
        Ok(rows.iter().map(slot).collect())
    }
}
