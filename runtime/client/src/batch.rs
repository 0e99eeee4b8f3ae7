//! Reading a batch through one call of a loader.

use std::collections::HashMap;

use bytes::Bytes;
use http::{HeaderMap, Method};
use larder_sdk::Key;
use larder_sdk::codec::Codec;
use serde_json::Value;

use crate::client::encode;
use crate::item::{Loaded, Told, bad};
use crate::lease::{Lease, no_cache};
use crate::transport::Transport;
use crate::{BoxError, Error, wire};

type Values<K> = Vec<Option<<K as Key>::Value>>;

/// What the service has of each key, and one lease for those that need loading.
pub struct Batch<K: Key> {
    told: Vec<Told>,
    answers: Vec<Option<Result<Option<K::Value>, Error>>>,
    lease: Option<Lease>,
}

impl<K: Key> Batch<K> {
    /// If a cached value is not of the caller's type, the batch is loaded again.
    pub async fn begin(transport: &Transport, keys: &[K]) -> Result<Self, Error> {
        let batch = Self::ask(transport, keys, HeaderMap::new()).await?;
        if !batch.answers.iter().any(|answer| matches!(answer, Some(Err(Error::BadValue(_))))) {
            return Ok(batch);
        }
        if let Some(lease) = batch.lease {
            _ = lease.give_up().await;
        }
        Self::ask(transport, keys, no_cache()).await
    }

    async fn ask(transport: &Transport, keys: &[K], headers: HeaderMap) -> Result<Self, Error> {
        let path = wire::path(K::CACHE, "lease-many", &Vec::new());
        let response = wire::success(
            transport.send(Method::POST, &path, headers, as_json(keys.iter())?).await?,
        )?;
        let told: Vec<Told> = Told::parse(response.body())?;
        let leased =
            as_json(keys.iter().zip(&told).filter(|(_, told)| told.load).map(|(key, _)| key))?;
        let answers = told.iter().map(Told::answer::<K>).collect();
        Ok(Self { lease: Lease::of(&response, transport, path, leased), told, answers })
    }

    pub async fn finish<F, E>(
        self,
        keys: &[K],
        loader: impl FnOnce(Vec<K>) -> F,
    ) -> Result<Values<K>, Error>
    where
        K: Clone,
        F: Future<Output = Result<Values<K>, E>>,
        E: Into<BoxError>,
    {
        let mut answers = self.answers;
        if let Some(lease) = self.lease {
            let places = Vec::from_iter(
                (0..keys.len()).filter(|&place| self.told.get(place).is_some_and(|told| told.load)),
            );
            let wanted = Vec::from_iter(places.iter().map(|&place| keys[place].clone()));
            match lease.hold_during(load(wanted.clone(), loader)).await {
                Ok(values) => {
                    for (place, value) in
                        places.into_iter().zip(fill(lease, &wanted, values).await?)
                    {
                        answers[place] = Some(Ok(value));
                    }
                }
                Err(failure) => {
                    let reply = lease.give_up().await.ok();
                    let stand_ins: Vec<Told> =
                        reply.and_then(|reply| Told::parse(reply.body()).ok()).unwrap_or_default();
                    for (&place, told) in places.iter().zip(stand_ins) {
                        answers[place] = answers[place].take().or(told.answer::<K>());
                    }
                    if places.iter().any(|&place| answers[place].is_none()) {
                        return Err(failure);
                    }
                }
            }
        }
        // A key that is named twice is leased under its first name.
        let (mut values, mut first_places) = (Values::<K>::new(), HashMap::<_, usize>::new());
        for (place, (told, answer)) in self.told.iter().zip(answers).enumerate() {
            let first = *first_places.entry(&told.key).or_insert(place);
            values.push(match answer {
                Some(answer) => answer?,
                None => values.get(first).and_then(Option::as_ref).map(copy::<K>).transpose()?,
            });
        }
        Ok(values)
    }
}

pub async fn load<K: Key, F, E>(
    keys: Vec<K>,
    loader: impl FnOnce(Vec<K>) -> F,
) -> Result<Values<K>, Error>
where
    F: Future<Output = Result<Values<K>, E>>,
    E: Into<BoxError>,
{
    let count = keys.len();
    match loader(keys).await.map_err(|error| Error::Load(error.into()))? {
        values if values.len() == count => Ok(values),
        values => Err(Error::Load(
            format!("the loader returned {} values for {count} keys", values.len()).into(),
        )),
    }
}

/// Returns the values as the policy has left them, even if the cache cannot hold them.
async fn fill<K: Key>(lease: Lease, keys: &[K], mut values: Values<K>) -> Result<Values<K>, Error> {
    let items = keys.iter().zip(&values).map(|(key, value)| Loaded::new(key, value.as_ref()));
    let body = serde_json::to_vec(&items.collect::<Result<Vec<_>, _>>()?).map_err(bad)?;
    match lease
        .fill(Method::POST, &wire::path(K::CACHE, "set-many", &Vec::new()), body.into(), true)
        .await
    {
        Ok(reply) => {
            for (value, told) in values.iter_mut().zip(Told::parse::<Vec<Told>>(reply.body())?) {
                *value = told.value::<K>()?.or(value.take());
            }
        }
        Err(error) => tracing::warn!(cache = K::CACHE, "a loaded batch was not stored: {error}"),
    }
    Ok(values)
}

fn as_json<'a, K: Key + 'a>(keys: impl Iterator<Item = &'a K>) -> Result<Bytes, Error> {
    Ok(keys
        .map(|key| wire::object(&key.named_parts()))
        .collect::<Result<Value, _>>()?
        .to_string()
        .into())
}

/// A value need not be `Clone`.
fn copy<K: Key>(value: &K::Value) -> Result<K::Value, Error> {
    K::Codec::decode(&encode::<K>(value)?).map_err(Error::BadValue)
}
