//! Reading through a loader of the library's caller.

use std::sync::Arc;

use foldhash::HashMap;
use futures_util::future::join_all;
use larder_sdk::CallRules;

use super::values::{decode, encode};
use crate::engine::{BatchLead, Cache, FillPermit, Prepared, Priority, ReadOutcome};
use crate::model::{Answer, BoxError, Directives, Error, Key, LoadError, Loaded, Source, Value};

type Found<K> = Option<<K as larder_sdk::Key>::Value>;

pub async fn read_through<K, F, E>(
    (cache, key): (Arc<Cache>, Key),
    rules: &CallRules<'_, K::Value>,
    loader: impl FnOnce() -> F,
) -> Result<Found<K>, Error>
where
    K: larder_sdk::Key,
    F: Future<Output = Result<Found<K>, E>>,
    E: Into<BoxError>,
{
    let (begun, outdated) = begin::<K>(&cache, &key, rules).await?;
    let found = match begun {
        ReadOutcome::Answered(value) => Ok(value),
        ReadOutcome::Load(permit) => run_loader::<K, _>(permit, loader(), rules).await,
        ReadOutcome::Behind(value, pending) => match pending.prepare(Priority::NowOrNever).await {
            Ok(Prepared::Ready(permit)) => run_loader::<K, _>(permit, loader(), rules).await,
            Ok(Prepared::Needless(newer)) => decode::<K>(newer),
            Err(_) => Ok(value),
        },
    };
    found.or_else(|error| outdated.or_else(|| rules.fallback_for(&error)).map(Some).ok_or(error))
}

/// Also returns a cached value that the call's rules want loaded again. One that is not of the caller's
/// type, as after a change to that type, is loaded again too.
pub async fn begin<K: larder_sdk::Key>(
    cache: &Cache,
    key: &Key,
    rules: &CallRules<'_, K::Value>,
) -> Result<(ReadOutcome<Key, Found<K>>, Found<K>), Error> {
    let mut outdated = None;
    let accept = |answer: Answer| {
        let (age, is_hit) = (answer.age, matches!(answer.source, Source::Hit(_)));
        match decode::<K>(answer).map_err(drop)? {
            Some(value) if is_hit && rules.refreshes(&value, age) => {
                outdated = Some(value);
                Err(())
            }
            value => Ok(value),
        }
    };
    if let Ok(begun) = cache.reader.begin(key, Directives::default()).await?.try_map(accept) {
        return Ok((begun, None));
    }
    let anew = Directives { no_cache: true, ..Directives::default() };
    Ok((cache.reader.begin(key, anew).await?.try_map(decode::<K>)?, outdated))
}

pub async fn run_loader<K: larder_sdk::Key, E: Into<BoxError>>(
    permit: FillPermit,
    loading: impl Future<Output = Result<Found<K>, E>>,
    rules: &CallRules<'_, K::Value>,
) -> Result<Found<K>, Error> {
    let value = match permit.in_time(async { loading.await.map_err(LoadError::failed) }).await {
        Ok(value) => value,
        Err(failure) => return decode::<K>(permit.fail(failure).await?),
    };
    let is_unwanted = value.as_ref().is_some_and(|value| !rules.stores(value));
    let bytes = match value.as_ref().map(encode::<K>).transpose() {
        Ok(bytes) => bytes,
        Err(error) => return forgive::<K>(error).map(|()| value),
    };
    let answer =
        fulfil::<K>(permit, Loaded { bytes: bytes.clone(), is_unwanted, ..Loaded::default() })
            .await?;
    if answer.value.as_ref().map(|value| &value.bytes) == bytes.as_ref() {
        Ok(value)
    } else {
        decode::<K>(answer)
    }
}

/// `stored` has each of `keys` as the cache knows it.
pub async fn read_many_through<K, F, E>(
    cache: &Cache,
    keys: &[K],
    stored: &[Key],
    loader: impl FnOnce(Vec<K>) -> F,
) -> Result<Vec<Found<K>>, Error>
where
    K: larder_sdk::Key + Clone,
    F: Future<Output = Result<Vec<Found<K>>, E>>,
    E: Into<BoxError>,
{
    let mut directives = Directives::default();
    let (mut found, mut permits) = loop {
        let BatchLead { answers, permits, .. } =
            cache.reader.begin_many(stored, directives).await?;
        let found = Vec::from_iter(decode_each::<K>(stored, answers));
        // If a value is not of the caller's type, the batch is loaded again.
        let is_misfit = |found: &_| matches!(found, Some(Err(Error::BadValue { .. })));
        if directives.no_cache || !found.iter().any(is_misfit) {
            break (found, permits);
        }
        directives.no_cache = true;
    };
    let places: HashMap<_, _> =
        stored.iter().enumerate().rev().map(|(place, key)| (key, place)).collect();
    permits.sort_by_key(|permit| places[permit.load().key()]);
    if let Some(first) = permits.first() {
        let wanted =
            Vec::from_iter(permits.iter().map(|permit| keys[places[permit.load().key()]].clone()));
        let count = wanted.len();
        let loading = async {
            let values = loader(wanted).await.map_err(LoadError::failed)?;
            if values.len() != count {
                return Err(LoadError::failed(format!(
                    "the loader returned {} values for {count} keys",
                    values.len()
                )));
            }
            let bytes = values.iter().map(|value| value.as_ref().map(encode::<K>).transpose());
            bytes.collect::<Result<Vec<_>, _>>().map_err(LoadError::failed)
        };
        let loaded = &first.in_time(loading).await;
        let conclude = |(index, permit): (usize, FillPermit)| async move {
            let key = permit.load().key().clone();
            match loaded {
                Ok(values) => (key, fulfil::<K>(permit, values[index].clone().into()).await),
                Err(failure) => (key, permit.fail(failure.clone()).await),
            }
        };
        let answers = join_all(permits.into_iter().enumerate().map(conclude)).await;
        for (found, loaded) in found.iter_mut().zip(decode_each::<K>(stored, answers)) {
            // A refresh that fails leaves the answer that there was.
            if matches!(loaded, Some(Ok(_))) || found.is_none() {
                *found = loaded;
            }
        }
    }
    found.into_iter().map(|found| found.unwrap_or(Ok(None))).collect()
}

/// In the order of the keys. None for a key that has no answer.
fn decode_each<K: larder_sdk::Key>(
    keys: &[Key],
    answers: Vec<(Key, Result<Answer, Error>)>,
) -> impl Iterator<Item = Option<Result<Found<K>, Error>>> {
    let answers = HashMap::from_iter(answers);
    keys.iter().map(move |key| Some(answers.get(key)?.clone().and_then(decode::<K>)))
}

/// What the loader's caller gets: the value as the policy has left it, even if the cache cannot hold it.
async fn fulfil<K: larder_sdk::Key>(permit: FillPermit, loaded: Loaded) -> Result<Answer, Error> {
    let bytes = loaded.bytes.clone();
    match permit.fulfil(loaded).await {
        Ok((answer, _)) => Ok(answer),
        Err(error) => forgive::<K>(error)
            .map(|()| Answer::new(bytes.as_deref().map(Value::new), Source::Uncached)),
    }
}

/// A failure to store is only logged, but a value that could not be rewritten is for nobody.
pub fn forgive<K: larder_sdk::Key>(error: Error) -> Result<(), Error> {
    if matches!(error, Error::Hook(_)) {
        return Err(error);
    }
    tracing::warn!(cache = K::CACHE, "a loaded value was not stored: {error}");
    Ok(())
}
