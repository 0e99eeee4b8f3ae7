//! Loading and storing the rows of a list or a search.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::flight::Flights;
use super::permit::{Endpoints, FillPermit, Loadable, Prepared};
use super::state::LoadState;
use super::unflushed::unflushed;
use crate::engine::rules::Scan;
use crate::engine::tiers::{CollectedRows, RowCollector, share_list};
use crate::model::{Answer, CacheSpec, Error, Forwarded, Key, Life, LoadError, Rows, Tags, Value};
use crate::origin::Row;

/// A [`FillPermit`] for a list or a search, and the rows that it has so far.
pub struct ListFillPermit {
    pub permit: FillPermit<Scan>,
    collector: RowCollector,
}

impl Loadable for Scan {
    type Permit = Box<ListFillPermit>;

    fn flights(state: &LoadState) -> &Arc<Flights<Rows>> {
        &state.scans
    }

    async fn open(permit: FillPermit<Self>) -> Result<Prepared<Self>, Error> {
        let (tiers, scan) = (permit.tiers(), &permit.load.subject);
        let belongs = |key: &Key, bytes: &Bytes| {
            scan.key.is_list() || tiers.rules.has_alias(key, &Value::new(bytes), &scan.key)
        };
        let collector = RowCollector::begin(tiers, scan, permit.load.may_store());
        let collector = collector.overlay(unflushed(&permit).await?, belongs).await?;
        Ok(Prepared::Ready(Box::new(ListFillPermit { permit, collector })))
    }

    async fn ask_origin(filling: Box<ListFillPermit>) -> Result<Answer<Rows>, Error> {
        let ListFillPermit { permit, collector } = *filling;
        match collect_from_origin(&permit, collector).await {
            Ok(collector) => {
                permit.state.backoff.note_success(permit.load.key());
                ListFillPermit { permit, collector }.finish().await
            }
            Err(Error::Load(failure)) => permit.fail_for_all(failure).await,
            Err(refusal) => {
                permit.leader.land(Err(refusal.clone()), &Tags::NONE, Some(permit.began));
                Err(refusal)
            }
        }
    }
}

/// `load_timeout` bounds the wait for each chunk of rows, as a table may be of any size.
async fn collect_from_origin(
    permit: &FillPermit<Scan>,
    mut collector: RowCollector,
) -> Result<RowCollector, Error> {
    let Some(collection) = permit.ends.origin.as_ref().and_then(|origin| origin.collection())
    else {
        return Ok(collector);
    };
    let mut chunks = collection.select(permit.load.subject.filter.clone());
    while let Some(rows) = permit.in_time(async { Ok(chunks.try_next().await?) }).await? {
        let rows = rows.into_iter().map(|Row { key, bytes }| (key, bytes)).collect();
        collector = collector.take(rows).await.map_err(|error| match error {
            Error::BatchTooLarge { .. } => error,
            unusable => {
                LoadError::failed(format!("the origin sent an unusable row: {unusable}")).into()
            }
        })?;
    }
    Ok(collector)
}

impl ListFillPermit {
    /// Takes the rows that the caller has loaded.
    pub async fn fulfil(
        mut self: Box<Self>,
        rows: Vec<(Key, Bytes)>,
    ) -> Result<Answer<Rows>, Error> {
        check_members(&self.permit.tiers().rules.spec, self.permit.load.key(), &rows)?;
        self.collector = self.collector.take(rows).await?;
        self.finish().await
    }

    async fn finish(self) -> Result<Answer<Rows>, Error> {
        let Self { mut permit, collector } = self;
        let answer = if permit.load.key().is_list() {
            Ok(finish_list(&mut permit, collector).await)
        } else {
            finish_search(&permit, collector).await
        };
        permit.leader.land(answer.clone(), &Tags::NONE, Some(permit.began));
        answer
    }
}

async fn finish_list(permit: &mut FillPermit<Scan>, collector: RowCollector) -> Answer<Rows> {
    let (tiers, id, written) = (&permit.ends.tiers, collector.id, collector.written);
    let fits = collector.size <= tiers.rules.limits().max_value_size;
    let CollectedRows { rows, stored, expires } = collector.finish_list().await;
    if let (Some(claim), Some(expires), true) = (permit.claim.take(), expires, fits) {
        let mut life = Life::new(written, expires);
        life.id = id;
        _ = share_list(tiers, permit.load.key(), claim.id, &rows, life, false).await;
        claim.settle();
    }
    permit.load.answer(rows.into(), stored)
}

async fn finish_search(
    permit: &FillPermit<Scan>,
    collector: RowCollector,
) -> Result<Answer<Rows>, Error> {
    let (Endpoints { tiers, committer, .. }, load) = (&*permit.ends, &permit.load);
    // The origin knows nothing of a filter, and may find rows that the index leaves out.
    let matches =
        collector.rows.iter().filter(|(key, value)| tiers.rules.has_alias(key, value, load.key()));
    let matches = Vec::from_iter(matches.cloned());
    let stored = match &matches[..] {
        [] => collector.finish_absent(),
        [(key, _)] => collector.verdict_on(key),
        _ => return Err(load.subject.duplicate(&tiers.rules.spec)),
    };
    if load.why == Forwarded::Miss && !matches.is_empty() {
        committer.note_new_row(tiers).await;
    }
    Ok(load.answer(matches.into(), stored))
}

pub fn check_members(cache: &CacheSpec, list: &Key, rows: &[(Key, Bytes)]) -> Result<(), Error> {
    match rows.iter().position(|(key, _)| key.list_key(cache) != *list) {
        Some(stranger) => {
            Err(cache.bad_key("it is not in the partition that was leased").in_item(stranger))
        }
        None => Ok(()),
    }
}
