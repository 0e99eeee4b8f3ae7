//! The duty to load one key, and the right to store the result.

use std::sync::Arc;

use bytes::Bytes;
use tokio::time::timeout;

use super::admit::Admitted;
use super::gate::Permit;
use super::{Cache, Event, Lead};
use crate::model::{Answer, Error, Forwarded, Key, LoadError, NotStored, Source, Stored};

/// Consumed by storing or failing. If it is dropped, a waiting reader takes over.
pub struct Duty {
    lead: Lead,
    _permit: Permit,
}

impl Duty {
    pub(super) fn new(lead: Lead, permit: Permit) -> Self {
        Self { lead, _permit: permit }
    }

    pub fn cache(&self) -> &Arc<Cache> {
        &self.lead.cache
    }

    pub fn key(&self) -> &Key {
        &self.lead.load.key
    }

    /// Bounds a loader by `load_timeout`.
    pub async fn in_time<T>(
        &self,
        loading: impl Future<Output = Result<T, LoadError>>,
    ) -> Result<T, LoadError> {
        timeout(self.cache().settings.load_timeout, loading)
            .await
            .map_err(|_| self.cache().timed_out())?
    }

    pub(super) async fn ask_origin(self) -> Result<Answer, Error> {
        let cache = self.cache().clone();
        let Some(origin) = &cache.origin else { return Ok(Answer::UNCACHED) };
        let failure = match self.in_time(origin.read(self.key())).await {
            Ok(bytes) => match cache.admit(self.key(), bytes).await {
                Ok(admitted) => return Ok(self.store(admitted).await.0),
                Err(unusable) => LoadError::failed(format!("the origin sent a {unusable}")),
            },
            Err(failure) => failure,
        };
        let load = self.lead.load.clone();
        cache.note_fault(Event::LoadFailure, &failure);
        drop(self._permit);
        self.lead.crash(failure.clone());
        cache.recover(&load, failure).await
    }

    /// Takes the loaded bytes, or none if there is no such value.
    pub async fn fulfil(self, bytes: Option<Bytes>) -> Result<Stored, Error> {
        let admitted = self.cache().admit(self.key(), bytes).await?;
        Ok(self.store(admitted).await.1)
    }

    /// The caller's own loader failed. A waiter's may not, so one of them takes over.
    pub async fn fail(self, failure: LoadError) -> Result<Answer, Error> {
        let (cache, load) = (self.cache().clone(), self.lead.load.clone());
        cache.note_fault(Event::LoadFailure, &failure);
        drop(self);
        cache.recover(&load, failure).await
    }

    async fn store(self, Admitted { value, tags, entry }: Admitted) -> (Answer, Stored) {
        let load = &self.lead.load;
        let stored = if load.why == Forwarded::Bypass {
            Err(NotStored::Disabled)
        } else if load.no_store {
            Err(NotStored::NoStore)
        } else {
            // A result that is kept out still removes the entry that it has outdated.
            let verdict = entry.as_ref().map(drop).map_err(|&why| why);
            self.lead.ticket().fill(entry.ok(), &tags).and(verdict)
        };
        tracing::debug!(cache = self.cache().spec.name, key = %load.key, why = ?load.why, ?stored, "loaded");
        let answer = Answer::new(value, Source::Loaded { why: load.why, stored, collapsed: false });
        self.lead.land(&answer, &tags);
        (answer, stored)
    }
}
