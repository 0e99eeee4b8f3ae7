//! The modules: what runs on which node, and shipping another version.

use http::StatusCode;
use serde_json::{Value, json};

use crate::api::http::problem::{Problem, Reply};
use crate::api::http::reply;
use crate::api::http::request::{Request, body, query, values};
use crate::api::http::route::Call;
use crate::engine::{Engine, NodeReport, Order, ShipError, blocking};
use crate::model::release::Deployment;
use crate::model::text::{excerpt, listed};
use crate::model::{Grant, Rights, Timestamp};
use crate::policy::Binary;

/// A load error may name any cache, so it is only for a token that covers them all.
pub async fn list(Call { engine, grant, .. }: Call<'_>) -> Reply {
    let catalog = engine.catalog();
    let modules = catalog.modules.iter().filter_map(|(name, module)| {
        let policy = module.live.as_ref()?;
        let caches = Vec::from_iter(
            policy.caches.iter().map(|cache| &cache.name).filter(|name| grant.covers(name)),
        );
        (grant.caches.is_none() || !caches.is_empty()).then(|| {
            json!({
                "name": name,
                "file": policy.name(),
                "sha256": policy.digest(),
                "caches": caches,
                "pushed": module.is_pushed(),
                "shadow": module.shadow.as_ref().map(|shadow| shadow.versions.shadow.digest()),
            })
        })
    });
    let problems = catalog.problems.iter().filter(|_| grant.caches.is_none());
    let errors = problems.map(|problem| json!({"file": problem.file, "error": problem.error}));
    Ok(reply::json(
        &json!({"modules": Value::from_iter(modules), "errors": Value::from_iter(errors)}),
    ))
}

pub async fn nodes(Call { engine, .. }: Call<'_>) -> Reply {
    let census = engine.fleet.roster.census().await;
    let with_modules = |node: &NodeReport| {
        let known = node
            .modules
            .iter()
            .filter(|(_, module)| module.digest.is_some() || module.error.is_some());
        let modules = known.map(|(name, _)| (name.clone(), describe_module(node, name)));
        extended(describe_node(node), json!({"modules": Value::from_iter(modules)}))
    };
    let silent = census.silent.iter().map(|(node, age)| {
        extended(with_modules(node), json!({"silent_ms": age.as_millis() as u64}))
    });
    Ok(reply::json(&json!({
        "nodes": Value::from_iter(census.present.iter().map(with_modules)),
        "silent": Value::from_iter(silent),
        "incomplete": census.error.map(|why| why.to_string()),
    })))
}

pub async fn get(Call { engine, grant, name, .. }: Call<'_>) -> Reply {
    Ok(reply::json(&overview(engine, grant, &module_in(name)).await?))
}

pub async fn push(Call { engine, grant, name, request, .. }: Call<'_>) -> Reply {
    let options = Options::of(&request, &["shadow", "dry_run"]);
    let bytes = body::module(request, engine.limits()).await;
    engine.fleet.check_accepts_pushes()?;
    let (options, bytes) = (options?, bytes?);
    let binary = blocking(|| Binary::new(bytes)).await;
    let order = if options.is_shadow { Order::PushShadow(binary) } else { Order::Push(binary) };
    ship(engine, grant, name, order, &options).await
}

pub async fn promote(Call { engine, grant, name, request, .. }: Call<'_>) -> Reply {
    ship(engine, grant, name, Order::Promote, &Options::of(&request, &["dry_run"])?).await
}

pub async fn roll_back(Call { engine, grant, name, request, .. }: Call<'_>) -> Reply {
    let options = Options::of(&request, &["to", "dry_run"])?;
    ship(engine, grant, name, Order::RollBack(options.to.clone()), &options).await
}

pub async fn withdraw(Call { engine, grant, name, request, .. }: Call<'_>) -> Reply {
    let options = Options::of(&request, &["shadow", "dry_run"])?;
    let order = if options.is_shadow { Order::WithdrawShadow } else { Order::Withdraw };
    ship(engine, grant, name, order, &options).await
}

async fn ship(
    engine: &Engine,
    grant: &Grant,
    name: &str,
    order: Order,
    options: &Options,
) -> Reply {
    let name = module_in(name);
    let shipped = engine.fleet.ship(&name, order, options.is_dry_run).await?;
    let outcome =
        json!({"digest": shipped.digest, "cold": shipped.cold, "dry_run": options.is_dry_run});
    // A dry run of a first version leaves no module to describe.
    let overview = overview(engine, grant, &name).await.unwrap_or_else(|_| json!({"name": name}));
    Ok(reply::json(&extended(overview, outcome)))
}

