//! Polling the log that triggers write.
//!
//! A reader remembers a snapshot, and asks for the changes of the transactions that it did not yet
//! show. That skips none, however transactions overlap, commit or roll back.

use std::sync::Arc;
use std::time::Instant;

use futures_util::stream::BoxStream;
use tokio::sync::Mutex;

use super::cursors::LogCursor;
use super::snapshot::Snapshot;
use super::watcher::{Sight, Source, Watcher};
use crate::origin::contract::{MAX_CHANGES, Outcome};
use crate::origin::sql::{FeedRecord, PRUNING_INTERVAL, RETENTION, polling, warn_of_growth};
use crate::origin::{Changes, Fault};

/// One deletion is kept short, so that no lock is held for long.
const ROWS_PER_PRUNING: u64 = 50_000;

/// Reads one table's log.
struct Reader {
    source: Arc<Source>,
    watcher: Option<Watcher>,
    pruned: Instant,
}

pub fn follow(source: Arc<Source>, cursor: Option<String>) -> BoxStream<'static, Outcome<Changes>> {
    let reader = Arc::new(Mutex::new(Reader { source, watcher: None, pruned: Instant::now() }));
    polling(cursor, move |cursor| {
        let reader = reader.clone();
        async move { reader.lock().await.poll(cursor).await }
    })
}

/// Every feed's old changes, as those of a table that was renamed have no reader.
pub async fn prune(source: &Source) -> Outcome<()> {
    let log = format!("{}.larder_changes_v1", source.catalog.relation().await?.schema);
    let pool = &source.database.requests;
    if pool
        .query("SELECT 1 WHERE to_regclass($1) IS NOT NULL", std::slice::from_ref(&log))
        .await?
        .is_empty()
    {
        return Ok(());
    }
    let sql = format!(
        "WITH gone AS (DELETE FROM {log} WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM {log} WHERE logged_at < now() - interval '{} s' LIMIT {ROWS_PER_PRUNING})) RETURNING 1)
        SELECT count(*) FROM gone",
        RETENTION.as_secs()
    );
    while pool.text_of(&sql).await? == Some(ROWS_PER_PRUNING.to_string()) {}
    Ok(())
}

impl Reader {
    async fn poll(&mut self, cursor: String) -> Outcome<Changes> {
        let watcher = match &mut self.watcher {
            Some(watcher) => watcher,
            none => none.insert(Watcher::new(self.source.clone()).await?),
        };
        // It is all that an idle database is asked for.
        let now = self.source.snapshot().await?;
        let before = LogCursor::parse(&cursor);
        if before.as_ref().is_none_or(|before| before.seen != now) {
            watcher.note_activity();
        }
        watcher.refresh().await?;
        let sight = &watcher.sight;
        let before = before.filter(|before| {
            before.fingerprint == sight.fingerprint && before.seen.xmax <= now.xmax
        });
        let (prunings, records) = match before {
            Some(before) if before.seen == now || !sight.outline.is_logged() => {
                (before.prunings, Some(Vec::new()))
            }
            None if !sight.outline.is_logged() => (0, None),
            before => read_log(&self.source, sight, before.as_ref(), &now).await?,
        };
        if self.pruned.elapsed() > PRUNING_INTERVAL {
            self.pruned = Instant::now();
            let source = self.source.clone();
            tokio::spawn(async move { prune(&source).await.unwrap_or_else(warn_of_growth) });
        }
        let outdated = self.source.outdated(&sight.relation, records).await?;
        Ok(Changes::new(outdated, format!("{} {prunings} {now}", sight.fingerprint)))
    }
}

/// How often the log has been pruned, and the changes between two snapshots, unless some may be missing.
///
/// A dump that is restored brings ids that this server has yet to reach. Those count for nothing.
async fn read_log(
    source: &Source,
    sight: &Sight,
    before: Option<&LogCursor>,
    now: &Snapshot,
) -> Outcome<(u64, Option<Vec<FeedRecord>>)> {
    let (schema, feed, seen) =
        (&sight.relation.schema, sight.relation.feed(), before.map_or(now, |before| &before.seen));
    let ended = Snapshot {
        running: seen.running.iter().copied().filter(|id| !now.running.contains(id)).collect(),
        ..*seen
    };
    // After one large transaction, the planner would take the whole log for cheaper than its index.
    // Under row-level security, the log is refused and not filtered.
    let sql = format!(
        "SELECT set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true), set_config('row_security', 'off', true);
        SELECT json_build_array(prunings, pruned_through >= '{}', ARRAY(SELECT to_json(key) FROM (
            (SELECT key FROM {schema}.larder_changes_v1 WHERE feed = '{feed}' AND serial >= '{}' AND serial < '{}' ORDER BY serial)
            UNION ALL
            SELECT key FROM {schema}.larder_changes_v1 WHERE feed = '{feed}' AND serial = ANY ('{{{}}}')
            LIMIT {MAX_CHANGES}) unseen))
        FROM {schema}.larder_feeds_v1 WHERE feed = '{feed}'",
        seen.xmin, seen.xmax, now.xmax, ended.running_ids()
    );
    let found = source.catalog.pool.text_of(&sql).await?;
    let (prunings, has_pruned_unseen, records): (u64, bool, _) =
        found.and_then(|json| serde_json::from_str(&json).ok()).ok_or_else(|| {
            Fault::Misconfigured.because("the feed is half gone; run `larder origin prepare` again")
        })?;
    let is_whole = before.is_some_and(|before| !has_pruned_unseen || before.prunings == prunings);
    Ok((prunings, is_whole.then_some(records)))
}
