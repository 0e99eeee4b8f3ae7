//! A snapshot store in S3. Credentials, region and endpoint come from the `AWS_*` variables.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::prefix::PrefixStore;
use object_store::{Error, ObjectStore, ObjectStoreExt, RetryConfig};

use super::SnapshotStore;
use crate::model::BoxError;

pub struct Bucket(PrefixStore<AmazonS3>);

impl Bucket {
    /// `place` is `BUCKET` or `BUCKET/FOLDER`.
    pub fn open(place: &str) -> Result<Self, String> {
        let (bucket, folder) = place.split_once('/').unwrap_or((place, ""));
        // The schedule tries again by itself, and a start should not wait for minutes.
        let retries = RetryConfig {
            max_retries: 2,
            retry_timeout: Duration::from_secs(10),
            ..RetryConfig::default()
        };
        let store =
            AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retries).build();
        Ok(Self(PrefixStore::new(
            store.map_err(|error| format!("cannot use s3://{place}: {error}"))?,
            folder,
        )))
    }
}

#[async_trait]
impl SnapshotStore for Bucket {
    async fn put(&self, name: &str, bytes: Bytes) -> Result<(), BoxError> {
        Ok(self.0.put(&name.into(), bytes.into()).await.map(drop)?)
    }

    async fn get(&self, name: &str) -> Result<Option<Bytes>, BoxError> {
        match self.0.get(&name.into()).await {
            Err(Error::NotFound { .. }) => Ok(None),
            object => Ok(Some(object?.bytes().await?)),
        }
    }

    async fn delete(&self, name: &str) -> Result<(), BoxError> {
        match self.0.delete(&name.into()).await {
            Err(Error::NotFound { .. }) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    async fn list(&self, folder: &str) -> Result<Vec<String>, BoxError> {
        Ok(self
            .0
            .list(Some(&folder.into()))
            .map_ok(|object| object.location.to_string())
            .try_collect()
            .await?)
    }
}
