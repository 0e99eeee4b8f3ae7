//! A collection's change stream. It needs a replica set, and no set-up.

use std::time::Duration;

use ::mongodb::change_stream::ChangeStream;
use ::mongodb::change_stream::event::{ChangeStreamEvent, OperationType};
use ::mongodb::error::ErrorKind;
use ::mongodb::options::{ReadPreference, SelectionCriteria};
use async_trait::async_trait;
use bson::Document;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryFutureExt};

use super::MongoOrigin;
use crate::model::{Region, Selection};
use crate::origin::contract::Outcome;
use crate::origin::{Audience, ChangeFeed, Changes, Fault};

const HEARTBEAT: Duration = Duration::from_millis(250);
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

type Events = ChangeStream<ChangeStreamEvent<Document>>;

#[async_trait]
impl ChangeFeed for MongoOrigin {
    async fn check(&self) -> Outcome<()> {
        let why = "a secondary may still have a document after its change is followed; \
                   take `readPreference` out of the URL";
        match self.database().await?.selection_criteria() {
            None | Some(SelectionCriteria::ReadPreference(ReadPreference::Primary)) => Ok(()),
            Some(_) => Err(Fault::Misconfigured.because(why)),
        }
    }

    fn follow(&self, cursor: Option<String>, _: Audience) -> BoxStream<'_, Outcome<Changes>> {
        let opening = async move {
            let documents = self.documents().await?;
            let watch = || documents.watch().max_await_time(HEARTBEAT);
            let resumed = match cursor.and_then(|cursor| serde_json::from_str(&cursor).ok()) {
                Some(token) => match watch().resume_after(Some(token)).await {
                    // The server no longer has the changes since then.
                    Err(error) if matches!(*error.kind, ErrorKind::Command(_)) => None,
                    resumed => Some(resumed?),
                },
                None => None,
            };
            let outdated =
                if resumed.is_some() { Vec::new() } else { vec![Selection::Region(Region::all())] };
            let events = match resumed {
                Some(events) => events,
                None => watch().await?,
            };
            let first = Changes::new(outdated, cursor_of(&events));
            let later = stream::try_unfold(events, async |mut events| {
                Ok(Some((self.next_change(&mut events).await?, events)))
            });
            Ok(stream::once(async { Ok(first) }).chain(later))
        };
        opening.try_flatten_stream().boxed()
    }
}

impl MongoOrigin {
    async fn next_change(&self, events: &mut Events) -> Outcome<Changes> {
        if !events.is_alive() {
            return Err(Fault::Failed.because("MongoDB ended the change stream"));
        }
        let event = tokio::time::timeout(LONGEST_SILENCE, events.next_if_any()).await;
        let Some(event) = event.map_err(|_| Fault::Failed.because("MongoDB has gone silent"))??
        else {
            return Ok(Changes::new(Vec::new(), cursor_of(events)));
        };
        // An event names only the `_id` and shard key. A key of other fields cannot be told from that.
        let key = event.document_key.and_then(|fields| self.key_of(&fields));
        let cursor = match event.operation_type {
            OperationType::Insert
            | OperationType::Update
            | OperationType::Replace
            | OperationType::Delete => cursor_of(events),
            _ => String::new(),
        };
        Ok(Changes::new(
            vec![key.map_or(Selection::Region(Region::all()), Selection::Entry)],
            cursor,
        ))
    }
}

fn cursor_of(events: &Events) -> String {
    events.resume_token().and_then(|token| serde_json::to_string(&token).ok()).unwrap_or_default()
}
