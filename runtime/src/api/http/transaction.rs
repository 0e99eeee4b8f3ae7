//! Ending a transaction.

use http::StatusCode;
use percent_encoding::percent_decode_str;

use super::problem::Problem;
use super::route::Call;
use super::{Reply, reply, token};
use crate::model::no_such_transaction;

pub async fn commit(Call { engine, name, .. }: Call<'_>) -> Reply {
    let name = percent_decode_str(name).decode_utf8_lossy();
    let missing = || Problem::new(StatusCode::NOT_FOUND, no_such_transaction(&name));
    let position = engine.commit(&name).await?.ok_or_else(missing)?;
    Ok(token::attach(&position, reply::empty(StatusCode::NO_CONTENT)))
}

pub async fn roll_back(Call { engine, name, .. }: Call<'_>) -> Reply {
    engine.roll_back(&percent_decode_str(name).decode_utf8_lossy()).await?;
    Ok(reply::empty(StatusCode::NO_CONTENT))
}
