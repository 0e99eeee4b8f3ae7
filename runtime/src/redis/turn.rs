//! Chores that one node does for all, and how far each has got. These marks live in the first shard.

use super::call::Author;
use super::{Table, scripts};
use crate::model::Unavailable;

#[derive(Clone, Copy)]
pub enum Chore {
    Feed,
    Snapshots,
}

pub struct Turn {
    pub is_ours: bool,
    /// Empty until one is saved, and again once Redis has lost it.
    pub note: String,
}

impl Table {
    /// Takes or keeps this node's turn, and saves a note.
    pub async fn take_turn(&self, chore: Chore, note: Option<&str>) -> Result<Turn, Unavailable> {
        self.turn_for(self.claim_lifetime_ms(), chore, note).await
    }

    /// Like [`take_turn`](Self::take_turn), but leaves the turn free for any node.
    pub async fn pass_turn(&self, chore: Chore, note: Option<&str>) -> Result<Turn, Unavailable> {
        self.turn_for(0, chore, note).await
    }

    async fn turn_for(
        &self,
        lifetime_ms: u64,
        chore: Chore,
        note: Option<&str>,
    ) -> Result<Turn, Unavailable> {
        let chore = match chore {
            Chore::Feed => "feed",
            Chore::Snapshots => "snapshots",
        };
        let taking = self.redis.run(0, &scripts::TAKE_TURN, Author::ThisNode, |call, _| {
            call.arg(format!("{chore}:{}", self.name))
                .arg(self.redis.node_id)
                .arg(lifetime_ms)
                .arg(note);
        });
        taking.await.map(|(_, (is_ours, note))| Turn { is_ours, note })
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
