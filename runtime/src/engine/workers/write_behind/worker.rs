//! One cache's write-behind as a whole: its tasks, and what the operator can do with it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::SetOnce;
use tokio::time::{sleep, timeout};

use super::flusher::Flusher;
use super::reconcile::keep_reconciling;
use super::replay::Replayer;
use super::sender::Sender;
use crate::engine::commit::Committer;
use crate::engine::tiers::{OriginVersions, ReplayBuffer, Tiers};
use crate::model::{Error, Key, Merged, Selection};
use crate::origin::{Origin, PRUNING_INTERVAL, warn_of_growth};
use crate::redis::{Ordering, WriteState};

const MAX_SHOWN: usize = 1000;
/// Writes are taken after this, even if Redis has not answered.
const TIME_TO_COUNT: Duration = Duration::from_secs(1);

/// A key whose writes the origin keeps refusing.
pub struct SetAside {
    /// The key as it is stored, by which it is retried or dropped.
    pub id: Key,
    /// The key as a JSON object.
    pub parts: String,
    /// The writes, merged. None deletes.
    pub bytes: Option<Bytes>,
    pub error: String,
}

/// What the operator does with a write that is set aside.
#[derive(Clone, Copy, PartialEq)]
pub enum Resolution {
    Retry,
    Drop,
}

/// What a cache's write-behind hands on at any reload.
#[derive(Default)]
pub struct WriteBehindState {
    pub versions: Arc<OriginVersions>,
    has_warned: AtomicBool,
}

/// Every cache that has Redis has this, as it may have writes left from when it wrote behind.
pub struct WriteBehind {
    tiers: Arc<Tiers>,
    flusher: Arc<Flusher>,
    replayer: Replayer,
    state: Arc<WriteBehindState>,
}

impl WriteBehind {
    /// None without Redis.
    pub fn new(
        tiers: Arc<Tiers>,
        committer: Arc<Committer>,
        origin: Option<Arc<dyn Origin>>,
        buffer: Arc<ReplayBuffer>,
        state: Arc<WriteBehindState>,
    ) -> Option<Self> {
        let sender = Sender {
            rules: tiers.rules.clone(),
            table: tiers.table.clone()?,
            origin,
            versions: state.versions.clone(),
        };
        let flusher = Arc::new(Flusher::new(sender, tiers.clone(), committer));
        Some(Self {
            tiers,
            replayer: Replayer { flusher: flusher.clone(), buffer },
            flusher,
            state,
        })
    }

    /// Never ends while the cache writes behind. Otherwise it only flushes what is left from when it did.
    ///
    /// Writes should wait for `is_ready`: their versions must pass those that the origin has.
    pub async fn run(&self, is_ready: &SetOnce<()>) {
        let (flusher, Sender { rules, origin, .. }) = (&self.flusher, &self.flusher.sender);
        let is_clear = rules.writes_behind() && self.look_around().await;
        _ = is_ready.set(());
        let replaying = async {
            if rules.writes_behind() {
                tokio::join!(
                    self.warn_of_risks(),
                    self.keep_pruning(),
                    self.replayer.keep_comparing(),
                    self.replayer.keep_making_room()
                );
            }
        };
        if origin.as_ref().is_some_and(|origin| origin.writer().is_some()) {
            tokio::join!(
                flusher.keep_flushing(is_clear),
                flusher.keep_retrying(),
                keep_reconciling(flusher),
                replaying
            );
        }
    }

    /// Learns the origin's versions. Returns whether it is sure that no write waits for a flush.
    async fn look_around(&self) -> bool {
        let ((), count) = tokio::join!(
            self.flusher.sender.learn_versions(),
            timeout(TIME_TO_COUNT, self.count())
        );
        matches!(count, Ok(Ok((0, _))))
    }

    /// A prepared table logs its changes, also if nobody follows them.
    async fn keep_pruning(&self) {
        let Sender { rules, origin, versions, .. } = &self.flusher.sender;
        let mut has_warned = false;
        while let Some(feed) =
            origin.as_ref().and_then(|origin| origin.feed()).filter(|_| !rules.settings.follow)
        {
            if versions.ordering() == Ordering::Versioned
                && let Ok(Err(error)) = timeout(rules.settings.load_timeout, feed.prune()).await
                && !std::mem::replace(&mut has_warned, true)
            {
                warn_of_growth(error);
            }
            sleep(PRUNING_INTERVAL).await;
        }
    }

