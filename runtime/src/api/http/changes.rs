//! `/v1/changes`: the change log as server-sent events.

use std::convert::Infallible;
use std::fmt::Write;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::HeaderValue;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http_body_util::{BodyExt, Either, StreamBody};
use hyper::body::Frame;
use serde_json::{Value, json};

use super::problem::Problem;
use super::server::Service;
use super::{Reply, Request, Response, query};
use crate::engine::{Feed, Notice};
use crate::model::{Change, Position, Selection, Strength};

pub fn get(service: &Service, request: &Request) -> Reply {
    let feed = service.engine.feed(resume_from(request)?);
    let ready = event("ready", &feed.position, &json!({}));
    let events = stream::once(async { ready })
        .chain(stream::unfold(feed, async |mut feed| Some((next_events(&mut feed).await, feed))))
        .take_until(service.stopping.clone().cancelled_owned())
        .map(|text| Ok::<_, Infallible>(Frame::data(Bytes::from(text))));
    let mut response = Response::new(Either::Right(StreamBody::new(events).boxed_unsync()));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/event-stream"));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(response)
}

/// The header wins, as a browser adds it to the URL that it first used.
fn resume_from(request: &Request) -> Result<Option<Position>, Problem> {
    let mut text = None;
    for (name, value) in query::parameters(request.uri())? {
        if name != "after" {
            return Err(Problem::bad_request("the only parameter here is `after`"));
        }
        text = Some(value);
    }
    let header =
        request.headers().get("last-event-id").map(|id| String::from_utf8_lossy(id.as_bytes()));
    let malformed =
        |()| Problem::bad_request("`Last-Event-ID` or `after` must be the id of an earlier event");
    header.or(text).map(|text| text.parse().map_err(malformed)).transpose()
}

async fn next_events(feed: &mut Feed) -> String {
    let notices = feed.next().await;
    if notices.is_empty() {
        return ": current\n\n".to_owned();
    }
    notices.iter().map(|(position, notice)| describe(position, notice)).collect()
}

/// The data is a target, as `/v1/invalidate` takes it.
fn describe(position: &Position, notice: &Notice) -> String {
    let (mut target, change) = match notice {
        Notice::Reset => return event("reset", position, &json!({})),
        Notice::Tag { region, strength } => {
            (json!({"tag": region.tag_text()}), Change::Invalidation(*strength))
        }
        Notice::Changed { cache, selection: Selection::Entry(key), change } => {
            (json!({"cache": cache.name, "entry": cache.key_as_json(key)}), *change)
        }
        Notice::Changed { cache, selection: Selection::Region(region), change } => {
            (cache.region_as_json(region), *change)
        }
    };
    if change.strength() == Strength::Soft {
        target["soft"] = true.into();
    }
    event(if change == Change::Write { "write" } else { "invalidate" }, position, &target)
}

fn event(name: &str, position: &Position, data: &Value) -> String {
    let mut text = String::new();
    _ = write!(text, "id: {position}\nevent: {name}\ndata: {data}\n\n");
    text
}
