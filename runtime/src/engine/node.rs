//! The parts that all the caches of one process share.

use std::sync::Arc;

use crate::config::NodeConfig;
use crate::engine::commit::Committer;
use crate::engine::context::Context;
use crate::engine::load::Limiters;
use crate::engine::read::Leases;
use crate::engine::stats::Recorder;
use crate::engine::tiers::ReplayBuffer;
use crate::memory::Memory;
use crate::model::{Clock, StartError};
use crate::redis::Redis;

/// What a cache is built from, besides its own policy and settings. No part holds this.
pub struct Node {
    pub context: Arc<Context>,
    pub memory: Arc<Memory>,
    pub redis: Option<Arc<Redis>>,
    pub committer: Arc<Committer>,
    pub replay: Arc<ReplayBuffer>,
    pub leases: Arc<Leases>,
    pub recorder: Arc<Recorder>,
    pub load_groups: Limiters<String>,
}

impl Node {
    pub fn new(config: NodeConfig, clock: Clock) -> Result<Self, StartError> {
        let redis =
            config.redis.clone().map(|spec| Redis::new(spec, &config.service, clock.clone()));
        let redis = redis.transpose().map_err(StartError::new)?;
        let memory = Arc::new(Memory::new(config.max_memory, config.limits.max_value_size));
        let recorder = Arc::new(Recorder::new(clock.clone()));
        let replay =
            ReplayBuffer::new(config.limits.max_unflushed_size.unwrap_or(config.max_memory / 4));
        let context = Context::new(config, clock);
        Ok(Self {
            committer: Arc::new(Committer::new(context.clone(), redis.clone(), recorder.clone())),
            replay: Arc::new(replay),
            leases: Arc::default(),
            load_groups: Limiters::default(),
            context,
            memory,
            redis,
            recorder,
        })
    }
}
