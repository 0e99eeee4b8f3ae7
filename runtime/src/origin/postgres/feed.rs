//! A table's change feed.
//!
//! A reader remembers a snapshot, and asks for the changes of the transactions that it did not yet
//! show. That skips none, however transactions overlap, commit or roll back.

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;

use super::Table;
use super::table::schema_of;
use crate::origin::contract::{MAX_CHANGES, Outcome};
use crate::origin::sql::{PRUNING_INTERVAL, RETENTION, Shape, polling, warn_of_growth};
use crate::origin::{ChangeFeed, Changes, Fault};

/// What a cursor holds before its snapshot. Any change to it means that changes may be missing.
///
/// It has the versions of the feed's two triggers, if both are enabled, and of the table's columns and partitions.
const SET_UP: &str = "\
    SELECT (SELECT string_agg(xmin::text, '.' ORDER BY tgname) FROM pg_trigger
            WHERE tgrelid = to_regclass($1) AND starts_with(tgname, $2) AND tgenabled <> 'D' HAVING count(*) = 2),
        (SELECT string_agg(xmin::text, '.' ORDER BY attnum) FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0)
        || (SELECT concat('/', md5(string_agg(pg_relation_filenode(relid)::text, '.' ORDER BY relid))) FROM pg_partition_tree(to_regclass($1)))";

/// Counts that the server updates within some seconds of any change.
const STATISTICS: &str = "\
    SELECT string_agg(concat_ws('.', relfilenode, pg_stat_get_tuples_inserted(oid), pg_stat_get_tuples_updated(oid),
        pg_stat_get_tuples_deleted(oid)), '+' ORDER BY oid)
    FROM pg_class WHERE relkind IN ('r', 'm')
        AND (oid = to_regclass($1) OR oid IN (SELECT relid FROM pg_partition_tree(to_regclass($1))))";

struct Feed {
    shape: Arc<Shape>,
    schema: String,
    name: String,
}

#[async_trait]
impl ChangeFeed for Table {
    fn follow(&self, cursor: Option<String>) -> BoxStream<'_, Outcome<Changes>> {
        let pruned = Arc::new(Mutex::new(Instant::now()));
        polling(cursor, move |cursor| self.poll(cursor, pruned.clone()))
    }

    async fn prune(&self) -> Outcome<()> {
        let Feed { schema, name, .. } = self.feed_of().await?;
        let sql = format!(
            "DELETE FROM {schema}.larder_changes_v1 WHERE feed = $1 AND logged_at < now() - interval '{} s'",
            RETENTION.as_secs()
        );
        self.pool.query(&sql, &[name]).await.map(drop)
    }

    async fn prepare(&self, dry_run: bool) -> Outcome<Option<String>> {
        let Feed { shape, schema, name } = self.feed_of().await?;
        let script = include_str!("prepare.sql")
            .replace("{feed}", &name)
            .replace("{schema}", &schema)
            .replace("{table}", &shape.table)
            .replace("{old_key}", &shape.key_columns(|column| format!("OLD.{column}::text")))
            .replace("{new_key}", &shape.key_columns(|column| format!("NEW.{column}::text")));
        if !dry_run {
            let connection = self.pool.connect().await?;
            connection.run(&script).await?;
            connection.release();
        }
        Ok(Some(script))
    }
}

impl Table {
    async fn feed_of(&self) -> Outcome<Feed> {
        let shape = self.shape().await?;

        Ok(Feed {
            schema: schema_of(&shape).to_owned(),
            name: shape.feed_name(&shape.table),
            shape,
        })
    }

    async fn poll(&self, cursor: String, pruned: Arc<Mutex<Instant>>) -> Outcome<Changes> {
        let feed = self.feed_of().await?;
        let [known_set_up, prunings, snapshot] =
            cursor.split(' ').collect::<Vec<_>>().try_into().unwrap_or([""; 3]);
        let set_up =
            self.pool.query(SET_UP, &[feed.shape.table.clone(), feed.name.clone()]).await?;
        let [triggers, columns] = [0, 1]
            .map(|column| set_up.first().and_then(|row| row.get::<_, Option<String>>(column)));
        let Some(triggers) = triggers else { return self.poll_statistics(&feed, &cursor).await };
        let set_up = format!("{triggers}/{}", columns.unwrap_or_default());
        let goes_on = set_up == known_set_up;
        if !goes_on {
            self.look_up_shape().await?;
        }
        if pruned.lock().elapsed() > PRUNING_INTERVAL {
            *pruned.lock() = Instant::now();
            self.prune().await.unwrap_or_else(warn_of_growth);
        }

        let Feed { schema, name, .. } = &feed;
        let sql = format!(
            "SELECT pg_current_snapshot()::text, prunings::text,
                pruned_through >= pg_snapshot_xmin(seen), pg_snapshot_xmax(pg_current_snapshot()) < pg_snapshot_xmax(seen),
                (SELECT coalesce(json_agg(key), '[]')::text FROM (
                    (SELECT key FROM {schema}.larder_changes_v1 WHERE feed = $1 AND serial >= pg_snapshot_xmax(seen) ORDER BY serial)
                    UNION ALL
                    SELECT key FROM {schema}.larder_changes_v1 WHERE feed = $1 AND serial = ANY(ARRAY(SELECT pg_snapshot_xip(seen)))
                    LIMIT {MAX_CHANGES}) unseen)
            FROM {schema}.larder_feeds_v1, coalesce(nullif($2, '')::pg_snapshot, pg_current_snapshot()) seen WHERE feed = $1"
        );
        let rows = self
            .pool
            .query(&sql, &[name.clone(), if goes_on { snapshot } else { "" }.to_owned()])
            .await?;
        let row = rows.first().ok_or_else(|| {
            Fault::Misconfigured.because("the feed is half gone; run `larder origin prepare` again")
        })?;
        let (snapshot, prunings_now): (String, String) = (row.get(0), row.get(1));
        let (pruned_unseen, was_restored): (bool, bool) = (row.get(2), row.get(3));
        let is_whole = goes_on && !was_restored && !(pruned_unseen && prunings_now != prunings);
        let records = serde_json::from_str(row.get(4)).ok().filter(|_| is_whole);
        Ok(Changes {
            outdated: self.mapping.outdated(records),
            cursor: format!("{set_up} {prunings_now} {snapshot}"),
        })
    }

    /// With no feed, all that can be known is that something has changed.
    async fn poll_statistics(&self, feed: &Feed, before: &str) -> Outcome<Changes> {
        let rows = self.pool.query(STATISTICS, std::slice::from_ref(&feed.shape.table)).await?;
        let counts = rows.first().and_then(|row| row.get::<_, Option<String>>(0));
        let counts = counts.ok_or_else(|| {
            Fault::Misconfigured
                .because(format!("{} is no table that can be followed", feed.shape.table))
        })?;
        Ok(self.mapping.unprepared_changes(before, &counts))
    }
}
