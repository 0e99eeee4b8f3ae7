//! Reading one replication slot.
//!
//! The server sends a transaction as soon as it is in the WAL, which may be before a read can see it.
//! So each is held back until a snapshot shows it. Otherwise the old row would be loaded again, and stay.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use pgwire_replication::protocol::ReplicationCopyData;
use tokio::time::{Instant, sleep, timeout_at};

use super::cursors::SlotCursor;
use super::slots::Slots;
use super::stream::Stream;
use super::transactions::{Committed, Transactions};
use super::watcher::{Sight, Source, Watcher};
use crate::model::Selection;
use crate::origin::contract::{MAX_CHANGES, Outcome};
use crate::origin::postgres::catalog::{Spelling, USUAL_SPELLING};
use crate::origin::sql::LONGEST_POLL;
use crate::origin::{Audience, Changes, Fault, Standing};

const HEARTBEAT: Duration = Duration::from_millis(250);
/// While changes keep coming, they are passed on this often. One that comes alone is passed on at once.
const PACE: Duration = Duration::from_millis(20);
/// With no change to pass on, the cursor moves this often.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
/// After this long, the follower hears why there is no news.
pub const PATIENCE: Duration = Duration::from_secs(2);

/// A slot that is being read. Any of its futures may be dropped with nothing lost.
pub struct Session {
    source: Arc<Source>,
    watcher: Watcher,
    stream: Stream,
    transactions: Transactions,
    /// As of the last changes that were passed on.
    cursor: SlotCursor,
    /// What those were, until the follower has applied them.
    unapplied: Vec<Selection>,
    is_busy: bool,
    heard: Instant,
    moved: Instant,
}

impl Session {
    pub async fn open(
        source: Arc<Source>,
        slots: Arc<Slots>,
        cursor: Option<SlotCursor>,
        audience: Audience,
    ) -> Outcome<Self> {
        let watcher = Watcher::new(source.clone()).await?;
        check_publication(&source, &watcher.sight).await?;
        let Sight { relation, fingerprint, .. } = &watcher.sight;
        let mut stream = Stream::connect(&source.database).await?;
        if relation.spelling == Spelling::BySettings {
            stream.run(&USUAL_SPELLING.replace("END, true)", "END, false)")).await?;
        }
        let (cursor, unapplied) = match cursor {
            Some(cursor)
                if slots.take_over(&cursor.slot, cursor.place).await?
                    && cursor.fingerprint == *fingerprint =>
            {
                (cursor, Vec::new())
            }
            _ => {
                let (slot, lifetime) = (
                    slots.make_room().await?,
                    if audience == Audience::ThisNode { "TEMPORARY" } else { "" },
                );
                stream.run(&format!("CREATE_REPLICATION_SLOT {slot} {lifetime} LOGICAL pgoutput NOEXPORT_SNAPSHOT")).await?;
                (
                    SlotCursor {
                        fingerprint: fingerprint.clone(),
                        place: slots.place_of(&slot).await?,
                        slot,
                    },
                    vec![Selection::all()],
                )
            }
        };
        let (slot, place, publication) =
            (&cursor.slot, cursor.place.to_pg_string(), relation.feed());
        stream.run(&format!("START_REPLICATION SLOT {slot} LOGICAL {place} (proto_version '1', publication_names '{publication}')")).await?;
        let transactions = Transactions::new(
            relation.key.iter().map(|column| column.name.clone()).collect(),
            cursor.place,
        );
        let now = Instant::now();
        Ok(Self {
            source,
            watcher,
            stream,
            transactions,
            cursor,
            unapplied,
            is_busy: false,
            heard: now,
            moved: now,
        })
    }

    pub fn news(&self) -> Changes {
        Changes {
            standing: Standing::Checkpoint,
            ..Changes::new(self.unapplied.clone(), self.cursor.spell())
        }
    }

    /// The follower has applied the last changes, and saved their cursor.
    pub async fn next(&mut self) -> Outcome<Changes> {
        self.unapplied.clear();
        self.stream.acknowledge(self.cursor.place, false).await?;
        self.watcher.refresh().await?;
        if self.watcher.sight.fingerprint != self.cursor.fingerprint
            || self.watcher.sight.outline.publication_does_harm()
        {
            check_publication(&self.source, &self.watcher.sight).await?;
            (self.cursor.fingerprint, self.unapplied) =
                (self.watcher.sight.fingerprint.clone(), vec![Selection::all()]);
            return Ok(self.news());
        }
        self.gather().await?;
        if !self.await_visibility().await? {
            return Ok(Changes::stalled(
                self.cursor.spell(),
                "a committed change cannot be read yet; it may be waiting for a synchronous standby",
            ));
        }
        let Committed { records, ids } = &self.transactions.committed;
        let has_moved = self.transactions.read_through > self.cursor.place;
        if ids.is_empty() && !(has_moved && self.moved.elapsed() >= CHECKPOINT_INTERVAL) {
            return Ok(Changes::new(Vec::new(), self.cursor.spell()));
        }
        self.unapplied =
            self.source.outdated(&self.watcher.sight.relation, Some(records.clone())).await?;
        self.is_busy = std::mem::take(&mut self.transactions.committed).ids.len() > 1;
        (self.cursor.place, self.moved) = (self.transactions.read_through, Instant::now());
        Ok(self.news())
    }

