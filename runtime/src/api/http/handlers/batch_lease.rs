//! `lease-many`: one lease for all the keys of a batch that need loading.

use foldhash::{HashMap, HashSet};
use http::StatusCode;

use crate::api::http::problem::{Problem, Reply};
use crate::api::http::request::{Request, body, facts, items, leases, options};
use crate::api::http::route::Call;
use crate::api::http::row::{self, Row};
use crate::api::http::{headers, reply};
use crate::engine::{BatchLead, Engine, Filled, work_on};
use crate::model::{ClaimId, Directives, Error, Key, Loaded, NotStored};

/// With a lease, this renews it.
pub async fn post(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let (lease, options) = (leases::presented(&request), options::of(&request));
    let directives = headers::directives(request.headers());
    let (cache, keys) = items::keys(engine, name, request).await?;
    if let Some(lease) = lease? {
        let is_renewed = cache.lessor.renew_together(lease, &keys).await?;
        return is_renewed.then(|| reply::empty(StatusCode::NO_CONTENT)).ok_or_else(leases::ended);
    }
    engine.transactions.guard_read(&options?, &cache, Some(&keys)).await?;
    let BatchLead { id, answers, permits } = cache.reader.begin_many(&keys, directives).await?;
    let answers = HashMap::from_iter(answers);
    let size = keys.iter().filter_map(|key| Some(answers.get(key)?.as_ref().ok()?.size())).sum();
    engine.limits().check_batch_size(size)?;
    let mut leased = HashSet::from_iter(permits.iter().map(|permit| permit.load().key().clone()));
    let (lease, shown) = (cache.lessor.lend_together(id, permits), cache.clone());
    // A key that is named twice is loaded once.
    let row = move |key: Key| {
        let mut row = match answers.get(&key) {
            Some(answer) => Row::of_answer(&shown, &key, answer.clone(), directives),
            None => Row::bare(&shown, &key, StatusCode::CREATED),
        };
        row.load = leased.remove(&key);
        row
    };
    let response = work_on(size, || reply::json(&Vec::from_iter(keys.into_iter().map(row)))).await;
    Ok(leases::attach(lease, &cache, response))
}

pub async fn fill(engine: &Engine, name: &str, request: Request, lease: ClaimId) -> Reply {
    let (headers, options) = (request.headers().clone(), options::of(&request));
    let body = body::batch(request, engine.limits()).await?;
    let (_, values) = items::parse_with_absences(engine, name, body).await?;
    let cache = facts::cache(engine, name, &headers)?;
    let keys = Vec::from_iter(values.iter().map(|(key, _)| key.clone()));
    engine.transactions.guard_read(&options?, &cache, Some(&keys)).await?;
    let told = facts::loaded(&cache.spec, &headers, None)?;
    let loaded = values
        .iter()
        .map(|(key, bytes)| (key.clone(), Loaded { bytes: bytes.clone(), ..told.clone() }));
    let filled = cache.lessor.fill_together(lease, loaded.collect()).await?;
    let replies = filled.into_iter().zip(&values).map(|(filled, (_, bytes))| match filled {
        Ok(filled) => Ok(row::filled(&cache, filled, bytes.as_ref())),
        Err(Error::Hook(_)) => Ok(row::filled(
            &cache,
            Filled { stored: Err(NotStored::HookFailed), answer: None },
            None,
        )),
        Err(error) => Err(Problem::from(error)),
    });
    Ok(reply::json(&replies.collect::<Result<Vec<_>, _>>()?))
}

/// Answers with any stand-ins.
pub async fn delete(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let lease = leases::to_give_up(&request);
    let (cache, keys) = items::keys(engine, name, request).await?;
    let stand_ins = cache.lessor.give_up_together(lease?, &keys).await?;
    let row = |(key, stand_in): (&Key, Option<_>)| match stand_in {
        Some(answer) => Row::of_answer(&cache, key, Ok(answer), Directives::default()),
        None => Row::bare(&cache, key, StatusCode::NO_CONTENT),
    };
    Ok(reply::json(&Vec::from_iter(keys.iter().zip(stand_ins).map(row))))
}
