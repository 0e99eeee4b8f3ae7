//! Where transactions are kept until they end: in Redis, so that any node can end them, or else here.

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::engine::node::Node;
use crate::memory::FillGuard;
use crate::model::{Error, LoadError, Standing, Timestamp};
use crate::redis::TransactionUse;

/// An expired transaction is kept for this many time-outs, so that a late commit can still invalidate.
const TIMEOUTS_KEPT: u32 = 10;

pub struct Postponed {
    pub text: String,
    /// A fence in memory, where there is no Redis.
    pub guard: Option<FillGuard>,
}

#[derive(Default)]
pub struct OpenTransactions(Mutex<HashMap<String, Open>>);

struct Open {
    deadline: Timestamp,
    marks: HashSet<String>,
    operations: Vec<Postponed>,
    size: usize,
}

impl Node {
    /// Opens a transaction or gives it more time. Fails if it has any of the marks `unless`.
    pub async fn use_transaction(
        &self,
        name: &str,
        unless: Vec<String>,
        marks: Vec<String>,
        operations: Vec<Postponed>,
    ) -> Result<(), Error> {
        let (limits, now) = (&self.config.limits, self.clock.now());
        limits.check_key(name.len())?;
        let deadline = now + limits.transaction_timeout;
        if let Some(redis) = &self.redis {
            let (operations, kept) = (
                operations.into_iter().map(|operation| operation.text).collect(),
                limits.transaction_timeout * TIMEOUTS_KEPT,
            );
            return redis
                .use_transaction(
                    name,
                    TransactionUse { now, deadline, kept, unless, marks, operations },
                    limits,
                )
                .await?
                .check(name, limits);
        }
        let mut all = self.transactions.0.lock();
        if all.len() >= limits.max_transactions && !all.contains_key(name) {
            return Err(LoadError::Overloaded("max_transactions").into());
        }
        let open = all.entry(name.to_owned()).or_insert(Open {
            deadline,
            marks: HashSet::default(),
            operations: Vec::new(),
            size: 0,
        });
        let size =
            open.size + operations.iter().map(|operation| operation.text.len()).sum::<usize>();
        let standing = if now >= open.deadline {
            Standing::Expired
        } else if unless.iter().any(|mark| open.marks.contains(mark)) {
            Standing::HasChangedIt
        } else if size > limits.max_batch_size
            || open.operations.len() + operations.len() > limits.max_batch_keys
        {
            Standing::Full
        } else {
            (open.deadline, open.size) = (deadline, size);
            open.marks.extend(marks);
            open.operations.extend(operations);
            Standing::Open
        };
        standing.check(name, limits)
    }

    /// Takes a transaction's operations. It accepts no more.
    pub async fn close_transaction(
        &self,
        name: &str,
    ) -> Result<Option<(Standing, Vec<Postponed>)>, Error> {
        let ended = match &self.redis {
            Some(redis) => redis.close_transaction(name).await?.map(|(deadline, texts)| {
                (deadline, texts.into_iter().map(|text| Postponed { text, guard: None }).collect())
            }),
            None => {
                self.transactions.0.lock().remove(name).map(|open| (open.deadline, open.operations))
            }
        };
        Ok(ended.map(|(deadline, operations)| {
            (
                if self.clock.now() < deadline { Standing::Open } else { Standing::Expired },
                operations,
            )
        }))
    }

    pub async fn forget_transaction(&self, name: &str) -> Result<(), Error> {
        match &self.redis {
            Some(redis) => redis.forget_transaction(name).await?,
            None => drop(self.transactions.0.lock().remove(name)),
        }
        Ok(())
    }

    pub fn forget_abandoned_transactions(&self) {
        let horizon =
            self.clock.now().minus(self.config.limits.transaction_timeout * TIMEOUTS_KEPT);
        self.transactions.0.lock().retain(|_, open| open.deadline > horizon);
    }
}