    /// Returns with some transactions, or once the server has answered a heartbeat.
    async fn gather(&mut self) -> Outcome<()> {
        self.read_what_has_come().await?;
        if self.is_busy || !self.transactions.committed.ids.is_empty() {
            sleep(PACE).await;
        }
        let (began, mut asked) = (Instant::now(), None);
        loop {
            self.read_what_has_come().await?;
            if !self.transactions.committed.ids.is_empty()
                || asked.is_some_and(|asked| self.heard >= asked)
            {
                return Ok(());
            }
            match timeout_at(
                began + if asked.is_some() { LONGEST_POLL } else { HEARTBEAT },
                self.stream.next(),
            )
            .await
            {
                Ok(message) if asked.is_some() || began.elapsed() < HEARTBEAT => {
                    self.take_in(message?).await?
                }
                late => {
                    if let Ok(message) = late {
                        self.take_in(message?).await?;
                    }
                    asked = Some(Instant::now());
                    self.stream.acknowledge(self.cursor.place, true).await?;
                }
            }
        }
    }

    async fn read_what_has_come(&mut self) -> Outcome<()> {
        let began = Instant::now();
        while self.transactions.committed.ids.len() < MAX_CHANGES && began.elapsed() < HEARTBEAT {
            tokio::task::consume_budget().await;
            let Some(message) = tokio::task::unconstrained(self.stream.next()).now_or_never()
            else {
                break;
            };
            self.take_in(message?).await?;
        }
        Ok(())
    }

    async fn take_in(&mut self, message: ReplicationCopyData) -> Outcome<()> {
        let before = self.transactions.read_through;
        self.heard = Instant::now();
        let wants_reply = message.requires_reply();
        match message {
            ReplicationCopyData::XLogData { data, .. } => self.transactions.take_in(data)?,
            ReplicationCopyData::KeepAlive { wal_end, .. } => self.transactions.note_sent(wal_end),
        }
        if self.transactions.read_through > before {
            self.watcher.note_activity();
        }
        if wants_reply {
            // A server that is shutting down asks until all is acknowledged, which takes a checkpoint.
            self.moved = self.heard.checked_sub(CHECKPOINT_INTERVAL).unwrap_or(self.moved);
            self.stream.acknowledge(self.cursor.place, false).await?;
        }
        Ok(())
    }

    /// Returns whether a read now sees every transaction that has been gathered.
    async fn await_visibility(&mut self) -> Outcome<bool> {
        let (ids, began) = (&mut self.transactions.committed.ids.clone(), Instant::now());
        while !ids.is_empty() && began.elapsed() < PATIENCE {
            let snapshot = self.source.snapshot().await?;
            ids.retain(|&id| !snapshot.shows(id));
            if !ids.is_empty() {
                sleep(began.elapsed().min(HEARTBEAT)).await;
            }
        }
        Ok(ids.is_empty())
    }
}

/// A migration may have taken away the table's replica identity. The application's updates come first.
async fn check_publication(
    source: &Source,
    Sight { relation, outline, .. }: &Sight,
) -> Outcome<()> {
    let (publication, cache) = (relation.feed(), &source.catalog.mapping.cache.name);
    if outline.publication_does_harm() {
        let disarming = format!(
            "SET LOCAL lock_timeout = '1s'; ALTER PUBLICATION {publication} SET (publish = 'insert')"
        );
        if let Err(error) = source.catalog.pool.text_of(&disarming).await {
            return Err(Fault::Misconfigured.because(format!(
                "{} has lost its replica identity, so the application's updates fail; run `larder origin remove {cache}` as its owner ({error})",
                relation.table
            )));
        }
    }
    outline.check_published(relation)?;
    if outline.is_publication_whole != Some(true) {
        return Err(Fault::Misconfigured.because(format!(
            "{} is not published; run `larder origin prepare {cache}`",
            relation.table
        )));
    }
    Ok(())
}
