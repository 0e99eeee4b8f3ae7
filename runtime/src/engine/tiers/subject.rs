//! What a read can be about. Keys and scans differ only in how the tiers find them.

use std::sync::Arc;

use super::Tiers;
use super::lists::{list_in_memory, list_in_redis};
use super::lookup::{Finding, Found};
use super::search::Search;
use crate::engine::rules::{Rules, Scan, Wanted};
use crate::memory::FillGuard;
use crate::model::{Answer, Key, LoadError, Rows, Timestamp, Value};
use crate::redis::Record;

/// A [`Key`] or a [`Scan`].
pub trait Subject: Clone + Send + Sync + 'static {
    /// What answers it.
    type Content: Clone + Default + Send + Sync;

    /// What its loads are known by.
    fn key(&self) -> &Key;

    /// Whether Redis can hold its answer, so that nodes can share a load.
    fn is_shared(&self) -> bool;

    fn in_memory(
        &self,
        tiers: &Arc<Tiers>,
        wanted: Wanted,
    ) -> impl Future<Output = Option<Finding<Self::Content>>> + Send;

    /// In memory, else in Redis.
    fn in_tiers(
        &self,
        tiers: &Arc<Tiers>,
        wanted: Wanted,
    ) -> impl Future<Output = Option<Finding<Self::Content>>> + Send;

    /// Takes what Redis gave when it was `asked`, after the guard was issued.
    fn adopt(
        &self,
        tiers: &Arc<Tiers>,
        record: Record,
        guard: &FillGuard,
        asked: Timestamp,
    ) -> impl Future<Output = Option<Finding<Self::Content>>> + Send;

    /// The policy's own answer, which it has only for a key.
    fn fallback(&self, rules: &Rules, failure: Option<&LoadError>)
    -> Option<Answer<Self::Content>>;
}

impl Subject for Key {
    type Content = Option<Value>;

    fn key(&self) -> &Key {
        self
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn in_memory(
        &self,
        tiers: &Arc<Tiers>,
        wanted: Wanted,
    ) -> Option<Finding<Option<Value>>> {
        accepted(self, tiers.peek(self, tiers.rules.now()), &tiers.rules, wanted)
    }

    async fn in_tiers(&self, tiers: &Arc<Tiers>, wanted: Wanted) -> Option<Finding<Option<Value>>> {
        accepted(self, tiers.look_up(self).await, &tiers.rules, wanted)
    }

    async fn adopt(
        &self,
        tiers: &Arc<Tiers>,
        record: Record,
        guard: &FillGuard,
        asked: Timestamp,
    ) -> Option<Finding<Option<Value>>> {
        accepted(self, tiers.adopt(record, guard, asked).await, &tiers.rules, Wanted::Live)
    }

    fn fallback(&self, rules: &Rules, failure: Option<&LoadError>) -> Option<Answer> {
        rules.fallback(self, failure)
    }
}

fn accepted(
    key: &Key,
    found: Option<Found>,
    rules: &Rules,
    wanted: Wanted,
) -> Option<Finding<Option<Value>>> {
    found
        .filter(|found| rules.accepts(wanted, found, found.notes(), rules.now()))
        .map(|found| Finding::of(key, found))
}

impl Subject for Scan {
    type Content = Rows;

    fn key(&self) -> &Key {
        &self.key
    }

    fn is_shared(&self) -> bool {
        self.key.is_list()
    }

    async fn in_memory(&self, tiers: &Arc<Tiers>, wanted: Wanted) -> Option<Finding<Rows>> {
        if self.key.is_list() {
            list_in_memory(tiers, self, wanted).await
        } else {
            Search::of(tiers, &self.key, wanted).known()
        }
    }

    async fn in_tiers(&self, tiers: &Arc<Tiers>, wanted: Wanted) -> Option<Finding<Rows>> {
        match self.in_memory(tiers, wanted).await {
            None if self.is_shared() => list_in_redis(tiers, self, wanted).await,
            finding => finding,
        }
    }

    /// It is read again, as a key's guard cannot fence its rows.
    async fn adopt(
        &self,
        tiers: &Arc<Tiers>,
        _: Record,
        _: &FillGuard,
        _: Timestamp,
    ) -> Option<Finding<Rows>> {
        list_in_redis(tiers, self, Wanted::Live).await
    }

    fn fallback(&self, _: &Rules, _: Option<&LoadError>) -> Option<Answer<Rows>> {
        None
    }
}
