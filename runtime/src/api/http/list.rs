//! `/v1/caches/NAME/all` and `…/items`: a whole partition, as its values or with their keys.

use std::sync::Arc;

use http::StatusCode;

use super::items::{self, Row};
use super::problem::Problem;
use super::route::Call;
use super::{Reply, body, headers, lease, manner, query, reply};
use crate::engine::{Cache, Listing, WORK_PER_ROW, work_on};
use crate::model::{Answer, Error, Source, Value, ValueKind};

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Values,
    Items,
}

pub async fn get(Call { engine, name, mut request, .. }: Call<'_>, form: Form) -> Reply {
    let (cache, directives) = (engine.cache(name)?, headers::directives(request.headers()));
    engine.guard_read(&manner::of(&request)?, &cache, None).await?;
    let alias = cache.take_alias(&mut query::parse(request.uri())?)?;
    let listing = match alias {
        None => cache.list(&query::list(&cache, request.uri())?, directives).await?,
        Some(alias) => {
            let (key, Answer { value, source, age }) = cache.read_by(&alias, directives).await?;
            (source != Source::Uncached).then(|| Listing {
                rows: Vec::from_iter(key.zip(value)),
                source,
                age,
            })
        }
    };
    let answer = as_answer(&cache, listing, form).await?;
    Ok(reply::json_answer(&cache, answer, directives, &mut request))
}

/// A JSON array, in the order of the keys.
pub async fn as_answer(
    cache: &Arc<Cache>,
    listing: Option<Listing>,
    form: Form,
) -> Result<Answer, Error> {
    let Some(listing) = listing else { return Ok(Answer::UNCACHED) };
    let (cache, size, count) = (cache.clone(), listing.size(), listing.rows.len());
    cache.limits().check_batch_size(size)?;
    let format = move || {
        let (source, age, mut json) = (listing.source, listing.age, vec![b'[']);
        for (index, (key, value)) in listing.into_sorted().into_iter().enumerate() {
            json.extend((index > 0).then_some(b','));
            if form == Form::Values && cache.spec.value_kind != ValueKind::Bytes {
                json.extend(value.bytes.trim_ascii());
            } else {
                _ = serde_json::to_writer(&mut json, &Row::of_value(&cache, &key, value));
            }
        }
        json.push(b']');
        Answer { value: Some(Value::new(&json)), source, age }
    };
    Ok(work_on(size + count * WORK_PER_ROW, format).await)
}

/// Only a lease says since when the rows are known to be all that there are.
pub async fn put(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let (uri, lease, manner) =
        (request.uri().clone(), lease::presented(&request), manner::of(&request));
    let body = body::batch(request, engine.limits()).await?;
    let lease = lease?.ok_or_else(|| {
        Problem::bad_request(
            "a list is filled under a lease; POST to `all/lease` before loading it",
        )
    })?;
    let (cache, rows) = items::parse(engine, name, body).await?;
    let list = query::list(&cache, &uri)?;
    manner::guard(engine, &manner?, &cache, &list).await?;
    Ok(reply::json(&reply::stored(cache.fill_list(lease, &list, rows).await?)))
}

pub async fn delete(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let cache = engine.cache(name)?;
    let committed = engine
        .remove_partition(&cache, &query::list(&cache, request.uri())?, &manner::of(&request)?)
        .await?;
    Ok(manner::acknowledge(&committed, reply::empty(StatusCode::NO_CONTENT)))
}
