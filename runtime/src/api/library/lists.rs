//! The library's lists and indexes.

use larder_sdk::{Key, Selector, Target};

use super::Larder;
use super::loading::forgive;
use super::values::{decode, decode_value, encode};
use crate::engine::{Cache, Prepared, Priority, ReadOutcome, Scan, given};
use crate::model::{Answer, BoxError, Directives, Error, LoadError, Rows, Source};

impl Larder {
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
        let begin = async |no_cache| {
            let begun = cache
                .scanner
                .begin(&list, Directives { no_cache, ..Directives::default() })
                .await?;
            Ok::<_, Error>(begun.try_map(values_of::<K>))
        };
        // Rows that are not of the caller's type are loaded again.
        let begun = match begin(false).await? {
            Ok(begun) => begun,
            Err(_) => begin(true).await??,
        };
        let filling = match begun {
            ReadOutcome::Answered(values) => return Ok(values),
            ReadOutcome::Load(filling) => filling,
            ReadOutcome::Behind(values, pending) => {
                match pending.prepare(Priority::NowOrNever).await {
                    Ok(Prepared::Ready(filling)) => filling,
                    Ok(Prepared::Needless(newer)) => return values_of::<K>(newer),
                    Err(_) => return Ok(values),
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
            // The loader has answered, so its caller gets the rows even if the cache cannot hold them.
            Err(error) => {
                forgive::<K>(error).map(|()| loaded.into_iter().map(|(_, value)| value).collect())
            }
        }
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
