//! Keys as document fields. A part's text is only ever a value in a filter, and never an operator.

use bson::oid::ObjectId;
use bson::{Bson, Document, doc};

use super::MongoOrigin;
use crate::model::{Key, PartKind};
use crate::origin::contract::Outcome;
use crate::origin::{Fault, Filter};

impl MongoOrigin {
    /// The field for a part or an index.
    fn field<'a>(&'a self, name: &'a str) -> &'a str {
        self.mapping.renamed(name).unwrap_or(if name == "id" { "_id" } else { name })
    }

    fn key_fields(&self) -> impl Iterator<Item = &str> {
        self.mapping.cache.parts.iter().map(|part| self.field(&part.name))
    }

    /// None if the document lacks a part, or has one that no key of this cache can name.
    pub(super) fn key_of(&self, document: &Document) -> Option<Key> {
        self.mapping.key_of(self.key_fields().map(|field| document.get(field).and_then(text_of)))
    }

    pub(super) fn is_key(&self, key: &Key) -> Document {
        matching(self.key_fields().zip(self.mapping.texts_of(key)))
    }

    pub(super) fn is_any_key(&self, keys: &[Key]) -> Document {
        match self.key_fields().collect::<Vec<_>>()[..] {
            [field] => {
                let texts = keys.iter().flat_map(|key| self.mapping.texts_of(key));
                doc! {field: {"$in": texts.flat_map(|text| readings(&text)).collect::<Vec<_>>()}}
            }
            _ => doc! {"$or": keys.iter().map(|key| self.is_key(key)).collect::<Vec<_>>()},
        }
    }

    pub(super) fn passes(&self, filter: &Filter) -> Document {
        let conditions = filter.conditions(&self.mapping.cache);
        matching(
            conditions
                .iter()
                .map(|(name, text)| (self.field(name), text.clone().unwrap_or_default())),
        )
    }

    /// Gives a document its key's fields, in the types that it already has them. Returns those fields.
    pub(super) fn complete(
        &self,
        document: &mut Document,
        key: &Key,
        existing: Option<&Document>,
    ) -> Outcome<Document> {
        let mut fields = Document::new();
        for (part, text) in self.mapping.cache.parts.iter().zip(self.mapping.texts_of(key)) {
            let field = self.field(&part.name);
            if document.get(field).is_some_and(|given| text_of(given).as_ref() != Some(&text)) {
                return Err(Fault::Invalid.because(format!(
                    "its `{field}` differs from its key's; make them agree, or leave it out"
                )));
            }
            let suits = |reading: &Bson| match part.kind {
                PartKind::Integer { .. } | PartKind::Boolean => true,
                PartKind::Text | PartKind::OneOf(_) => {
                    matches!((reading, field), (Bson::String(_), _) | (Bson::ObjectId(_), "_id"))
                }
            };
            let known =
                existing.and_then(|existing| existing.get(field)).or(document.get(field)).cloned();
            fields.insert(field, known.or_else(|| readings(&text).into_iter().find(suits)));
        }
        document.extend(fields.clone());
        Ok(fields)
    }
}

fn matching<'a>(conditions: impl Iterator<Item = (&'a str, String)>) -> Document {
    conditions
        .map(|(field, text)| (field.to_owned(), doc! {"$in": readings(&text)}.into()))
        .collect()
}

/// The values whose text this is, the most particular first.
fn readings(text: &str) -> Vec<Bson> {
    let typed = [
        ObjectId::parse_str(text).ok().map(Bson::from),
        text.parse::<i64>().ok().map(Bson::from),
        text.parse::<bool>().ok().map(Bson::from),
    ];
    typed
        .into_iter()
        .flatten()
        .filter(|value| text_of(value).as_deref() == Some(text))
        .chain([text.into()])
        .collect()
}

fn text_of(value: &Bson) -> Option<String> {
    match value {
        Bson::String(text) => Some(text.clone()),
        Bson::ObjectId(id) => Some(id.to_hex()),
        Bson::Int32(_) | Bson::Int64(_) | Bson::Double(_) | Bson::Boolean(_) => {
            Some(value.to_string())
        }
        _ => None,
    }
}
