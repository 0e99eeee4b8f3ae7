//! Running a script in some shards of one link. `lua/shard.lua` describes what all scripts take.

use std::sync::atomic::Ordering::Relaxed;

use redis::{FromRedisValue, RedisResult, Script, ScriptInvocation};

use super::Redis;
use super::link::{Session, explain};
use crate::model::{Unavailable, random_u64};

/// One script holds up Redis for a millisecond or two.
pub const KEYS_PER_SCRIPT: usize = 64;

/// Who a change is logged as.
#[derive(Clone, Copy, PartialEq)]
pub enum Author {
    /// The caller applies it to this node's memory.
    ThisNode,
    /// The follower does, as for another node's change.
    Anonymous,
}

/// What a script replies.
pub trait Reply: FromRedisValue {
    /// Each shard's newest serial.
    fn heads(&self) -> impl Iterator<Item = u64>;
}

impl<T: FromRedisValue> Reply for (u64, T) {
    fn heads(&self) -> impl Iterator<Item = u64> {
        std::iter::once(self.0)
    }
}

impl<T: FromRedisValue> Reply for (Vec<u64>, T) {
    fn heads(&self) -> impl Iterator<Item = u64> {
        self.0.iter().copied()
    }
}

impl Redis {
    /// Returns the shard's newest serial, and the script's answer.
    pub(super) async fn run<T: FromRedisValue>(
        &self,
        shard: usize,
        script: &Script,
        author: Author,
        arguments: impl FnOnce(&mut ScriptInvocation, &Session),
    ) -> Result<(u64, T), Unavailable> {
        self.run_in(&[shard], script, author, arguments).await
    }

    /// Any failure opens the link's circuit breaker.
    pub(super) async fn run_in<R: Reply>(
        &self,
        shards: &[usize],
        script: &Script,
        author: Author,
        arguments: impl FnOnce(&mut ScriptInvocation, &Session),
    ) -> Result<R, Unavailable> {
        let link = self.link(shards[0]);
        let _turn = link.in_flight.acquire().await;
        let session = link.session(self.spec.timeout).await?;
        let running =
            self.run_on(&session, shards, script, author, |call| arguments(call, &session));
        running.await.map_err(|failure| {
            // The script may yet run. Under a new id, this node hears of that like any other.
            self.writer.store(random_u64(), Relaxed);
            link.trip(Some(&session), &failure);
            explain(&failure)
        })
    }

    /// The session need not be open to requests yet.
    pub(super) async fn run_on<R: Reply>(
        &self,
        session: &Session,
        shards: &[usize],
        script: &Script,
        author: Author,
        arguments: impl FnOnce(&mut ScriptInvocation),
    ) -> RedisResult<R> {
        let (shards, mut call) =
            (shards.iter().map(|&index| &self.shards[index]), script.prepare_invoke());
        for shard in shards.clone() {
            call.key(&shard.state).arg(shard.known());
        }
        arguments(call.arg(if author == Author::ThisNode { self.writer() } else { 0 }));
        let reply: R = session.in_time(call.invoke_async(&mut session.connection())).await?;
        shards.zip(reply.heads()).for_each(|(shard, head)| shard.note_head(head));
        Ok(reply)
    }
}
