//! The library's removals, writes to the caller's own database, and transactions.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use larder_sdk::Key;

use super::Larder;
use super::values::encode;
use crate::engine::{OwnWrite, WriteOptions};
use crate::model::{BoxError, Error, LoadError, no_such_transaction};

impl Larder {
    /// Removes a key from the cache and, if the cache writes through, from its origin.
    pub async fn remove<K: Key>(&self, key: &K) -> Result<(), Error> {
        let (cache, key) = self.locate(key)?;
        self.engine
            .changes
            .write(&cache, vec![(key, None)], &self.options)
            .await
            .map(|_| self.note_change())
    }

    /// Runs a write to the caller's own database, and caches what it returns: the row as stored, or
    /// `None` once it is deleted. If two writes to a key overlap, the cache keeps neither.
    ///
    /// The write must be committed when it returns. If it fails or is cancelled, the key is
    /// invalidated, as it may have been committed all the same.
    pub async fn write_with<K, F, E>(
        &self,
        key: &K,
        write: impl FnOnce() -> F,
    ) -> Result<Option<K::Value>, Error>
    where
        K: Key,
        F: Future<Output = Result<Option<K::Value>, E>>,
        E: Into<BoxError>,
    {
        if self.options.transaction.is_some() {
            return Err(Error::BadRequest(
                "in a transaction, write to the database and then call `set` or `remove`"
                    .to_owned(),
            ));
        }
        let (cache, key) = self.locate(key)?;
        let own_write = OwnWrite::begin(
            cache.writer.through.clone(),
            cache.context.clone(),
            key,
            self.options.dependents(),
        )
        .await;
        let written = write().await.map_err(LoadError::failed);
        let stored =
            written.as_ref().ok().and_then(|row| row.as_ref().map(encode::<K>).transpose().ok());
        own_write.end(stored).await?;
        Ok(written?)
    }

    /// A handle whose changes leave the dependent caches as they are.
    #[must_use]
    pub fn keeping_dependents(&self) -> Self {
        Self {
            options: WriteOptions { keeps_dependents: true, ..self.options.clone() },
            ..self.clone()
        }
    }

    /// A handle whose changes wait for [`commit`](Self::commit), and which refuses to read them back.
    #[must_use]
    pub fn in_transaction(&self, name: impl Into<String>) -> Self {
        Self {
            engine: self.engine.clone(),
            options: WriteOptions { transaction: Some(name.into()), ..self.options.clone() },
            has_changes: Arc::default(),
            profile: self.profile.clone(),
        }
    }

    /// Makes the changes of this handle's transaction. Call it once the database has committed.
    pub async fn commit(self) -> Result<(), Error> {
        let name = self.transaction()?;
        if self.engine.transactions.commit(name).await?.is_none() && self.has_changes.load(Relaxed)
        {
            return Err(Error::Conflict(no_such_transaction(name)));
        }
        Ok(())
    }

    /// Forgets the changes of this handle's transaction.
    pub async fn roll_back(self) -> Result<(), Error> {
        self.engine.transactions.roll_back(self.transaction()?).await
    }

    fn transaction(&self) -> Result<&str, Error> {
        let none = || {
            Error::BadRequest(
                "this handle has no transaction; get one from `in_transaction`".to_owned(),
            )
        };
        self.options.transaction.as_deref().ok_or_else(none)
    }
}
