//! Where snapshots are kept.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::folder::Folder;
use crate::model::text::listed;
use crate::model::{BoxError, StoreSpec};

/// A flat store of named objects, to keep snapshots in. Implement it with `#[larder::async_trait]`.
///
/// Names are made of letters, digits, `-`, `_`, `.` and `/`.
#[async_trait]
pub trait SnapshotStore: Send + Sync {
    /// Stores an object whole and durably, or not at all.
    async fn put(&self, name: &str, bytes: Bytes) -> Result<(), BoxError>;
    /// None if there is no such object.
    async fn get(&self, name: &str) -> Result<Option<Bytes>, BoxError>;
    /// Succeeds if there is no such object.
    async fn delete(&self, name: &str) -> Result<(), BoxError>;
    /// The whole names of all objects below `folder`, at any depth and in any order.
    async fn list(&self, folder: &str) -> Result<Vec<String>, BoxError>;
}

/// The stores that a program has supplied, by name.
#[derive(Clone, Default)]
pub struct Stores(pub HashMap<String, Arc<dyn SnapshotStore>>);

impl fmt::Debug for Stores {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_list().entries(self.0.keys()).finish()
    }
}

impl Stores {
    pub fn open(&self, store: &StoreSpec) -> Result<Arc<dyn SnapshotStore>, String> {
        match store {
            StoreSpec::Folder(path) => Ok(Arc::new(Folder(path.clone()))),
            StoreSpec::Custom(name) => {
                let unknown = || {
                    format!(
                        "there is no snapshot store `{name}`; those that the program has are: {}",
                        listed(self.0.keys())
                    )
                };
                self.0.get(name).cloned().ok_or_else(unknown)
            }
            #[cfg(feature = "s3")]
            StoreSpec::S3(url) => Ok(Arc::new(super::s3::Bucket::open(url)?)),
            #[cfg(not(feature = "s3"))]
            StoreSpec::S3(_) => {
                Err("a snapshot store in S3 needs a build with `--features s3`".to_owned())
            }
        }
    }
}
