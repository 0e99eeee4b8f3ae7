//! The library's lists, indexes, writes to the caller's own database, and transactions.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use larder_sdk::{Key, Selector, Target};

use super::Larder;
use super::library::{decode, decode_value, encode};
use crate::engine::{Cache, OwnWrite, Prepared, Priority, ReadOutcome, Scan, WriteOptions, given};
use crate::model::{
    Answer, BoxError, Directives, Error, LoadError, Rows, Source, no_such_transaction,
};

impl Larder {
    /// What is cached, without loading.
    pub async fn peek<K: Key>(&self, key: &K) -> Result<Option<K::Value>, Error> {
        let (cache, key) = self.locate_for_reading(key).await?;
        decode::<K>(
            cache
                .reader
                .read(&key, Directives { only_if_cached: true, ..Directives::default() })
                .await?,
        )
    }

    /// Reads by a unique index, within `K::partition(…)` or, for a cache with no partition parts, `K::all()`.
    pub async fn get_by<K: Key>(
        &self,
        partition: impl Into<Target>,
        index: &str,
        text: &str,
    ) -> Result<Option<K::Value>, Error> {
        let cache = self.cache_to_read::<K>()?;
        let alias = cache.alias(index, text, given(&parts_of::<K>(partition.into())?))?;
        self.engine.transactions.guard_read(&self.options, &cache, None).await?;
        decode::<K>(cache.scanner.read(&alias, Directives::default()).await?.into_single())
    }

    /// A whole partition, in the order of its keys: `K::partition(…)` or, for a single one, `K::all()`.
    /// None if it is not cached, and the cache's origin cannot list.
    pub async fn list<K: Key>(
        &self,
        partition: impl Into<Target>,
    ) -> Result<Option<Vec<K::Value>>, Error> {
        let cache = self.cache_to_read::<K>()?;
        let list = self.list_to_read::<K>(&cache, partition.into()).await?;
        let listing = cache.scanner.read(&list, Directives::default()).await?;
        (listing.source != Source::Uncached).then(|| values_of::<K>(listing)).transpose()
    }

    /// Like [`list`](Self::list), through a loader that returns every row of the partition.
    pub async fn list_or_load<K, F, E>(
        &self,
        partition: impl Into<Target>,
        loader: impl FnOnce() -> F,
    ) -> Result<Vec<K::Value>, Error>
    where
        K: Key,
        F: Future<Output = Result<Vec<(K, K::Value)>, E>>,
        E: Into<BoxError>,
    {
        let cache = self.cache_to_read::<K>()?;
        let list = self.list_to_read::<K>(&cache, partition.into()).await?;
        let filling = match cache.scanner.begin(&list, Directives::default()).await? {
            ReadOutcome::Answered(listing) => return values_of::<K>(listing),
            ReadOutcome::Load(filling) => filling,
            ReadOutcome::Behind(listing, pending) => {
                match pending.prepare(Priority::NowOrNever).await {
                    Ok(Prepared::Ready(filling)) => filling,
                    Ok(Prepared::Needless(newer)) => return values_of::<K>(newer),
                    Err(_) => return values_of::<K>(listing),
                }
            }
        };
        let loaded =
            match filling.permit.in_time(async { loader().await.map_err(LoadError::failed) }).await
            {
                Ok(loaded) => loaded,
                Err(failure) => return values_of::<K>(filling.permit.fail(failure).await?),
            };
        let row = |(key, value): &(K, K::Value)| {
            Ok((cache.key(given(&key.named_parts()))?, encode::<K>(value)?))
        };
        let fulfilled = match loaded.iter().map(row).collect() {
            Ok(rows) => filling.fulfil(rows).await,
            Err(error) => Err(error),
        };
        match fulfilled {
            Ok(listing) => values_of::<K>(listing),
            Err(error @ Error::Hook(_)) => Err(error),
            // The loader has answered, so its caller gets the rows even if the cache cannot hold them.
            Err(error) => {
                tracing::warn!(cache = K::CACHE, "a loaded list was not stored: {error}");
                Ok(loaded.into_iter().map(|(_, value)| value).collect())
            }
        }
    }

