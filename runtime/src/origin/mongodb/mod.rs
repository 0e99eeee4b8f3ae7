//! A MongoDB collection. Documents are relaxed Extended JSON, so an ObjectId is `{"$oid": "…"}`.

mod feed;
mod keys;

use ::mongodb::error::{Error, ErrorKind, WriteFailure};
use ::mongodb::options::{ClientOptions, ReturnDocument};
use ::mongodb::{Client, Database};
use async_trait::async_trait;
use bson::{Bson, Document, doc};
use bytes::Bytes;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use std::future::ready;
use tokio::sync::OnceCell;

use super::contract::{Outcome, ROWS_PER_CHUNK, RowStream, in_chunks};
use super::sql::{Mapping, only_row};
use super::{ChangeFeed, Collection, Fault, Filter, Origin, OriginError, Row, Writer};
use crate::model::{Key, Secret};

const TIME_TO_FIND_A_SERVER: std::time::Duration = std::time::Duration::from_secs(2);
const DUPLICATE_KEY: i32 = 11_000;
const FAILED_VALIDATION: i32 = 121;
const UNAUTHORIZED: i32 = 13;

pub struct MongoOrigin {
    url: Secret,
    mapping: Mapping,
    database: OnceCell<Database>,
}

impl MongoOrigin {
    pub fn new(url: &Secret, mapping: Mapping) -> Self {
        Self { url: url.clone(), mapping, database: OnceCell::new() }
    }

    /// The driver pools connections, and reconnects.
    async fn database(&self) -> Outcome<&Database> {
        let open = async || {
            let mut options = ClientOptions::parse(self.url.reveal()).await.map_err(|error| match *error.kind {
                ErrorKind::DnsResolve { .. } => error.into(),
                // The driver's own message may quote the password.
                _ => Fault::Misconfigured.because("its `mongodb` URL is not valid; write it as mongodb://USER:PASSWORD@HOST:PORT/DATABASE"),
            })?;
            options.server_selection_timeout.get_or_insert(TIME_TO_FIND_A_SERVER);
            let database = Client::with_options(options)?.default_database();
            database.ok_or_else(|| {
                Fault::Misconfigured
                    .because("its `mongodb` URL names no database; end it with /DATABASE")
            })
        };
        self.database.get_or_try_init(open).await
    }

    async fn documents(&self) -> Outcome<::mongodb::Collection<Document>> {
        Ok(self.database().await?.collection(&self.mapping.table))
    }

    fn find(&self, filter: Document) -> RowStream<'_> {
        let finding = async move {
            let documents =
                self.documents().await?.find(filter).batch_size(ROWS_PER_CHUNK as u32).await?;
            let rows = documents.try_filter_map(|document| ready(Ok(self.row(document))));
            Ok(in_chunks(rows.map_err(OriginError::from)))
        };
        finding.try_flatten_stream().boxed()
    }

    fn row(&self, document: Document) -> Option<Row> {
        Some(Row {
            key: self.key_of(&document)?,
            bytes: Bson::Document(document).into_relaxed_extjson().to_string().into(),
        })
    }

    async fn change(&self, key: &Key, bytes: Option<&Bytes>) -> Outcome<Option<Bytes>> {
        let (documents, is_key) = (self.documents().await?, self.is_key(key));
        let Some(bytes) = bytes else {
            return Ok(documents.delete_one(is_key).await.map(|_| None)?);
        };
        let json = serde_json::from_slice::<serde_json::Map<_, _>>(bytes)
            .map_err(|error| error.to_string());
        let document =
            json.and_then(|json| Document::try_from(json).map_err(|error| error.to_string()));
        let mut document = document.map_err(|why| {
            Fault::Invalid.because(format!("a document must be an Extended JSON object: {why}"))
        })?;
        let existing = documents.find_one(is_key).await?;
        let is_stored_key = self.complete(&mut document, key, existing.as_ref())?;
        let replacing = documents.find_one_and_replace(is_stored_key, document).upsert(true);
        Ok(replacing
            .return_document(ReturnDocument::After)
            .await?
            .and_then(|stored| self.row(stored))
            .map(|row| row.bytes))
    }
}

#[async_trait]
impl Origin for MongoOrigin {
    fn describe(&self) -> String {
        format!("mongodb, collection {}", self.mapping.table)
    }

    async fn check(&self) -> Outcome<()> {
        let (database, name) = (self.database().await?, &self.mapping.table);
        if database.list_collection_names().filter(doc! {"name": name}).await?.contains(name) {
            return Ok(());
        }
        Err(Fault::Misconfigured.because(format!(
            "the database `{}` has no collection `{name}`; create it first",
            database.name()
        )))
    }

    async fn read(&self, key: &Key) -> Outcome<Option<Bytes>> {
        only_row(self.find(self.is_key(key)).try_concat().await?, key)
    }

    fn collection(&self) -> Option<&dyn Collection> {
        Some(self)
    }

    fn writer(&self) -> Option<&dyn Writer> {
        Some(self)
    }

    fn feed(&self) -> Option<&dyn ChangeFeed> {
        Some(self)
    }
}

impl Collection for MongoOrigin {
    fn read_many<'a>(&'a self, keys: &'a [Key]) -> RowStream<'a> {
        self.find(self.is_any_key(keys))
    }

    fn select(&self, filter: Filter) -> RowStream<'_> {
        self.find(self.passes(&filter))
    }
}

#[async_trait]
impl Writer for MongoOrigin {
    /// A batch is no transaction: the documents before a failure stay written.
    async fn write(&self, changes: &[(Key, Option<Bytes>)]) -> Outcome<Vec<Option<Bytes>>> {
        let mut stored = Vec::new();
        for (key, bytes) in changes {
            let changed = self.change(key, bytes.as_ref()).await;
            stored.push(changed.map_err(|error| {
                if stored.is_empty() { error } else { Fault::Uncertain.because(error.to_string()) }
            })?);
        }
        Ok(stored)
    }

    async fn remove_partition(&self, partition: &Key) -> Outcome<()> {
        let filter = self.passes(&Filter { partition: partition.clone(), index: None });
        Ok(self.documents().await?.delete_many(filter).await.map(drop)?)
    }
}

impl From<Error> for OriginError {
    fn from(error: Error) -> Self {
        let code = match &*error.kind {
            ErrorKind::Command(refusal) => Some(refusal.code),
            ErrorKind::Write(WriteFailure::WriteError(refusal)) => Some(refusal.code),
            _ => None,
        };
        let fault = match (&*error.kind, code) {
            (ErrorKind::Authentication { .. }, _) | (_, Some(UNAUTHORIZED)) => Fault::Misconfigured,
            (_, Some(DUPLICATE_KEY | FAILED_VALIDATION)) => Fault::Rejected,
            (ErrorKind::InvalidArgument { .. }, _) => Fault::Invalid,
            (ErrorKind::ServerSelection { .. } | ErrorKind::DnsResolve { .. }, _) => Fault::Failed,
            _ => Fault::Uncertain,
        };
        fault.because(format!("MongoDB says: {}", error.kind))
    }
}
