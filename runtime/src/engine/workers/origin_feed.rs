//! Following an origin's changes: those in its own feed, and those that an application posts.
//!
//! With Redis one node follows for all, and keeps its place there, so that another can go on from it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::sleep;

use crate::engine::commit::{Committer, Dependents, Step};
use crate::engine::rules::Rules;
use crate::engine::tiers::Tiers;
use crate::model::{BoxError, Error, Key, Position, Selection, Strength};
use crate::origin::{ChangeFeed, Changes, Origin};
use crate::redis::Job;

const PAUSE_BETWEEN_ATTEMPTS: Duration = Duration::from_millis(500);

/// How far the changes have been followed, where there is no Redis to say.
#[derive(Default)]
pub struct FeedCheckpoint {
    cursor: String,
    posted_serial: Option<u64>,
    error: Option<String>,
}

/// Invalidates what one cache's origin says has changed.
pub struct FeedFollower {
    rules: Arc<Rules>,
    tiers: Arc<Tiers>,
    committer: Arc<Committer>,
    origin: Option<Arc<dyn Origin>>,
    checkpoint: Arc<Mutex<FeedCheckpoint>>,
}

impl FeedFollower {
    pub fn new(
        tiers: Arc<Tiers>,
        committer: Arc<Committer>,
        origin: Option<Arc<dyn Origin>>,
        checkpoint: Arc<Mutex<FeedCheckpoint>>,
    ) -> Self {
        Self { rules: tiers.rules.clone(), tiers, committer, origin, checkpoint }
    }
    /// Why the origin's feed cannot be followed now.
    pub fn error(&self) -> Option<String> {
        self.checkpoint.lock().error.clone().filter(|_| self.rules.settings.follow)
    }

    /// Never ends, unless there is no feed to follow. `tried` is set after the first attempt.
    pub async fn run(&self, tried: &SetOnce<()>) {
        let origin = self
            .origin
            .as_ref()
            .filter(|_| self.rules.settings.follow && self.rules.settings.enabled);
        while let Some((origin, feed)) = origin.and_then(|origin| Some((origin, origin.feed()?))) {
            // A place in one origin's feed means nothing in another's.
            let prefix = format!("{:x}:", xxhash_rust::xxh3::xxh3_64(origin.describe().as_bytes()));
            let outcome = self.follow(feed, &prefix, tried).await;
            self.note_feed(outcome.err().map(|error| error.to_string()));
            _ = tried.set(());
            sleep(PAUSE_BETWEEN_ATTEMPTS).await;
        }
        _ = tried.set(());
    }

    /// Returns when another node has the turn to follow.
    async fn follow(
        &self,
        feed: &dyn ChangeFeed,
        prefix: &str,
        tried: &SetOnce<()>,
    ) -> Result<(), BoxError> {
        let Some(cursor) = self.hold_feed(None).await? else { return Ok(()) };
        let mut changes = feed.follow(cursor.strip_prefix(prefix).map(str::to_owned));
        let mut saved = Instant::now();
        while let Some(Changes { outdated, cursor }) = changes.try_next().await? {
            let is_due = self
                .tiers
                .table
                .as_ref()
                .is_none_or(|table| saved.elapsed() > table.redis.spec.renewal_interval());
            let must_save = is_due || !outdated.is_empty();
            self.outdate(outdated).await?;
            if must_save {
                saved = Instant::now();
                if self.hold_feed(Some(format!("{prefix}{cursor}"))).await?.is_none() {
                    return Ok(());
                }
            }
            self.note_feed(None);
            _ = tried.set(());
        }
        Ok(())
    }

    /// Takes or keeps the turn to follow, and saves a cursor. Returns the saved one.
    async fn hold_feed(&self, cursor: Option<String>) -> Result<Option<String>, Error> {
        if let Some(table) = &self.tiers.table {
            let turn = table.jobs.lock(Job::Feed, cursor.as_deref()).await?;
            return Ok(turn.is_ours.then_some(turn.note));
        }
        let mut checkpoint = self.checkpoint.lock();
        checkpoint.cursor = cursor.unwrap_or_else(|| checkpoint.cursor.clone());
        Ok(Some(checkpoint.cursor.clone()))
    }

    async fn outdate(&self, mut outdated: Vec<Selection>) -> Result<Position, Error> {
        if outdated.is_empty() {
            return Ok(Position::default());
        }
        outdated.dedup();
        let step = |selection| match selection {
            Selection::Region(region) if region.is_tag() => {
                Step::Tag { region, strength: Strength::Hard }
            }
            selection => {
                Step::Invalidate { cache: self.tiers.clone(), selection, strength: Strength::Hard }
            }
        };
        Ok(self
            .committer
            .commit(outdated.into_iter().map(step).collect(), Dependents::Clear)
            .await?
            .position)
    }

    fn note_feed(&self, error: Option<String>) {
        match (std::mem::replace(&mut self.checkpoint.lock().error, error.clone()), error) {
            (None, Some(error)) => tracing::warn!(
                cache = self.rules.spec.name,
                "its origin's changes cannot be followed, so it may go stale: {error}"
            ),
            (Some(_), None) => {
                tracing::info!(
                    cache = self.rules.spec.name,
                    "its origin's changes are followed again"
                )
            }
            _ => {}
        }
    }

    /// Invalidates the keys of an application's numbered changes. If a number has been skipped, the
    /// whole cache is cleared. Returns whether it was.
    pub async fn post(
        &self,
        mut changes: Vec<(u64, Option<Key>)>,
    ) -> Result<(bool, Position), Error> {
        changes.sort_unstable_by_key(|&(serial, _)| serial);
        let (mut last, mut has_gap) = (self.raise_serial(None).await.unwrap_or(None), false);
        for &(serial, _) in &changes {
            has_gap |= last.is_none_or(|last| serial > last.saturating_add(1));
            last = last.max(Some(serial));
        }
        let keys = changes.into_iter().filter_map(|(_, key)| key.map(Selection::Entry));
        let position =
            self.outdate(if has_gap { vec![Selection::all()] } else { keys.collect() }).await?;
        self.raise_serial(last).await?;
        Ok((has_gap, position))
    }

    /// Raises the last posted serial, and returns it.
    async fn raise_serial(&self, serial: Option<u64>) -> Result<Option<u64>, Error> {
        if let Some(table) = &self.tiers.table {
            return Ok(table.jobs.raise_serial(serial).await?);
        }
        let mut checkpoint = self.checkpoint.lock();
        checkpoint.posted_serial = checkpoint.posted_serial.max(serial);
        Ok(checkpoint.posted_serial)
    }
}
