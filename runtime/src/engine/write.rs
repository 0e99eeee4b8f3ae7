//! The write path.

use std::sync::Arc;

use bytes::Bytes;

use super::invalidate::Cut;
use super::{Cache, Engine, Event};
use crate::model::{Error, Key, NotStored, Selection, Stored, Strength};

impl Engine {
    /// Writes values, in order. If any is no value of this cache, none is written.
    pub async fn write(
        &self,
        cache: &Arc<Cache>,
        values: Vec<(Key, Bytes)>,
    ) -> Result<Vec<Stored>, Error> {
        cache.limits().check_batch_keys(values.len())?;
        let mut entries = Vec::with_capacity(values.len());
        let is_list = values.len() > 1;
        for (index, (key, bytes)) in values.into_iter().enumerate() {
            let admitted = cache.admit(&key, Some(bytes)).await;
            let entry =
                admitted.map_err(|error| if is_list { error.in_item(index) } else { error })?.entry;
            entries
                .push((key, if cache.settings.enabled { entry } else { Err(NotStored::Disabled) }));
            tokio::task::consume_budget().await;
        }
        let write = |(key, entry): (Key, Result<_, NotStored>)| {
            cache.note(Event::Write);
            // A value that is kept out still removes the one that it has outdated.
            let verdict = entry.as_ref().map(drop).map_err(|&why| why);
            cache.state.shelf.write(&key, entry.ok()).and(verdict)
        };
        let outcomes: Vec<_> = entries.into_iter().map(write).collect();
        if !outcomes.is_empty() {
            self.cut(Cut::dependents_of(cache, Strength::Hard, &self.catalog()).collect()).await?;
        }
        Ok(outcomes)
    }

    pub async fn write_one(
        &self,
        cache: &Arc<Cache>,
        key: Key,
        bytes: Bytes,
    ) -> Result<Stored, Error> {
        Ok(self.write(cache, vec![(key, bytes)]).await?.into_iter().collect())
    }

    pub async fn remove(&self, cache: &Arc<Cache>, keys: Vec<Key>) -> Result<(), Error> {
        cache.limits().check_batch_keys(keys.len())?;
        let cut = |key| Cut {
            cache: cache.clone(),
            selection: Selection::Entry(key),
            strength: Strength::Hard,
        };
        self.cut_with_dependents(keys.into_iter().map(cut).collect(), &self.catalog()).await
    }
}
