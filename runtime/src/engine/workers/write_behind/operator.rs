//! What the operator sees of unflushed writes, and can do about them.

use std::sync::Arc;

use super::Flusher;
use crate::model::{Error, Key, SHARDS, Selection};
use crate::redis::{PendingWrite, Place, Table, WriteState};

const MAX_SHOWN: usize = 1000;

pub struct SetAside {
    /// The key as it is stored, by which it is retried or dropped.
    pub id: Key,
    pub owed: PendingWrite,
    pub error: String,
}

impl Flusher {
    /// How many writes wait for a flush, and how many are set aside.
    pub async fn count_unflushed(&self) -> Result<(u64, u64), Error> {
        let table = self.table_or_refusal()?;
        let (due, retry, aside) = tokio::try_join!(
            table.count(WriteState::Due),
            table.count(WriteState::Retry),
            table.count(WriteState::Aside)
        )?;
        Ok((due + retry, aside))
    }

    /// Up to a thousand, and to the size of a batch.
    pub async fn set_aside(&self) -> Result<Vec<SetAside>, Error> {
        let (table, mut shown, mut size) = (self.table_or_refusal()?, Vec::new(), 0);
        for shard in 0..SHARDS {
            for place in table.places(shard, WriteState::Aside, "").await? {
                if shown.len() == MAX_SHOWN || size > self.rules.limits().max_batch_size {
                    return Ok(shown);
                }
                if let Some((owed, error)) = table.unflushed(&place).await? {
                    size += owed.bytes.as_ref().map_or(0, |bytes| bytes.len());
                    shown.push(SetAside { id: place.key, owed, error });
                }
            }
        }
        Ok(shown)
    }

    /// Retries or drops writes that are set aside. Returns how many there were.
    pub async fn resolve_set_aside(&self, ids: &[String], is_retry: bool) -> Result<usize, Error> {
        let (table, mut count) = (self.table_or_refusal()?, 0);
        for shard in 0..SHARDS {
            let places: Vec<Place> = table.places(shard, WriteState::Aside, "").await?;
            for place in places.iter().filter(|place| ids.iter().any(|id| id == place.key.as_str()))
            {
                if table.resolve(place, is_retry).await? {
                    count += 1;
                    if !is_retry {
                        self.tiers.journal.note_own(&Selection::Entry(place.key.clone()), None);
                        self.replay.discard(&self.rules.spec.name, place);
                        self.tiers.memory.remove_unless(&place.key, |_| false);
                    }
                }
            }
        }
        self.retry.notify_one();
        Ok(count)
    }

    /// Flushes all that is due, without waiting for the schedule.
    pub async fn flush(self: &Arc<Self>) -> Result<(), Error> {
        self.table_or_refusal()?;
        let cache = self.clone();
        let flushing = async move {
            cache.flush_lane(WriteState::Due).await?;
            cache.flush_lane(WriteState::Retry).await.inspect(|_| cache.retry.notify_one())
        };
        Ok(self.rules.context.finish(flushing).await?.map(drop)?)
    }

    /// At a clean stop: hands Redis whatever it has lost, and flushes.
    pub async fn drain(self: &Arc<Self>) {
        let Some(table) = self.outbox() else { return };
        self.compare_with_redis(table, false).await;
        match async { self.flush().await.and(self.count_unflushed().await) }.await {
            Ok((0, 0)) => {}
            Ok((waiting, aside)) => tracing::warn!(
                cache = self.rules.spec.name,
                "{} unflushed writes stay in Redis",
                waiting + aside
            ),
            Err(error) => {
                tracing::warn!(
                    cache = self.rules.spec.name,
                    "its writes could not be flushed: {error}"
                )
            }
        }
    }

    fn table_or_refusal(&self) -> Result<&Table, Error> {
        self.tiers.table.as_deref().ok_or_else(|| {
            Error::BadRequest("writing behind needs Redis, and there is none".to_owned())
        })
    }
}