    async fn warn_of_risks(&self) {
        let (sender, cache) = (&self.flusher.sender, &self.tiers.rules.spec.name);
        if self.state.has_warned.swap(true, Relaxed) {
            return;
        }
        for risk in sender.table.redis.durability_risks().await {
            tracing::warn!(cache, "{risk}");
        }
        if sender.table_origin().is_some() && matches!(sender.prepared_table().await, Ok(None)) {
            tracing::warn!(
                cache,
                "a late flush can land an older write in its table; run `larder origin prepare {cache}`, and let Larder read and write `larder_versions_v1`"
            );
        }
    }

    /// Whether the origin refuses a write that is older than one it has had. None unless the cache writes behind.
    pub fn refuses_older_writes(&self) -> Option<bool> {
        self.tiers
            .rules
            .writes_behind()
            .then(|| self.state.versions.ordering() == Ordering::Versioned)
    }

    /// How many keys wait for a flush, and how many are set aside.
    pub async fn count(&self) -> Result<(u64, u64), Error> {
        let lanes = self.flusher.sender.table.outbox.lanes().await;
        let lanes = lanes.into_iter().collect::<Result<Vec<_>, _>>()?;
        let count = |state| lanes.iter().map(|lanes| lanes.size_of(state)).sum::<u64>();
        Ok((count(WriteState::Due) + count(WriteState::Retry), count(WriteState::Aside)))
    }

    /// Up to a thousand, and to the size of a batch.
    pub async fn set_aside(&self) -> Result<Vec<SetAside>, Error> {
        let (table, mut shown, mut size) = (&self.flusher.sender.table, Vec::new(), 0);
        for shard in table.shards() {
            for place in table.outbox.places(shard, &[WriteState::Aside], "").await? {
                if shown.len() == MAX_SHOWN || size > self.tiers.rules.limits().max_batch_size {
                    return Ok(shown);
                }
                if let Some((record, _)) = table.outbox.unflushed(&place).await? {
                    let bytes = Merged::of(&record.writes()).row;
                    size += bytes.as_ref().map_or(0, Bytes::len);
                    shown.push(SetAside {
                        id: place.key,
                        parts: record.parts,
                        bytes,
                        error: record.note,
                    });
                }
            }
        }
        Ok(shown)
    }

    /// Returns how many of these keys were set aside.
    pub async fn resolve(&self, ids: &[String], resolution: Resolution) -> Result<usize, Error> {
        let (table, mut count) = (&self.flusher.sender.table, 0);
        for shard in table.shards() {
            let places = table.outbox.places(shard, &[WriteState::Aside], "").await?;
            for place in places.iter().filter(|place| ids.iter().any(|id| id == place.key.as_str()))
            {
                if table.outbox.resolve(place, resolution == Resolution::Retry).await? {
                    count += 1;
                    if resolution == Resolution::Drop {
                        self.tiers.journal.note_own(&Selection::Entry(place.key.clone()), None);
                        self.tiers.memory.remove_unless(&place.key, |_| false);
                    }
                }
            }
        }
        self.flusher.retry_now();
        if count > 0 && self.tiers.rules.writes_behind() {
            self.replayer.compare(false).await;
        }
        Ok(count)
    }

    /// Flushes all that is due, without waiting for the schedule.
    pub async fn flush(&self) -> Result<(), Error> {
        let flusher = self.flusher.clone();
        let flushing = async move {
            flusher.flush(WriteState::Due).await?;
            flusher.flush(WriteState::Retry).await
        };
        Ok(self.tiers.rules.context.finish(flushing).await?.map(drop)?)
    }

    /// At a clean stop: hands Redis whatever it has lost, and flushes.
    pub async fn drain(&self) {
        let cache = &self.tiers.rules.spec.name;
        if !self.tiers.rules.writes_behind() {
            return;
        }
        self.replayer.compare(false).await;
        match self.flush().await.and(self.count().await) {
            Ok((0, 0)) => {}
            Ok((waiting, aside)) => {
                tracing::warn!(cache, "{} unflushed writes stay in Redis", waiting + aside)
            }
            Err(error) => tracing::warn!(cache, "its writes could not be flushed: {error}"),
        }
    }
}
