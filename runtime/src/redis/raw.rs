//! Deleting other programs' keys, for applications that are moving their caches to Larder.

use std::sync::Arc;
use std::time::Duration;

use redis::{RedisResult, cmd, pipe};

use super::net::{Connection, Patience, explain, is_redirect};
use super::shards::Shards;
use crate::model::{Error, RawTarget, Unavailable};

const SCAN_STEP: usize = 1000;

/// The keys outside Larder's namespace.
pub struct RawKeys {
    shards: Arc<Shards>,
}

impl RawKeys {
    pub(super) fn new(shards: Arc<Shards>) -> Self {
        Self { shards }
    }

    pub fn check(&self, target: &RawTarget) -> Result<(), Error> {
        let name = target.name();
        if name.is_empty() || self.shards.names.is_own(name) {
            let rule = "a raw target names another program's keys; it cannot be empty, or in Larder's namespace";
            return Err(Error::BadRequest(rule.to_owned()));
        }
        Ok(())
    }

    pub async fn delete(&self, targets: &[RawTarget]) -> Result<(), Unavailable> {
        let shards = &self.shards;
        let mut sessions = Vec::new();
        if shards.topology.is_cluster() {
            for master in shards.topology.masters().await.map_err(|failure| explain(&failure))? {
                sessions
                    .push(shards.session_with(master).await.map_err(|failure| explain(&failure))?);
            }
        } else {
            sessions.push(shards.link(0).session(Patience::Brief).await?);
        }
        for session in sessions {
            for target in targets {
                self.delete_on(&session.connection, target)
                    .await
                    .map_err(|failure| explain(&failure))?;
            }
        }
        Ok(())
    }

    async fn delete_on(&self, master: &Connection, target: &RawTarget) -> RedisResult<()> {
        self.unlink(master, &[target.name().into()]).await?;
        let RawTarget::Family(family) = target else { return Ok(()) };
        let pattern =
            family.chars().flat_map(|c| ['\\', c]).chain(":*".chars()).collect::<String>();
        let mut cursor = 0;
        loop {
            let (next, keys): (u64, Vec<Vec<u8>>) = master
                .ask(cmd("SCAN").arg(cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(SCAN_STEP))
                .await?;
            if !keys.is_empty() {
                self.unlink(master, &keys).await?;
            }
            if next == 0 {
                return Ok(());
            }
            cursor = next;
        }
    }

    /// One by one, as they may be in different slots. A key that is another master's is left for that one's turn.
    async fn unlink(&self, master: &Connection, keys: &[Vec<u8>]) -> RedisResult<()> {
        let (mut deletions, is_cluster) = (pipe(), self.shards.topology.is_cluster());
        for key in keys {
            if is_cluster {
                // Reaches a key that has arrived here while the rest of its slot is still moving.
                deletions.cmd("ASKING");
            }
            deletions.unlink(key);
        }
        let replies = master.ask_each(&deletions, Duration::ZERO).await?;
        let mut failures = replies
            .into_iter()
            .rev()
            .step_by(1 + usize::from(is_cluster))
            .filter_map(|reply| reply.extract_error().err());
        failures.find(|failure| !is_redirect(failure)).map_or(Ok(()), Err)
    }
}
