//! Open transactions, which any node can add to or end.

use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::scripts;
use super::shards::{Author, Shards};
use crate::model::{Limits, Standing, Timestamp, Unavailable};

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

/// The service's transactions in Redis.
pub struct Transactions {
    shards: Arc<Shards>,
}

impl Transactions {
    pub(super) fn new(shards: Arc<Shards>) -> Self {
        Self { shards }
    }

    pub async fn take_part(
        &self,
        name: &str,
        using: TransactionUse,
        limits: &Limits,
    ) -> Result<Standing, Unavailable> {
        let (shard, name) = self.place_of(name);
        let skew = self.shards.clock.skew();
        let running =
            self.shards.run::<String>(shard, &scripts::USE_TRANSACTION, Author::ThisNode, |call| {
                call.arg(&name)
                    .arg(skew.outward(using.now).0)
                    .arg(skew.outward(using.deadline).0)
                    .arg(using.kept.as_millis() as u64);
                call.arg(limits.max_batch_keys).arg(limits.max_batch_size);
                for list in [&using.unless, &using.marks, &using.operations] {
                    call.arg(list.len()).arg(list);
                }
            });
        Ok(match running.await?.as_str() {
            "open" => Standing::Open,
            "changed" => Standing::HasChangedIt,
            "full" => Standing::Full,
            "redis-full" => return Err(Unavailable::full()),
            _ => Standing::Expired,
        })
    }

    /// Its deadline and its operations, if there is such a transaction. From now on it has expired.
    pub async fn close(&self, name: &str) -> Result<Option<(Timestamp, Vec<String>)>, Unavailable> {
        let (shard, name) = self.place_of(name);
        let ending = self.shards.run::<Option<(u64, _)>>(
            shard,
            &scripts::CLOSE_TRANSACTION,
            Author::ThisNode,
            |call| _ = call.arg(&name),
        );
        Ok(ending.await?.map(|(deadline, operations)| {
            (self.shards.clock.skew().inward(Timestamp(deadline)), operations)
        }))
    }

    pub async fn forget(&self, name: &str) -> Result<(), Unavailable> {
        let (shard, name) = self.place_of(name);
        let script = &scripts::FORGET_TRANSACTION;
        self.shards
            .run::<u64>(shard, script, Author::ThisNode, |call| _ = call.arg(&name))
            .await
            .map(drop)
    }

    fn place_of(&self, name: &str) -> (usize, String) {
        (
            self.shards.of_text(name),
            format!(
                "{}:{}",
                self.shards.names.service,
                utf8_percent_encode(name, NON_ALPHANUMERIC)
            ),
        )
    }
}
