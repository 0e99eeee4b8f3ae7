//! A namespace's shards, the links to them, and running a script in some of them.
//! `lua/shard.lua` describes what all scripts take.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use redis::{Cmd, FromRedisValue, RedisResult, cmd};

use super::names::{Names, shard_tag};
use super::net::{Link, Patience, Server, Session, Topology, explain, is_redirect};
use super::scripts::Script;
use super::shard::Shard;
use crate::model::{Clock, RedisSpec, Unavailable, random_u64};
use crate::telemetry::{Span, traced};

/// Of the dearer kinds of work, one script takes this many keys. It holds up Redis for a millisecond or two.
pub const KEYS_PER_SCRIPT: usize = 64;
/// A cluster whose servers disagree could pass a request around for ever.
const MAX_REDIRECTS: usize = 16;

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

/// What every other part of the tier sends its requests through.
pub struct Shards {
    pub spec: RedisSpec,
    pub clock: Clock,
    pub names: Names,
    pub topology: Topology,
    pub all: Vec<Shard>,
    /// One for all shards or, in a cluster, one for each.
    pub links: Vec<Link>,
    /// Unlike `writer`, this never changes.
    pub node_id: u64,
    /// Marks this node's changes in the log, which it has already applied to its own memory.
    writer: AtomicU64,
}

impl Shards {
    pub fn new(spec: RedisSpec, service: &str, clock: Clock) -> Result<Self, String> {
        let (topology, names, count) =
            (Topology::new(&spec)?, Names::new(&spec.namespace, service), spec.shards);
        let per_link = if topology.is_cluster() { 1 } else { count };
        let link = |index| Link::new(index, index * per_link..(index + 1) * per_link, spec.timeout);
        Ok(Self {
            all: (0..count)
                .map(|index| Shard::new(index, shard_tag(index, count), &names))
                .collect(),
            links: (0..count / per_link).map(link).collect(),
            node_id: random_u64(),
            writer: random_u64().into(),
            spec,
            clock,
            names,
            topology,
        })
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// Stored data depends on this choice.
    pub fn of_text(&self, text: &str) -> usize {
        (xxhash_rust::xxh3::xxh3_64(text.as_bytes()) % self.count() as u64) as usize
    }

    pub fn link(&self, shard: usize) -> &Link {
        &self.links[shard * self.links.len() / self.count()]
    }

    pub fn of_link(&self, link: &Link) -> &[Shard] {
        &self.all[link.shards.clone()]
    }

    pub fn writer(&self) -> u64 {
        self.writer.load(Relaxed)
    }

    /// A link's session with this server, or else a new one.
    pub async fn session_with(&self, server: Server) -> RedisResult<Arc<Session>> {
        match self
            .links
            .iter()
            .filter_map(Link::open_session)
            .find(|session| session.server == server)
        {
            Some(session) => Ok(session),
            None => {
                let connection = self.topology.connect(&server, |_| Ok::<_, ()>(())).await?;
                Session::new(server, connection, Arc::default()).await.map(Arc::new)
            }
        }
    }

    /// Makes a request, and again wherever a cluster redirects it to. Any other failure opens the link's circuit breaker.
    pub async fn request<T, F: Future<Output = RedisResult<T>>>(
        &self,
        link: &Link,
        patience: Patience,
        send: impl Fn(Arc<Session>) -> F,
    ) -> Result<T, Unavailable> {
        let mut redirects = 0;
        loop {
            let session = link.session(patience).await?;
            let _in_use = session.in_use.read().await;
            if let Some(failure) = session.failure.get() {
                link.trip(Some(&session), failure);
                continue;
            }
            let failure = match traced(|| Span::Redis, send(session.clone())).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            link.trip(Some(&session), &failure);
            redirects += 1;
            if !is_redirect(&failure) || redirects > MAX_REDIRECTS {
                // A script may yet run. Under a new id, this node hears of that like any other.
                self.writer.store(random_u64(), Relaxed);
                return Err(explain(&failure));
            }
        }
    }

    /// Returns the script's answer.
    pub async fn run<T: FromRedisValue>(
        &self,
        shard: usize,
        script: &Script,
        author: Author,
        arguments: impl Fn(&mut Cmd),
    ) -> Result<T, Unavailable> {
        let (_, answer): (u64, T) =
            self.run_in(&[shard], script, author, |call, _| arguments(call)).await?;
        Ok(answer)
    }

    /// In some shards of one link.
    pub async fn run_in<R: Reply>(
        &self,
        shards: &[usize],
        script: &Script,
        author: Author,
        arguments: impl Fn(&mut Cmd, &Session),
    ) -> Result<R, Unavailable> {
        let arguments = &arguments;
        self.request(self.link(shards[0]), script.patience, |session| async move {
            self.run_on(&session, shards, script, author, |call| arguments(call, &session)).await
        })
        .await
    }

    /// The session need not be open to requests yet.
    pub async fn run_on<R: Reply>(
        &self,
        session: &Session,
        shards: &[usize],
        script: &Script,
        author: Author,
        arguments: impl FnOnce(&mut Cmd),
    ) -> RedisResult<R> {
        let mut call = cmd("EVALSHA");
        arguments(self.address(call.arg(script.lua.get_hash()), shards, author));
        let reply: R = session.connection.evaluate(&script.lua, &call).await?;
        self.note_heads(shards, &reply);
        Ok(reply)
    }

    /// Adds the keys and the first arguments that every script takes.
    pub fn address<'a>(&self, call: &'a mut Cmd, shards: &[usize], author: Author) -> &'a mut Cmd {
        call.arg(shards.len() + 1);
        shards.iter().for_each(|&shard| _ = call.arg(&self.all[shard].state));
        call.arg(&self.all[shards[0]].nothing);
        shards.iter().for_each(|&shard| _ = call.arg(self.all[shard].known()));
        call.arg(if author == Author::ThisNode { self.writer() } else { 0 })
    }

    pub fn note_heads(&self, shards: &[usize], reply: &impl Reply) {
        shards.iter().zip(reply.heads()).for_each(|(&shard, head)| self.all[shard].note_head(head));
    }
}