    /// Removes a key from the cache and, if the cache writes through, from its origin.
    pub async fn remove<K: Key>(&self, key: &K) -> Result<(), Error> {
        let (cache, key) = self.locate(key)?;
        self.engine
            .changes
            .write(&cache, vec![(key, None)], &self.options)
            .await
            .map(|_| self.note_change())
    }

    /// Runs a write to the caller's own database, and caches what it returns: the row as stored, or
    /// `None` once it is deleted. If two writes to a key overlap, the cache keeps neither.
    ///
    /// The write must be committed when it returns. If it fails or is cancelled, the key is
    /// invalidated, as it may have been committed all the same.
    pub async fn write_with<K, F, E>(
        &self,
        key: &K,
        write: impl FnOnce() -> F,
    ) -> Result<Option<K::Value>, Error>
    where
        K: Key,
        F: Future<Output = Result<Option<K::Value>, E>>,
        E: Into<BoxError>,
    {
        if self.options.transaction.is_some() {
            return Err(Error::BadRequest(
                "in a transaction, write to the database and then call `set` or `remove`"
                    .to_owned(),
            ));
        }
        let (cache, key) = self.locate(key)?;
        let own_write = OwnWrite::begin(
            cache.writer.clone(),
            cache.context.clone(),
            key,
            self.options.dependents(),
        )
        .await;
        let written = write().await.map_err(LoadError::failed);
        let stored =
            written.as_ref().ok().and_then(|row| row.as_ref().map(encode::<K>).transpose().ok());
        own_write.end(stored).await?;
        Ok(written?)
    }

    /// A handle whose changes leave the dependent caches as they are.
    #[must_use]
    pub fn keeping_dependents(&self) -> Self {
        Self {
            options: WriteOptions { keeps_dependents: true, ..self.options.clone() },
            ..self.clone()
        }
    }

    /// A handle whose changes wait for [`commit`](Self::commit), and which refuses to read them back.
    #[must_use]
    pub fn in_transaction(&self, name: impl Into<String>) -> Self {
        Self {
            engine: self.engine.clone(),
            options: WriteOptions { transaction: Some(name.into()), ..self.options.clone() },
            has_changes: Arc::default(),
            profile: self.profile.clone(),
        }
    }

    /// Makes the changes of this handle's transaction. Call it once the database has committed.
    pub async fn commit(self) -> Result<(), Error> {
        let name = self.transaction()?;
        if self.engine.transactions.commit(name).await?.is_none() && self.has_changes.load(Relaxed)
        {
            return Err(Error::Conflict(no_such_transaction(name)));
        }
        Ok(())
    }

    /// Forgets the changes of this handle's transaction.
    pub async fn roll_back(self) -> Result<(), Error> {
        self.engine.transactions.roll_back(self.transaction()?).await
    }

    fn transaction(&self) -> Result<&str, Error> {
        let none = || {
            Error::BadRequest(
                "this handle has no transaction; get one from `in_transaction`".to_owned(),
            )
        };
        self.options.transaction.as_deref().ok_or_else(none)
    }

    async fn list_to_read<K: Key>(&self, cache: &Cache, partition: Target) -> Result<Scan, Error> {
        self.engine.transactions.guard_read(&self.options, cache, None).await?;
        Ok(cache.list(&cache.list_key(given(&parts_of::<K>(partition)?))?))
    }
}

fn parts_of<K: Key>(partition: Target) -> Result<larder_sdk::NamedParts, Error> {
    match partition.selector {
        Selector::All { cache } if cache == K::CACHE => Ok(Vec::new()),
        Selector::Partition { cache, partition, matching }
            if cache == K::CACHE && matching.is_empty() =>
        {
            Ok(partition)
        }
        _ => Err(Error::BadKey {
            cache: K::CACHE.to_owned(),
            why: "name one whole partition of this cache".to_owned(),
        }),
    }
}

fn values_of<K: Key>(listing: Answer<Rows>) -> Result<Vec<K::Value>, Error> {
    listing.into_sorted().iter().map(|(_, value)| decode_value::<K>(value)).collect()
}
