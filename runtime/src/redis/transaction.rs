//! Open transactions, which any node can add to or end.

use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::call::Author;
use super::{Redis, scripts};
use crate::model::{Limits, SHARDS, Standing, Timestamp, Unavailable};

/// One request's part in a transaction.
pub struct TransactionUse {
    pub now: Timestamp,
    pub deadline: Timestamp,
    /// How long Redis keeps it, expired or not.
    pub kept: Duration,
    /// It must have none of these marks.
    pub unless: Vec<String>,
    pub marks: Vec<String>,
    pub operations: Vec<String>,
}

impl Redis {
    pub async fn use_transaction(
        &self,
        name: &str,
        using: TransactionUse,
        limits: &Limits,
    ) -> Result<Standing, Unavailable> {
        let (shard, name) = self.place_of(name);
        let running =
            self.run::<String>(shard, &scripts::USE_TRANSACTION, Author::ThisNode, |call, _| {
                call.arg(&name)
                    .arg(using.now.0)
                    .arg(using.deadline.0)
                    .arg(using.kept.as_millis() as u64);
                call.arg(limits.max_batch_keys).arg(limits.max_batch_size);
                for list in [&using.unless, &using.marks, &using.operations] {
                    call.arg(list.len()).arg(list);
                }
            });
        Ok(match running.await?.1.as_str() {
            "open" => Standing::Open,
            "changed" => Standing::HasChangedIt,
            "full" => Standing::Full,
            _ => Standing::Expired,
        })
    }

    /// Its deadline and its operations, if there is such a transaction. From now on it has expired.
    pub async fn close_transaction(
        &self,
        name: &str,
    ) -> Result<Option<(Timestamp, Vec<String>)>, Unavailable> {
        let (shard, name) = self.place_of(name);
        let ending = self.run::<Option<(u64, _)>>(
            shard,
            &scripts::CLOSE_TRANSACTION,
            Author::ThisNode,
            |call, _| _ = call.arg(&name),
        );
        Ok(ending.await?.1.map(|(deadline, operations)| (Timestamp(deadline), operations)))
    }

    pub async fn forget_transaction(&self, name: &str) -> Result<(), Unavailable> {
        let (shard, name) = self.place_of(name);
        let script = &scripts::FORGET_TRANSACTION;
        self.run::<u64>(shard, script, Author::ThisNode, |call, _| _ = call.arg(&name))
            .await
            .map(drop)
    }

    fn place_of(&self, name: &str) -> (usize, String) {
        let shard = xxhash_rust::xxh3::xxh3_64(name.as_bytes()) % SHARDS as u64;
        (
            shard as usize,
            format!("{}:{}", self.names.service, utf8_percent_encode(name, NON_ALPHANUMERIC)),
        )
    }
}
