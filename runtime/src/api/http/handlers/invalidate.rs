//! `/v1/invalidate`.

use larder_sdk::{Selector, Target};
use serde::Deserialize;
use serde_json::json;

use crate::api::http::problem::Reply;
use crate::api::http::reply;
use crate::api::http::request::json::Parts;
use crate::api::http::request::{body, json, options};
use crate::api::http::route::Call;
use crate::model::present;

const EXAMPLE: &str = r#"[{"cache": "song", "entry": {"id": 7}}]"#;
const SHAPES: &str = "a target is a `cache` with one of `entry`, `partition` and `all`, or a `raw_key`, a `raw_family` or a `tag` alone";

pub async fn post(Call { engine, grant, request, .. }: Call<'_>) -> Reply {
    let options = options::of(&request);
    let body = body::batch(request, engine.limits()).await?;
    let targets = json::list::<Checked>(body, EXAMPLE, engine.limits()).await?;
    let targets: Vec<_> = targets.into_iter().map(|target| target.0).collect();
    targets.iter().try_for_each(|target| grant.check_target(target))?;
    let committed = engine.changes.invalidate(&targets, &options?).await?;
    Ok(options::acknowledge(&committed, reply::json(&json!({"invalidated": targets.len()}))))
}

pub fn read_target(json: &str) -> serde_json::Result<Target> {
    serde_json::from_str(json).map(|Checked(target)| target)
}

/// A target whose members fit together.
#[derive(Deserialize)]
#[serde(try_from = "Members")]
struct Checked(Target);

/// A target as it is written.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a target object")]
struct Members {
    cache: Option<String>,
    entry: Option<Parts>,
    partition: Option<Parts>,
    // Read as "not given", a null here would widen the target to its whole partition.
    #[serde(deserialize_with = "present")]
    matching: Option<Parts>,
    all: bool,
    tag: Option<String>,
    raw_key: Option<String>,
    raw_family: Option<String>,
    soft: bool,
}

impl TryFrom<Members> for Checked {
    type Error = &'static str;

    fn try_from(members: Members) -> Result<Self, Self::Error> {
        let Members { cache, entry, partition, matching, all, tag, raw_key, raw_family, soft } =
            members;
        let is_partition = partition.is_some() || matching.is_some();
        let alone = [
            tag.map(Selector::Tag),
            raw_key.map(Selector::RawKey),
            raw_family.map(Selector::RawFamily),
        ];
        let alone: Vec<_> = alone.into_iter().flatten().collect();
        let target = Target::from(match (cache, entry, is_partition, all, &alone[..]) {
            (Some(cache), Some(key), false, false, []) => Selector::Entry { cache, key: key.0 },
            (Some(cache), None, true, false, []) => Selector::Partition {
                cache,
                partition: partition.unwrap_or_default().0,
                matching: matching.unwrap_or_default().0,
            },
            (Some(cache), None, false, true, []) => Selector::All { cache },
            (None, None, false, false, [selector]) => selector.clone(),
            _ => return Err(SHAPES),
        });
        Ok(Self(if soft { target.soft() } else { target }))
    }
}
