//! The JSON that requests send: lists of a bounded length, and keys.

use std::fmt;

use bytes::Bytes;
use larder_sdk::NamedParts;
use serde::de::{self, Deserialize, DeserializeOwned, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::api::http::problem::Problem;
use crate::engine::work_on;
use crate::model::text::{self, excerpt};
use crate::model::{Error, Limits};

/// More than any key has, so that the error for a wrong part can still name it.
const MAX_MEMBERS: usize = 64;

/// Parses a body that is an array. `example` shows one, for the error.
pub async fn list<T: DeserializeOwned + Send + 'static>(
    body: Bytes,
    example: &'static str,
    limits: &Limits,
) -> Result<Vec<T>, Problem> {
    let limit = limits.max_batch_keys;
    work_on(body.len(), move || {
        let refuse = |why: &dyn fmt::Display| {
            Problem::bad_request(format!(
                "the body must be a JSON array such as {example}: {}",
                excerpt(&why.to_string())
            ))
        };
        let text = text::decode(&body).map_err(|why| refuse(&why))?;
        let mut parser = serde_json::Deserializer::from_str(&text);
        let mut items = Vec::new();
        let parsed = parser
            .deserialize_seq(ListVisitor { items: &mut items, limit })
            .and_then(|()| parser.end());
        if items.len() > limit {
            return Err(Error::BatchTooLong { limit }.into());
        }
        parsed.map(|()| items).map_err(|error| refuse(&error))
    })
    .await
}

/// Stops at the first item past the limit.
struct ListVisitor<'a, T> {
    items: &'a mut Vec<T>,
    limit: usize,
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for ListVisitor<'_, T> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        while self.items.len() <= self.limit
            && let Some(item) = list.next_element()?
        {
            self.items.push(item);
        }
        Ok(())
    }
}

/// Key parts as an object: `{"id": 7}`. Numbers stay text, and a repeated name is kept to be refused.
#[derive(Default)]
pub struct Parts(pub NamedParts);

impl<'de> Deserialize<'de> for Parts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Parts {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object of key parts")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some((name, json)) = members.next_entry::<String, &RawValue>()? {
            let text = match json.get().as_bytes() {
                _ if self.0.len() == MAX_MEMBERS => {
                    return Err(de::Error::custom("a key has too many parts"));
                }
                [b'{', ..] => {
                    return Err(de::Error::custom(format!(
                        "`{name}` must be text, a number, a boolean, a list or null"
                    )));
                }
                [b'"' | b'n', ..] => serde_json::from_str(json.get()).map_err(de::Error::custom)?,
                _ => Some(json.get().to_owned()),
            };
            self.0.push((name, text));
        }
        Ok(self)
    }
}
