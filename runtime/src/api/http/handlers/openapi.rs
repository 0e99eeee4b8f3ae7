//! `/openapi.json`, made from the table of routes.

use serde_json::{Value, json};

use crate::api::http::problem::Reply;
use crate::api::http::reply;
use crate::api::http::route::{Call, Needs, Route};

pub async fn get(Call { routes, .. }: Call<'_>) -> Reply {
    let mut paths = json!({});
    for route in routes {
        paths[route.path][route.method.as_str().to_lowercase()] = operation(route);
    }
    let components: Value =
        include_str!("components.json").parse().expect("a test reads this file");
    Ok(reply::json(&json!({
        "openapi": "3.1.0",
        "info": {"title": "Larder", "version": env!("CARGO_PKG_VERSION"), "summary": env!("CARGO_PKG_DESCRIPTION")},
        "paths": paths,
        "components": components,
    })))
}

fn operation(route: &Route) -> Value {
    let component = |kind, name| json!({"$ref": format!("#/components/{kind}/{name}")});
    let placeholder = route.path.split(['{', '}']).nth(1);
    let in_path = placeholder.map(
        |name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}),
    );
    let parameters = in_path
        .into_iter()
        .chain(route.parameters.iter().map(|name| component("parameters", *name)));
    let replies = route
        .replies
        .iter()
        .map(|(status, name)| (status.to_string(), *name))
        .chain([("default".to_owned(), "problem")]);
    let mut operation = json!({
        "operationId": route.id,
        "summary": route.summary,
        "parameters": Value::from_iter(parameters),
        "responses": Value::from_iter(replies.map(|(status, name)| (status, component("responses", name)))),
    });
    if let Some(body) = route.body {
        operation["requestBody"] = component("requestBodies", body);
    }
    if let Needs::OnCache(rights) | Needs::OnAny(rights) | Needs::OnAll(rights) = route.needs {
        // The empty one stands for a service that has no tokens.
        operation["security"] = json!([{"token": [rights.as_str()]}, {}]);
    }
    operation
}
