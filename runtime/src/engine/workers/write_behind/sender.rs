//! Sending pending writes to the origin, and saying what became of them.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::time::{Instant, timeout};

use crate::engine::rules::Rules;
use crate::engine::stats::Event;
use crate::engine::tiers::OriginVersions;
use crate::model::{Error, Key, Repeats, VersionedWrite, given_json, is_fragment};
use crate::origin::{
    Fault, Flush, Landed, Origin, OriginError, Versioned, version_key, write_in_time,
};
use crate::redis::{ClaimedWrite, Ordering, Place, ReplayEntry, Report, Table, Unflushed};

const TIME_TO_LEARN_VERSIONS: Duration = Duration::from_secs(1);

/// The origin, as write-behind uses it.
pub struct Sender {
    pub rules: Arc<Rules>,
    pub table: Arc<Table>,
    pub origin: Option<Arc<dyn Origin>>,
    pub versions: Arc<OriginVersions>,
}

impl Sender {
    /// Returns a report for each record. Nothing is begun after `start_by`, when their hold may run out.
    pub async fn send(
        &self,
        claimed: &[ClaimedWrite],
        repeats: Repeats,
        start_by: Instant,
    ) -> Vec<Report> {
        if Instant::now() > start_by {
            return claimed.iter().map(|_| Report::Untried).collect();
        }
        let rows = claimed
            .iter()
            .map(|ClaimedWrite { record, .. }| Ok((self.key_of(&record.parts)?, record.writes())));
        let rows: Result<Vec<_>, OriginError> = rows.collect();
        let flushed = match rows {
            Ok(rows) => self.flush(Flush { rows, repeats }).await,
            Err(error) => Err(error),
        };
        let error = match flushed {
            Ok(landed) => {
                let superseded =
                    landed.iter().filter(|landed| matches!(landed, Landed::Superseded)).count();
                if superseded > 0 {
                    tracing::info!(
                        cache = self.rules.spec.name,
                        "its table had had {superseded} of a flush's writes, or newer ones"
                    );
                }
                return claimed
                    .iter()
                    .zip(landed)
                    .map(|(one, landed)| self.written(&one.record, landed))
                    .collect();
            }
            Err(error) => error,
        };
        self.rules.stats.note_fault(
            Event::FlushFailure,
            &format_args!("a flush failed, and is tried again: {error}"),
        );
        match claimed {
            [one] if is_refusal(&error) => {
                vec![self.send_the_rest(&one.record, &error, start_by).await]
            }
            _ => claimed.iter().map(|_| failure(&error)).collect(),
        }
    }

    /// The origin refuses a key's merged writes. Those that it takes are sent all the same: a deletion
    /// first, and then the newest, so that no column goes back.
    async fn send_the_rest(
        &self,
        record: &Unflushed,
        refusal: &OriginError,
        start_by: Instant,
    ) -> Report {
        let (mut writes, mut taken) = (record.writes(), Vec::new());
        if let (Ok(key), 2..) = (self.key_of(&record.parts), writes.len()) {
            writes.sort_by_key(|write| (write.bytes.is_some(), Reverse(write.version)));
            for write in writes {
                if Instant::now() > start_by {
                    return Report::Uncertain(refusal.to_string());
                }
                let is_deletion = write.bytes.is_none();
                let mut tried = [taken.clone(), vec![write]].concat();
                tried.sort_by_key(|write| write.version);
                match self
                    .flush(Flush {
                        rows: vec![(key.clone(), tried.clone())],
                        repeats: Repeats::Skip,
                    })
                    .await
                {
                    Ok(_) => taken = tried,
                    // The writes after it are meant for a new row.
                    Err(error) if is_refusal(&error) && is_deletion => break,
                    Err(error) if is_refusal(&error) => {}
                    Err(error) => return Report::Uncertain(error.to_string()),
                }
            }
        }
        Report::Refused {
            why: refusal.to_string(),
            landed: taken.iter().map(|write| write.version).collect(),
        }
    }

    async fn flush(&self, flush: Flush) -> Result<Vec<Landed>, OriginError> {
        write_in_time(self.origin.as_deref(), self.rules.settings.load_timeout, |writer| {
            let flushing = async move {
                if let Some(table) = self.prepared_table().await? {
                    return table.flush(self.table.outbox.cache_name(), &flush).await;
                }
                if let (Some(origin), None) = (&self.origin, writer.keeps_other_columns()) {
                    origin.check().await?;
                }
                let plan =
                    if self.keeps_other_columns() { flush.plan_all() } else { flush.plan_last() };
                Ok(plan.landed(&writer.write(&plan.changes).await?))
            };
            flushing.boxed()
        })
        .await
    }

