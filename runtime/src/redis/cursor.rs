//! How far a table's origin has been followed. Both marks live in the first shard.

use super::link::Author;
use super::{Table, scripts};
use crate::model::Unavailable;

impl Table {
    /// Takes or keeps this node's turn to follow the origin's feed, and saves a cursor. Returns the
    /// saved one, or none if another node has the turn.
    pub async fn hold_feed(&self, cursor: Option<&str>) -> Result<Option<String>, Unavailable> {
        let holding = self.redis.run(0, &scripts::HOLD_FEED, Author::ThisNode, |call, _| {
            call.arg(&*self.name).arg(self.redis.node_id).arg(self.claim_lifetime_ms()).arg(cursor);
        });
        Ok(holding.await?.1)
    }

    /// Raises the last serial that an application has posted, and returns it.
    pub async fn raise_serial(&self, serial: Option<u64>) -> Result<Option<u64>, Unavailable> {
        let raising = self.redis.run::<Option<String>>(
            0,
            &scripts::RAISE_SERIAL,
            Author::ThisNode,
            |call, _| {
                // Of one length, so that the script can compare them as text.
                call.arg(&*self.name).arg(serial.map(|serial| format!("{serial:020}")));
            },
        );
        Ok(raising.await?.1.and_then(|serial| serial.parse().ok()))
    }
}