async fn overview(engine: &Engine, grant: &Grant, name: &str) -> Result<Value, ShipError> {
    let census = engine.fleet.roster.census().await;
    let nodes = &census.present;
    if !nodes.iter().any(|node| node.modules.contains_key(name)) {
        return Err(ShipError::Unknown(name.to_owned()));
    }
    let shadow = engine.fleet.roster.shadow(name, nodes).await.map(|(contest, mut tally)| {
        if grant.check_for_all(Rights::Admin).is_err() {
            (tally.examples, tally.last_fault) = Default::default();
        }
        let takes_part = |node: &&NodeReport| {
            (node.module(name).digest, node.module(name).shadow) == (Some(contest.live), Some(contest.shadow))
        };
        let (faults, nodes) = (tally.shadow_hooks.faults, nodes.iter().filter(takes_part).count());
        extended(json!(tally), json!({"digest": contest.shadow, "beside": contest.live, "nodes": nodes, "faults": faults}))
    });
    let on_node = |node| extended(describe_node(node), describe_module(node, name));
    let history = engine.fleet.history(name);
    Ok(json!({
        "name": name,
        "live": nodes[0].module(name).digest,
        "pushed": nodes[0].module(name).is_pushed,
        "previous": history.last().and_then(|entry| entry.before),
        "shadow": shadow,
        "nodes": Value::from_iter(nodes.iter().map(on_node)),
        "silent": Value::from_iter(census.silent.iter().map(|(node, _)| on_node(node))),
        "history": Value::from_iter(history.iter().rev().map(describe_deployment)),
        "incomplete": census.error.map(|why| why.to_string()),
    }))
}

fn describe_node(node: &NodeReport) -> Value {
    let NodeReport { id, host, address, version, accepts_pushes, lag_ms, .. } = node;
    json!({"id": id, "host": host, "address": address, "version": version, "accepts_pushes": accepts_pushes, "lag_ms": lag_ms})
}

fn describe_module(node: &NodeReport, name: &str) -> Value {
    let module = node.module(name);
    json!({"digest": module.digest, "pushed": module.is_pushed, "shadow": module.shadow, "error": module.error})
}

fn describe_deployment(Deployment { digest, at, how, why, .. }: &Deployment) -> Value {
    json!({"digest": digest, "at": humantime::format_rfc3339_millis(Timestamp(*at).to_calendar()).to_string(), "how": how, "why": why})
}

fn extended(mut object: Value, more: Value) -> Value {
    if let (Value::Object(object), Value::Object(more)) = (&mut object, more) {
        object.extend(more);
    }
    object
}

/// A path may name a module as its file.
fn module_in(segment: &str) -> String {
    let name = percent_encoding::percent_decode_str(segment).decode_utf8_lossy();
    name.strip_suffix(".wasm").unwrap_or(&name).to_owned()
}

/// The query of an order.
#[derive(Default)]
struct Options {
    is_shadow: bool,
    is_dry_run: bool,
    to: Option<String>,
}

impl Options {
    /// A slip is refused, or what was meant for a shadow would go live.
    fn of(request: &Request, known: &[&str]) -> Result<Self, Problem> {
        let mut options = Self::default();
        for (name, text) in query::parse(request.uri())?.0 {
            let refuse = |rule: &str| Problem::bad_request(format!("`{}` {rule}", excerpt(&name)));
            let flag = || {
                if text.is_empty() {
                    Ok(true)
                } else {
                    values::flag(&text).map_err(|_| refuse("must be `true` or `false`"))
                }
            };
            match known.iter().copied().find(|&known| known == name) {
                Some("shadow") => options.is_shadow |= flag()?,
                Some("dry_run") => options.is_dry_run |= flag()?,
                Some(_) => options.to = Some(text.into()),
                None => {
                    return Err(refuse(&format!(
                        "is not a parameter here; there are {}",
                        listed(known)
                    )));
                }
            }
        }
        Ok(options)
    }
}

impl From<ShipError> for Problem {
    fn from(error: ShipError) -> Self {
        let status = match error {
            ShipError::NotAccepted => StatusCode::FORBIDDEN,
            ShipError::Unknown(_) => StatusCode::NOT_FOUND,
            ShipError::Refused(_) => StatusCode::BAD_REQUEST,
            ShipError::Conflict(_) => StatusCode::CONFLICT,
            ShipError::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error.to_string())
    }
}
