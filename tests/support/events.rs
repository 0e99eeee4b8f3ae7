//! A reader of `/v1/changes`.

use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::{Client, PATIENCE, Value};

pub struct Events {
    body: Incoming,
    unread: String,
    pub last_id: String,
}

impl Events {
    pub async fn of(node: &Client) -> Self {
        let response = node.request("GET", "/v1/changes", "").await;
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        let mut events =
            Self { body: response.into_body(), unread: String::new(), last_id: String::new() };
        assert_eq!(events.next().await.0, "ready");
        events
    }

    /// The next event's name and data.
    pub async fn next(&mut self) -> (String, Value) {
        tokio::time::timeout(PATIENCE, self.read()).await.expect("an event")
    }

    async fn read(&mut self) -> (String, Value) {
        loop {
            let Some((block, rest)) = self
                .unread
                .split_once("\n\n")
                .map(|(block, rest)| (block.to_owned(), rest.to_owned()))
            else {
                let frame = self.body.frame().await.unwrap().unwrap().into_data().unwrap();
                self.unread += str::from_utf8(&frame).unwrap();
                continue;
            };
            self.unread = rest;
            let field = |name| block.lines().find_map(|line| line.strip_prefix(name));
            if let (Some(id), Some(name), Some(data)) =
                (field("id: "), field("event: "), field("data: "))
            {
                self.last_id = id.to_owned();
                return (name.to_owned(), data.parse().unwrap());
            }
        }
    }
}
