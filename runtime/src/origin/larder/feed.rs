//! Following another Larder's `/v1/changes`.

use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryFutureExt};
use http::Method;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::LarderOrigin;
use crate::model::{Key, Position, Region, Selection, given_json};
use crate::origin::contract::Outcome;
use crate::origin::{Audience, ChangeFeed, Changes};

/// A Larder sends a heartbeat five times a second.
const LONGEST_SILENCE: Duration = Duration::from_secs(2);
const MAX_EVENT_SIZE: usize = 1 << 20;

struct Reader<'a> {
    origin: &'a LarderOrigin,
    body: Incoming,
    unread: Vec<u8>,
    cursor: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Target {
    cache: Option<String>,
    entry: Option<Map<String, Value>>,
    partition: Option<Map<String, Value>>,
    matching: Map<String, Value>,
    tag: Option<String>,
}

impl ChangeFeed for LarderOrigin {
    fn follow(&self, cursor: Option<String>, _: Audience) -> BoxStream<'_, Outcome<Changes>> {
        let connect = async move {
            let cursor = cursor.filter(|cursor| cursor.parse::<Position>().is_ok());
            let after = cursor.as_ref().map(|cursor| format!("after={cursor}")).unwrap_or_default();
            let url = format!("{}/v1/changes?{after}", self.base);
            let response = self.in_time(self.server.send(Method::GET, &url, None)).await??;
            if !response.status().is_success() {
                return Err(
                    self.failure(&format!("answered {} for its changes", response.status()))
                );
            }
            let reader =
                Reader { origin: self, body: response.into_body(), unread: Vec::new(), cursor };
            Ok(stream::try_unfold(reader, async |mut reader| {
                Ok(Some((reader.next().await?, reader)))
            }))
        };
        connect.try_flatten_stream().boxed()
    }
}

impl Reader<'_> {
    async fn next(&mut self) -> Outcome<Changes> {
        loop {
            let frame = self.origin.in_time(self.body.frame()).await?.and_then(Result::ok);
            let data = frame
                .and_then(|frame| frame.into_data().ok())
                .filter(|_| self.unread.len() < MAX_EVENT_SIZE);
            self.unread.extend(data.ok_or_else(|| self.origin.failure("ended its changes"))?);
            let Some(end) = self.unread.windows(2).rposition(|pair| pair == b"\n\n") else {
                continue;
            };
            let events: Vec<_> = self.unread.drain(..end + 2).collect();
            let outdated = String::from_utf8_lossy(&events)
                .split("\n\n")
                .filter_map(|event| self.read(event))
                .collect();
            return Ok(Changes::new(outdated, self.cursor.clone().unwrap_or_default()));
        }
    }

    fn read(&mut self, event: &str) -> Option<Selection> {
        let field = |name| event.lines().find_map(|line| line.strip_prefix(name));
        let is_first = self.cursor.replace(field("id: ")?.to_owned()).is_none();
        let all = Selection::Region(Region::all());
        match (field("event: ")?, serde_json::from_str::<Target>(field("data: ")?)) {
            ("ready", _) => is_first.then_some(all),
            ("write" | "invalidate", Ok(target))
                if target.cache.as_ref().is_some_and(|name| *name != self.origin.name) =>
            {
                None
            }
            ("write" | "invalidate", Ok(target)) => {
                Some(self.origin.selection(&target).unwrap_or(all))
            }
            _ => Some(all),
        }
    }
}

impl LarderOrigin {
    /// None if nothing narrower than the whole cache is sure to cover the target.
    fn selection(&self, target: &Target) -> Option<Selection> {
        if let Some(tag) = &target.tag {
            return self.cache.hooks.tags.then(|| Selection::Region(Region::tag(tag)));
        }
        if let Some(key) = &target.entry {
            return Some(Selection::Entry(Key::encode(
                &self.cache.bind_key(given_json(key), &self.limits).ok()?,
            )));
        }
        let pattern = self.cache.bind_pattern(
            given_json(target.partition.as_ref()?),
            given_json(&target.matching),
            &self.limits,
        );
        Some(Selection::Region(Region::pattern(&pattern.ok()?)))
    }

    async fn in_time<T>(&self, waiting: impl Future<Output = T>) -> Outcome<T> {
        tokio::time::timeout(LONGEST_SILENCE, waiting)
            .await
            .map_err(|_| self.failure("has gone silent"))
    }
}
