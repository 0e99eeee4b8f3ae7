//! Writing and removing keys.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;

use super::commit::{Committed, Step};
use super::{Cache, Engine};
use crate::model::{Error, Key, NotStored, Position, Selection, Stored, Strength};

impl Engine {
    /// Of two values for one key, the later counts. If any is no value of this cache, none is written.
    pub async fn write(
        &self,
        cache: &Arc<Cache>,
        values: Vec<(Key, Bytes)>,
    ) -> Result<Committed, Error> {
        cache.limits().check_batch_keys(values.len())?;
        let is_list = values.len() > 1;
        let (mut verdicts, mut latest) = (Vec::new(), HashMap::default());
        for (index, (key, bytes)) in values.into_iter().enumerate() {
            let admitted = cache
                .admit(&key, Some(bytes))
                .await
                .map_err(|error| if is_list { error.in_item(index) } else { error })?;
            verdicts.push(if cache.settings.enabled {
                admitted.verdict()
            } else {
                Err(NotStored::Disabled)
            });
            latest.insert(key, (index, admitted.entry.ok().filter(|_| cache.settings.enabled)));
            tokio::task::consume_budget().await;
        }
        let step =
            |(key, (index, entry))| (index, Step::Write { cache: cache.clone(), key, entry });
        let (indices, steps): (Vec<usize>, _) = latest.into_iter().map(step).unzip();
        let Committed { outcomes, position } = self.commit(steps, self.catalog()).await?;
        for (index, stored) in indices.into_iter().zip(outcomes) {
            verdicts[index] = verdicts[index].and(stored);
        }
        Ok(Committed { outcomes: verdicts, position })
    }

    pub async fn write_one(
        &self,
        cache: &Arc<Cache>,
        key: Key,
        bytes: Bytes,
    ) -> Result<(Stored, Position), Error> {
        let Committed { outcomes, position } = self.write(cache, vec![(key, bytes)]).await?;
        Ok((outcomes.into_iter().collect(), position))
    }

    pub async fn remove(&self, cache: &Arc<Cache>, keys: Vec<Key>) -> Result<Position, Error> {
        cache.limits().check_batch_keys(keys.len())?;
        let cut = |key| Step::Cut {
            cache: cache.clone(),
            selection: Selection::Entry(key),
            strength: Strength::Hard,
        };
        Ok(self.commit(keys.into_iter().map(cut).collect(), self.catalog()).await?.position)
    }
}
