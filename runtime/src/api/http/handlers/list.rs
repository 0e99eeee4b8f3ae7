//! `/v1/caches/NAME/all` and `…/items`: a whole partition, as its values or with their keys.

use http::StatusCode;

use crate::api::http::problem::{Problem, Reply};
use crate::api::http::request::{body, facts, items, leases, options, query};
use crate::api::http::route::Call;
use crate::api::http::{answer, headers, listing, reply};

pub async fn get(Call { engine, name, mut request, .. }: Call<'_>, form: listing::Form) -> Reply {
    let (cache, directives) =
        (facts::cache(engine, name, request.headers())?, headers::directives(request.headers()));
    engine.transactions.guard_read(&options::of(&request)?, &cache, None).await?;
    let alias = cache.take_alias(&mut query::parse(request.uri())?)?;
    let scan = match alias {
        Some(alias) => alias,
        None => cache.list(&query::list(&cache, request.uri())?),
    };
    let answer =
        listing::as_answer(&cache, cache.scanner.read(&scan, directives).await?, form).await;
    Ok(answer::of_list(&cache, answer, directives, &mut request))
}

/// Only a lease says since when the rows are known to be all that there are.
pub async fn put(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let (uri, lease, options) =
        (request.uri().clone(), leases::presented(&request), options::of(&request));
    let wishes = facts::refuse_wishes(request.headers());
    let body = body::batch(request, engine.limits()).await?;
    wishes?;
    let lease = lease?.ok_or_else(|| {
        Problem::bad_request(
            "a list is filled under a lease; POST to `all/lease` before loading it",
        )
    })?;
    let (cache, rows) = items::parse(engine, name, body).await?;
    let list = query::list(&cache, &uri)?;
    options::guard(engine, &options?, &cache, &list).await?;
    Ok(reply::json(&reply::stored(cache.lessor.fill_list(lease, &list, rows).await?)))
}

pub async fn delete(Call { engine, name, request, .. }: Call<'_>) -> Reply {
    let cache = engine.cache(name)?;
    let committed = engine
        .changes
        .remove_partition(&cache, &query::list(&cache, request.uri())?, &options::of(&request)?)
        .await?;
    Ok(options::acknowledge(&committed, reply::empty(StatusCode::NO_CONTENT)))
}
