//! Deleting other programs' keys, for applications that are moving their caches to Larder.

use redis::aio::MultiplexedConnection;
use redis::{ErrorKind, RedisResult, ServerErrorKind, cmd, pipe};

use super::Redis;
use super::link::explain;
use super::topology::within;
use crate::model::{Error, RawTarget, Unavailable};

const SCAN_STEP: usize = 1000;

impl Redis {
    pub fn check_raw(&self, target: &RawTarget) -> Result<(), Error> {
        let name = target.name();
        if name.is_empty() || self.names.is_own(name) {
            let rule = "a raw target names another program's keys; it cannot be empty, or in Larder's namespace";
            return Err(Error::BadRequest(rule.to_owned()));
        }
        Ok(())
    }

    pub async fn delete_raw(&self, targets: &[RawTarget]) -> Result<(), Unavailable> {
        for mut master in self.masters().await? {
            for target in targets {
                self.delete_on(&mut master, target).await.map_err(|failure| explain(&failure))?;
            }
        }
        Ok(())
    }

    async fn masters(&self) -> Result<Vec<MultiplexedConnection>, Unavailable> {
        if !self.topology.is_cluster() {
            return Ok(vec![self.link(0).session(self.spec.timeout).await?.connection()]);
        }
        let mut connections = Vec::new();
        for master in self.topology.masters().await.map_err(|failure| explain(&failure))? {
            let connection = self.topology.connect(&master, |_| Ok::<_, ()>(())).await;
            connections.push(connection.map_err(|failure| explain(&failure))?);
        }
        Ok(connections)
    }

    async fn delete_on(
        &self,
        master: &mut MultiplexedConnection,
        target: &RawTarget,
    ) -> RedisResult<()> {
        let name = target.name();
        match within(self.spec.timeout, cmd("UNLINK").arg(name).exec_async(master)).await {
            // The key is another master's, which gets its turn.
            Err(moved)
                if moved.kind() == ErrorKind::Server(ServerErrorKind::Moved)
                    && self.topology.is_cluster() => {}
            outcome => outcome?,
        }
        let RawTarget::Family(family) = target else { return Ok(()) };
        let pattern =
            family.chars().flat_map(|c| ['\\', c]).chain(":*".chars()).collect::<String>();
        let mut cursor = 0;
        loop {
            let mut scan = cmd("SCAN");
            scan.arg(cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(SCAN_STEP);
            let (next, keys): (u64, Vec<Vec<u8>>) =
                within(self.spec.timeout, scan.query_async(master)).await?;
            if !keys.is_empty() {
                // One by one, as they may be in different slots.
                let mut deletions = pipe();
                keys.iter().for_each(|key| _ = deletions.unlink(key));
                within(self.spec.timeout, deletions.exec_async(master)).await?;
            }
            if next == 0 {
                return Ok(());
            }
            cursor = next;
        }
    }
}
