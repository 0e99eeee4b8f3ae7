//! Checking that this node has as many shards as its namespace. Nodes that differed would not see each other's changes.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use redis::{ErrorKind, RedisError, RedisResult, Script, cmd};
use tokio::sync::Mutex;

use super::names::COMMON_TAG;
use super::shards::Shards;
use crate::model::USUAL_SHARDS;

static AGREE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("lua/agree.lua")));

/// Whether the number of shards is known to be right.
pub struct Agreement {
    shards: Arc<Shards>,
    /// The last check, and when it ended. Locked during one, which those who wait for it share.
    last: Mutex<Option<(Instant, RedisResult<()>)>>,
}

impl Agreement {
    pub fn new(shards: Arc<Shards>) -> Self {
        Self { shards, last: Mutex::default() }
    }

    /// No link opens before this has passed.
    pub async fn reach(&self) -> RedisResult<()> {
        let asked = Instant::now();
        let mut last = self.last.lock().await;
        match &*last {
            Some((ended, outcome)) if outcome.is_ok() || *ended > asked => outcome.clone(),
            _ => {
                let outcome = self.agreed_count().await.and_then(|count| self.accept(count));
                last.insert((Instant::now(), outcome)).1.clone()
            }
        }
    }

    /// Between renewals. Any number but the usual is kept in a key, which Redis evicts unless it is read often.
    pub fn interval(&self) -> Duration {
        Duration::from_millis(if self.shards.count() == USUAL_SHARDS { 10_000 } else { 500 })
    }

    /// Redis may have lost the number since, and been given another. Then every link closes.
    pub async fn renew(&self) {
        if let Ok(count) = self.agreed_count().await
            && let Err(refusal) = self.accept(count)
        {
            *self.last.lock().await = None;
            self.shards.links.iter().for_each(|link| link.trip(None, &refusal));
        }
    }

    /// The namespace's, which is this node's if it had none.
    async fn agreed_count(&self) -> RedisResult<usize> {
        let Shards { topology, names, spec, .. } = &*self.shards;
        let session = self.shards.session_with(topology.locate(COMMON_TAG).await?).await?;
        let mut call = cmd("EVALSHA");
        call.arg(AGREE.get_hash())
            .arg(2)
            .arg(&["shards", "state"].map(|kind| names.tagged(kind, COMMON_TAG)));
        session.connection.evaluate(&AGREE, call.arg(spec.shards).arg(USUAL_SHARDS)).await
    }

    fn accept(&self, count: usize) -> RedisResult<()> {
        let spec = &self.shards.spec;
        if count == spec.shards {
            return Ok(());
        }
        let why = format!(
            "the namespace `{}` has {count} shards, and this node is set to {}; set `redis.shards = {count}`, or use a new `redis.namespace`",
            spec.namespace, spec.shards
        );
        Err(RedisError::from((ErrorKind::InvalidClientConfig, "the shards differ", why)))
    }
}
