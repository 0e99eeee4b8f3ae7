//! Reading many keys at once.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

use super::reader::Verdict;
use crate::engine::cache::Cache;
use crate::engine::load::{FillPermit, FlightRole, Load, Prepared};
use crate::engine::rules::Priority;
use crate::engine::tiers::Found;
use crate::model::{Answer, Directives, Error, Key, LoadError};
use crate::origin::{Collection, Row, key_is_not_unique};

const MAX_CONCURRENT_LOOKUPS: usize = 512;
/// One batch never fills the queue of loads by itself.
const MAX_CONCURRENT_LOADS: usize = 256;

type Answered = (Key, Result<Answer, Error>);

impl Cache {
    /// Answers in order. A repeated key is read once, and loads are shared with other readers.
    pub async fn read_many(
        self: &Arc<Self>,
        keys: &[Key],
        directives: Directives,
    ) -> Result<Vec<Result<Answer, Error>>, Error> {
        self.rules.limits().check_batch_keys(keys.len())?;
        let (mut answers, mut size) = (HashMap::default(), 0);
        let mut note = |(key, answer): Answered| {
            size += answer.as_ref().map_or(0, Answer::size);
            answers.insert(key, answer);
            self.rules.limits().check_batch_size(size)
        };
        let mut loads = Vec::new();
        for (key, found) in self.look_up_all(keys).await? {
            match self.judge_through_origin(&key, found.as_ref(), directives).await {
                Verdict::Answered(answer) => note((key, Ok(answer)))?,
                Verdict::Load(load) => loads.push(load),
            }
        }
        if loads.len() > 1 && self.collection().is_some() {
            let answered;
            (answered, loads) = self.context.finish(self.clone().load_together(loads)).await?;
            answered.into_iter().try_for_each(&mut note)?;
        }
        let mut loading = stream::iter(loads)
            .map(async |load| (load.key.clone(), self.load_from_origin(&load).await))
            .buffer_unordered(self.rules.settings.max_concurrent_loads.min(MAX_CONCURRENT_LOADS));
        while let Some(answered) = loading.next().await {
            note(answered)?;
        }
        let in_order: Vec<_> = keys.iter().filter_map(|key| answers.get(key).cloned()).collect();
        self.rules.limits().check_batch_size(in_order.iter().flatten().map(Answer::size).sum())?;
        Ok(in_order)
    }

    /// Finished before any load begins: a look-up that nobody polls would keep its turn at Redis.
    async fn look_up_all(
        self: &Arc<Self>,
        keys: &[Key],
    ) -> Result<Vec<(Key, Option<Found>)>, Error> {
        let mut seen = HashSet::default();
        let distinct: Vec<_> = keys.iter().filter(|&key| seen.insert(key)).cloned().collect();
        let mut lookups = stream::iter(distinct)
            .map(async |key| (self.look_up(&key).await, key))
            .buffered(MAX_CONCURRENT_LOOKUPS);
        let (mut all, mut size) = (Vec::new(), 0);
        while let Some((found, key)) = lookups.next().await {
            size += found.as_ref().map_or(0, |found| found.size());
            self.rules.limits().check_batch_size(size)?;
            all.push((key, found));
        }
        Ok(all)
    }

    /// Loads, in one query and one turn at the limiter, the keys that nobody else is loading. Also
    /// returns the others. Waiting for those first could deadlock two batches.
    async fn load_together(self: Arc<Self>, loads: Vec<Load>) -> (Vec<Answered>, Vec<Load>) {
        let (Some(collection), Ok(_slot)) =
            (self.collection(), self.enter(Priority::Foreground).await)
        else {
            return (Vec::new(), loads);
        };
        let prepare = async |load: Load| match self.board_or_lead(&load) {
            FlightRole::Leader(leader) => (leader.prepare(Priority::InBatch).await.ok(), load),
            FlightRole::Waiter(_) => (None, load),
        };
        let (mut answered, mut permits, mut others) = (Vec::new(), Vec::new(), Vec::new());
        for (prepared, load) in stream::iter(loads)
            .map(prepare)
            .buffered(MAX_CONCURRENT_LOOKUPS)
            .collect::<Vec<_>>()
            .await
        {
            match prepared {
                Some(Prepared::Ready(permit)) => permits.push(permit),
                Some(Prepared::Needless(answer)) => answered.push((load.key, Ok(answer))),
                None => others.push(load),
            }
        }
        if !permits.is_empty() {
            answered.extend(self.ask_together(collection, permits).await);
        }
        (answered, others)
    }

    async fn ask_together(
        &self,
        collection: &dyn Collection,
        permits: Vec<FillPermit>,
    ) -> Vec<Answered> {
        let keys: Vec<_> = permits.iter().map(|permit| permit.key().clone()).collect();
        let rows = timeout(self.rules.settings.load_timeout, collection.read_many(&keys)).await;
        let mut by_key =
            rows.map_err(|_| self.timed_out()).and_then(|rows| Ok(rows?)).map(|rows| {
                let mut by_key = HashMap::<_, Result<_, LoadError>>::default();
                for Row { key, bytes } in rows {
                    by_key
                        .entry(key)
                        .and_modify(|row| *row = Err(key_is_not_unique().into()))
                        .or_insert(Ok(bytes));
                }
                by_key
            });
        let conclusions: Vec<_> = permits
            .into_iter()
            .map(|permit| {
                (
                    by_key
                        .as_mut()
                        .map_err(|failure| failure.clone())
                        .and_then(|rows| rows.remove(permit.key()).transpose()),
                    permit,
                )
            })
            .collect();
        let answers = stream::iter(conclusions)
            .map(|(loaded, permit)| permit.conclude(loaded))
            .buffered(MAX_CONCURRENT_LOOKUPS);
        keys.into_iter().zip(answers.collect::<Vec<_>>().await).collect()
    }
}
