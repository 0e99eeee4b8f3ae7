//! Looks at a table's outline as often as it may have changed, and turns a feed's texts into keys.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use tokio_postgres::types::Type;

use super::outline::Outline;
use super::snapshot::Snapshot;
use crate::model::{FeedKind, Selection};
use crate::origin::Fault;
use crate::origin::contract::Outcome;
use crate::origin::postgres::catalog::{Catalog, Relation, Spelling, USUAL_SPELLING, array};
use crate::origin::postgres::pool::{Database, Untyped};
use crate::origin::sql::{FeedRecord, is_precise, joined};

/// A look costs the server some milliseconds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(300);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A migration may be in the WAL a while before it can be seen.
const TIME_TO_SHOW: Duration = Duration::from_secs(1);
/// Keeps looking at a table of many partitions to a small share of one core.
const PAUSE_PER_LOOK: u32 = 50;

/// The table that a feed is of.
pub struct Source {
    pub database: Arc<Database>,
    /// On the connections for feeds.
    pub catalog: Catalog,
    pub kind: FeedKind,
}

/// A table as it was at one look.
pub struct Sight {
    pub relation: Arc<Relation>,
    pub outline: Outline,
    /// If it differs from the one in a cursor, changes may be missing. It has no space.
    pub fingerprint: String,
}

/// One reader's last look.
pub struct Watcher {
    source: Arc<Source>,
    pub sight: Sight,
    looked: Instant,
    pause: Duration,
    /// When the database was last seen to be written to.
    written: Option<Instant>,
}

impl Source {
    pub async fn snapshot(&self) -> Outcome<Snapshot> {
        let text = self.catalog.pool.text_of("SELECT pg_current_snapshot()").await?;
        text.as_deref()
            .and_then(Snapshot::parse)
            .ok_or_else(|| Fault::Failed.because("its snapshot cannot be read"))
    }

    pub async fn inspect(&self) -> Outcome<(Arc<Relation>, Outline)> {
        let relation = self.catalog.look_up().await?;
        let outline = Outline::of(&self.catalog.pool, &relation.table, &relation.feed()).await?;
        Ok((relation, outline))
    }

    async fn look(&self) -> Outcome<Sight> {
        let (relation, outline) = self.inspect().await?;
        outline.check_followable(self.kind).and(outline.check_counted(self.kind))?;
        let mut text = outline.fingerprint(self.kind);
        if relation.spelling == Spelling::BySettings {
            let settings =
                format!("SELECT string_agg(value, ' ') FROM ({USUAL_SPELLING}) settings (value)");
            text.extend(self.catalog.pool.text_of(&settings).await?);
        }
        Ok(Sight {
            relation,
            outline,
            fingerprint: format!("{:x}", xxhash_rust::xxh3::xxh3_64(text.as_bytes())),
        })
    }

    /// What a feed's records outdate. Their writer may have spelled them in another way than a read does.
    pub async fn outdated(
        &self,
        relation: &Relation,
        records: Option<Vec<FeedRecord>>,
    ) -> Outcome<Vec<Selection>> {
        let mapping = &self.catalog.mapping;
        let names_keys = |records: &Vec<FeedRecord>| !records.is_empty() && is_precise(records);
        if relation.spelling == Spelling::Fixed || !records.as_ref().is_some_and(names_keys) {
            return Ok(mapping.outdated(records));
        }
        // A row with a null in its key is no entry.
        let keys = records.into_iter().flatten().flatten().filter_map(Option::<Vec<_>>::from_iter);
        let (keys, parts) = (
            Vec::from_iter(keys.filter(|key| key.len() == relation.key.len())),
            0..relation.key.len(),
        );
        let arrays = joined(relation.key.iter().zip(1..), ", ", |(column, n)| {
            format!("unnest(coalesce(${n}, ARRAY[{}]))::text", relation.null_like(column))
        });
        let parameters = parts
            .clone()
            .map(|part| (Untyped(Some(array(keys.iter().map(|key| &key[part])))), Type::UNKNOWN));
        let has_arrays = relation.key.iter().any(|column| column.kind.ends_with("[]"));
        let rows = match has_arrays {
            true => None,
            false => {
                self.catalog
                    .pool
                    .select(relation.settings(), &format!("SELECT {arrays}"), parameters.collect())
                    .await?
            }
        };
        let Some(rows) = rows else { return Ok(mapping.outdated(None)) };
        let respelled =
            rows.map_ok(|row| Some(Vec::from_iter(parts.clone().map(|part| row.get(part)))));
        Ok(mapping.outdated(Some(respelled.try_collect().await?)))
    }
}

impl Watcher {
    pub async fn new(source: Arc<Source>) -> Outcome<Self> {
        let watcher = Self {
            sight: source.look().await?,
            source,
            looked: Instant::now(),
            pause: SHORTEST_PAUSE,
            written: None,
        };
        watcher.warn(None);
        Ok(watcher)
    }

    pub fn note_activity(&mut self) {
        self.written = Some(Instant::now());
    }

    /// Looks again, if that is due. A database that nobody writes to is seldom asked.
    pub async fn refresh(&mut self) -> Outcome<()> {
        let may_differ = self.written.is_some_and(|written| written + TIME_TO_SHOW > self.looked)
            || self.sight.outline.uncovered(self.source.kind).next().is_some();
        if self.looked.elapsed() < if may_differ { self.pause } else { LONGEST_PAUSE } {
            return Ok(());
        }
        let began = Instant::now();
        let before = std::mem::replace(&mut self.sight, self.source.look().await?);
        self.pause = (began.elapsed() * PAUSE_PER_LOOK)
            .clamp(SHORTEST_PAUSE, (self.pause * 2).min(LONGEST_PAUSE));
        self.looked = began;
        self.warn(Some(&before.outline));
        Ok(())
    }

    /// Of what is new since the outline before.
    fn warn(&self, before: Option<&Outline>) {
        let (outline, kind, cache) =
            (&self.sight.outline, self.source.kind, &self.source.catalog.mapping.cache.name);
        let uncovered =
            |outline: &Outline| outline.uncovered(kind).next().map(|member| member.name.clone());
        if let Some(table) = uncovered(outline).filter(|_| before.and_then(uncovered).is_none())
            && (kind == FeedKind::Triggers || outline.is_publication_whole.is_some())
        {
            tracing::warn!(
                "{table} has no change feed, so any change clears all of `{cache}`, up to 10 s late; run `larder origin prepare {cache}`"
            );
        }
        if outline.hides_rows && before.is_none_or(|before| !before.hides_rows) {
            tracing::warn!(
                "row-level security hides rows from `{cache}`; what its policies read from other tables, or from the clock, is not followed"
            );
        }
    }
}