    /// Asked before each flush, as a table may be prepared at any time.
    pub async fn prepared_table(&self) -> Result<Option<&dyn Versioned>, OriginError> {
        let table = self.table_origin();
        let newest = match table {
            Some(table) => {
                table.newest_version(self.table.outbox.cache_name()).await.map_err(|error| {
                    match error.fault {
                        Fault::Uncertain => Fault::Failed.because(error.to_string()),
                        _ => error,
                    }
                })?
            }
            None => None,
        };
        if self.versions.ordering() == Ordering::Versioned && newest.is_none() {
            tracing::warn!(
                cache = self.rules.spec.name,
                "it can no longer use `larder_versions_v1`, so a late flush can land an older write"
            );
        }
        self.versions.note(newest);
        Ok(table.filter(|_| newest.is_some()))
    }

    /// If the origin does not say soon, what was known of it stands.
    pub async fn learn_versions(&self) {
        _ = timeout(TIME_TO_LEARN_VERSIONS, self.prepared_table()).await;
    }

    /// The origin, if it is one that can be prepared.
    pub fn table_origin(&self) -> Option<&dyn Versioned> {
        self.origin.as_ref()?.writer()?.versioned()
    }

    /// For each copy, whether the origin is known to have had it, or later writes to all its columns.
    pub async fn has_had(&self, copies: &[(Place, ReplayEntry)]) -> Vec<bool> {
        let row = |(_, copy): &(Place, ReplayEntry)| {
            let write = VersionedWrite { version: copy.version, bytes: copy.write.bytes.clone() };
            Some((self.key_of(&copy.write.parts).ok()?, vec![write]))
        };
        let asking = async {
            let flush = Flush {
                rows: copies.iter().map(row).collect::<Option<_>>()?,
                repeats: Repeats::Skip,
            };
            let table = self.prepared_table().await.ok()??;
            let mut known = table.versions(self.table.outbox.cache_name(), &flush).await.ok()?;
            let has_had = |(key, writes): &(Key, Vec<VersionedWrite>)| {
                known
                    .get_mut(&version_key(key))
                    .is_some_and(|row| row.advance(writes, Repeats::Skip).is_empty())
            };
            Some(flush.rows.iter().map(has_had).collect())
        };
        let answer = timeout(self.rules.settings.load_timeout, asking).await;
        answer.ok().flatten().unwrap_or_else(|| vec![false; copies.len()])
    }

    /// What is cached is the last write. It goes unless it is all that the origin now holds.
    fn written(&self, record: &Unflushed, landed: Landed) -> Report {
        self.rules.stats.note(Event::Flush);
        let Landed::Stored(stored) = landed else {
            return Report::Written { digest: String::new(), evicts: true };
        };

        let is_key = |name: &str| self.rules.spec.parts.iter().any(|part| part.name == name);
        let rows =
            record.last.bytes.as_ref().zip(stored.as_ref()).filter(|_| self.keeps_other_columns());
        let evicts = rows.is_some_and(|(written, stored)| is_fragment(written, stored, is_key));
        Report::Written { digest: digest(stored.as_ref()), evicts }
    }

    fn keeps_other_columns(&self) -> bool {
        self.origin.as_ref().and_then(|origin| origin.writer()?.keeps_other_columns()) == Some(true)
    }

    /// The record may be from another layout.
    pub fn key_of(&self, parts: &str) -> Result<Key, OriginError> {
        let parts = serde_json::from_str(parts)
            .map_err(|_| Error::BadRequest("its record cannot be read".to_owned()));
        let key = parts.and_then(|parts| {
            Ok(Key::encode(&self.rules.spec.bind_key(given_json(&parts), self.rules.limits())?))
        });
        key.map_err(|error| Fault::Invalid.because(error.to_string()))
    }
}

fn is_refusal(error: &OriginError) -> bool {
    matches!(error.fault, Fault::Invalid | Fault::Rejected)
}

fn failure(error: &OriginError) -> Report {
    match error.fault {
        Fault::Failed | Fault::Misconfigured => Report::Failed(error.to_string()),
        Fault::Uncertain => Report::Uncertain(error.to_string()),
        Fault::Invalid | Fault::Rejected => Report::InBadBatch,
    }
}

pub fn digest(row: Option<&Bytes>) -> String {
    row.map_or_else(
        || "absent".to_owned(),
        |bytes| format!("{:x}", xxhash_rust::xxh3::xxh3_64(bytes)),
    )
}
