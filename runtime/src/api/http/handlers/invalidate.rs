//! `/v1/invalidate`.

use serde_json::json;

use crate::api::http::problem::Reply;
use crate::api::http::reply;
use crate::api::http::request::{body, json, options};
use crate::api::http::route::Call;
use crate::api::http::target::Checked;

const EXAMPLE: &str = r#"[{"cache": "song", "entry": {"id": 7}}]"#;

pub async fn post(Call { engine, grant, request, .. }: Call<'_>) -> Reply {
    let options = options::of(&request);
    let body = body::batch(request, engine.limits()).await?;
    let targets = json::list::<Checked>(body, EXAMPLE, engine.limits()).await?;
    let targets: Vec<_> = targets.into_iter().map(|target| target.0).collect();
    targets.iter().try_for_each(|target| grant.check_target(target))?;
    let committed = engine.changes.invalidate(&targets, &options?).await?;
    Ok(options::acknowledge(&committed, reply::json(&json!({"invalidated": targets.len()}))))
}
