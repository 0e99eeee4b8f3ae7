//! The operator's routes for unflushed writes and snapshots.

use serde_json::{Value, json};

use crate::api::http::problem::Reply;
use crate::api::http::reply;
use crate::api::http::request::{body, json};
use crate::api::http::route::Call;
use crate::engine::{Manifest, Resolution, SetAside};

pub async fn unflushed(Call { engine, name, .. }: Call<'_>) -> Reply {
    let cache = engine.cache(name)?;
    let (waiting, aside) = cache.pending_writes()?.count().await?;
    let describe = |SetAside { id, parts, bytes, error }| {
        let value = bytes.map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        json!({"id": id.as_str(), "key": parts.parse::<Value>().ok(), "value_text": value, "error": error})
    };
    let shown =
        Value::from_iter(cache.pending_writes()?.set_aside().await?.into_iter().map(describe));
    Ok(reply::json(&json!({"waiting": waiting, "set_aside": aside, "writes_set_aside": shown})))
}

pub async fn flush(call: Call<'_>) -> Reply {
    call.engine.cache(call.name)?.pending_writes()?.flush().await?;
    unflushed(call).await
}

pub async fn resolve(
    Call { engine, name, request, .. }: Call<'_>,
    resolution: Resolution,
) -> Reply {
    let body = body::batch(request, engine.limits()).await?;
    let ids = json::list::<String>(
        body,
        r#"["7"], of the ids of writes that are set aside"#,
        engine.limits(),
    )
    .await?;
    let count = engine.cache(name)?.pending_writes()?.resolve(&ids, resolution).await?;
    Ok(reply::json(
        &json!({if resolution == Resolution::Retry { "retried" } else { "dropped" }: count}),
    ))
}

pub async fn snapshots(Call { engine, name, .. }: Call<'_>) -> Reply {
    let describe = |(name, manifest): (String, Result<Manifest, String>)| match manifest {
        Ok(manifest) => describe(&manifest),
        Err(error) => json!({"name": name, "error": error}),
    };
    Ok(reply::json(&Value::from_iter(
        engine.cache(name)?.snapshots()?.list().await?.into_iter().map(describe),
    )))
}

pub async fn save(Call { engine, name, .. }: Call<'_>) -> Reply {
    Ok(reply::json(&describe(&engine.cache(name)?.snapshots()?.save_now().await?)))
}

pub async fn restore(Call { engine, name, .. }: Call<'_>) -> Reply {
    Ok(reply::json(&json!({"restored": engine.cache(name)?.snapshots()?.restore_now().await?})))
}

fn describe(manifest: &Manifest) -> Value {
    let taken = humantime::format_rfc3339_seconds(manifest.began().to_calendar()).to_string();
    json!({"name": manifest.name, "taken": taken, "entries": manifest.entries, "bytes": manifest.size, "layout": manifest.layout})
}
