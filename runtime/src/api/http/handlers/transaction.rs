//! Ending a transaction.

use http::StatusCode;
use percent_encoding::percent_decode_str;

use crate::api::http::problem::{Problem, Reply};
use crate::api::http::reply;
use crate::api::http::request::token;
use crate::api::http::route::Call;
use crate::model::no_such_transaction;

pub async fn commit(Call { engine, name, .. }: Call<'_>) -> Reply {
    let name = percent_decode_str(name).decode_utf8_lossy();
    let missing = || Problem::new(StatusCode::NOT_FOUND, no_such_transaction(&name));
    let position = engine.transactions.commit(&name).await?.ok_or_else(missing)?;
    Ok(token::attach(&position, reply::empty(StatusCode::NO_CONTENT)))
}

pub async fn roll_back(Call { engine, name, .. }: Call<'_>) -> Reply {
    engine.transactions.roll_back(&percent_decode_str(name).decode_utf8_lossy()).await?;
    Ok(reply::empty(StatusCode::NO_CONTENT))
}
