//! Where transactions are kept until they end: in Redis, so that any node can end them, or else here.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::engine::context::Context;
use crate::memory::FillGuard;
use crate::model::{Error, LoadError, Standing, Timestamp};
use crate::redis::{Redis, TransactionUse};

/// An expired transaction is kept for this many time-outs, so that a late commit can still invalidate.
const TIMEOUTS_KEPT: u32 = 10;

/// An operation as a transaction keeps it.
pub struct Postponed {
    pub text: String,
    /// A fence in memory, where there is no Redis.
    pub guard: Option<FillGuard>,
}

/// The open transactions.
pub struct TransactionStore {
    context: Arc<Context>,
    place: Whereabouts,
}

/// Where transactions are kept.
enum Whereabouts {
    Redis(Arc<Redis>),
    Local(Mutex<HashMap<String, Open>>),
}

/// A transaction on a node that has no Redis.
struct Open {
    deadline: Timestamp,
    marks: HashSet<String>,
    operations: Vec<Postponed>,
    size: usize,
}

impl TransactionStore {
    pub fn new(context: Arc<Context>, redis: Option<Arc<Redis>>) -> Self {
        Self {
            context,
            place: redis.map_or_else(|| Whereabouts::Local(Mutex::default()), Whereabouts::Redis),
        }
    }
    /// Opens a transaction or gives it more time. Fails if it has any of the marks `unless`.
    pub async fn open(
        &self,
        name: &str,
        unless: Vec<String>,
        marks: Vec<String>,
        operations: Vec<Postponed>,
    ) -> Result<(), Error> {
        let (limits, now) = (&self.context.config.limits, self.context.clock.now());
        limits.check_key(name.len())?;
        let deadline = now + limits.transaction_timeout;
        let mut all = match &self.place {
            Whereabouts::Local(all) => all.lock(),
            Whereabouts::Redis(redis) => {
                let (operations, kept) = (
                    operations.into_iter().map(|operation| operation.text).collect(),
                    limits.transaction_timeout * TIMEOUTS_KEPT,
                );
                return redis
                    .transactions
                    .take_part(
                        name,
                        TransactionUse { now, deadline, kept, unless, marks, operations },
                        limits,
                    )
                    .await?
                    .check(name, limits);
            }
        };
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
    pub async fn close(&self, name: &str) -> Result<Option<(Standing, Vec<Postponed>)>, Error> {
        let ended = match &self.place {
            Whereabouts::Redis(redis) => {
                redis.transactions.close(name).await?.map(|(deadline, texts)| {
                    (
                        deadline,
                        texts.into_iter().map(|text| Postponed { text, guard: None }).collect(),
                    )
                })
            }
            Whereabouts::Local(all) => {
                all.lock().remove(name).map(|open| (open.deadline, open.operations))
            }
        };
        Ok(ended.map(|(deadline, operations)| {
            (
                if self.context.clock.now() < deadline {
                    Standing::Open
                } else {
                    Standing::Expired
                },
                operations,
            )
        }))
    }

    pub async fn forget(&self, name: &str) -> Result<(), Error> {
        match &self.place {
            Whereabouts::Redis(redis) => redis.transactions.forget(name).await?,
            Whereabouts::Local(all) => drop(all.lock().remove(name)),
        }
        Ok(())
    }

    pub fn forget_abandoned(&self) {
        let horizon = self
            .context
            .clock
            .now()
            .minus(self.context.config.limits.transaction_timeout * TIMEOUTS_KEPT);
        if let Whereabouts::Local(all) = &self.place {
            all.lock().retain(|_, open| open.deadline > horizon);
        }
    }
}
