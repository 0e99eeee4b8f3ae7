//! What this node knows of one shard.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use redis::{FromRedisValue, RedisResult, Script, ScriptInvocation};

use super::Names;
use super::link::Session;
use crate::model::Timestamp;

pub struct Shard {
    pub index: usize,
    pub state: String,
    pub head: String,
    pub log: String,
    /// The newest serial seen in any reply. A shard that is behind it has been rolled back.
    known: AtomicU64,
    /// Memory reflects the log up to this serial.
    cursor: AtomicU64,
    /// Memory reflects every change that was made before this time.
    followed_at: AtomicU64,
}

impl Shard {
    pub fn new(index: usize, names: &Names) -> Self {
        let [state, head, log] = ["state", "head", "log"].map(|kind| names.in_shard(kind, index));
        Self { index, state, head, log, known: 0.into(), cursor: 0.into(), followed_at: 0.into() }
    }

    /// Begins a call, with the arguments that every script takes.
    pub fn call<'a>(&self, script: &'a Script, writer: Option<u64>) -> ScriptInvocation<'a> {
        let mut call = script.key(&self.state);
        call.arg(self.known.load(Relaxed)).arg(writer.unwrap_or_default());
        call
    }

    /// Returns the shard's newest serial, and the script's answer.
    pub async fn run<T: FromRedisValue>(
        &self,
        session: &Session,
        call: &ScriptInvocation<'_>,
    ) -> RedisResult<(u64, T)> {
        let (head, answer) = session.in_time(call.invoke_async(&mut session.connection())).await?;
        self.known.fetch_max(head, Relaxed);
        Ok((head, answer))
    }

    pub fn known(&self) -> u64 {
        self.known.load(Relaxed)
    }

    pub fn cursor(&self) -> u64 {
        self.cursor.load(Acquire)
    }

    pub fn move_cursor(&self, serial: u64) {
        self.known.fetch_max(serial, Relaxed);
        self.cursor.store(serial, Release);
    }

    pub fn followed_at(&self) -> Timestamp {
        Timestamp(self.followed_at.load(Acquire))
    }

    pub fn note_followed_at(&self, time: Timestamp) {
        self.followed_at.store(time.0, Release);
    }
}
