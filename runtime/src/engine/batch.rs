//! Reading many keys at once.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use futures_util::{StreamExt, stream};

use super::Cache;
use crate::model::{Answer, Directives, Error, Key};

const MAX_CONCURRENT_LOOKUPS: usize = 1024;
/// One batch never fills the queue of loads by itself.
const MAX_CONCURRENT_LOADS: usize = 256;

impl Cache {
    /// Answers in order. A repeated key is read once, and loads are shared with other readers.
    pub async fn read_many(
        self: &Arc<Self>,
        keys: &[Key],
        directives: Directives,
    ) -> Result<Vec<Result<Answer, Error>>, Error> {
        self.limits().check_batch_keys(keys.len())?;
        let mut seen = HashSet::default();
        let distinct: Vec<_> = keys.iter().filter(|&key| seen.insert(key)).cloned().collect();
        let mut reads = stream::iter(distinct)
            .map(async |key| (self.look_up(&key).await, key))
            .buffered(MAX_CONCURRENT_LOOKUPS)
            .map(async |(found, key)| (self.read_on(&key, found, directives).await, key))
            .buffer_unordered(self.settings.max_concurrent_loads.min(MAX_CONCURRENT_LOADS));
        let (mut answers, mut size) = (HashMap::default(), 0);
        while let Some((answer, key)) = reads.next().await {
            size += answer.as_ref().map_or(0, Answer::size);
            self.limits().check_batch_size(size)?;
            answers.insert(key, answer);
        }
        let in_order: Vec<_> = keys.iter().filter_map(|key| answers.get(key).cloned()).collect();
        self.limits().check_batch_size(in_order.iter().flatten().map(Answer::size).sum())?;
        Ok(in_order)
    }
}
