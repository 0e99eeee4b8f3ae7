//! What all the caches of one process share.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::task::{JoinError, JoinHandle};
use tokio_util::sync::CancellationToken;

use crate::config::NodeConfig;
use crate::engine::catalog::Catalog;
use crate::engine::commit::{Journal, UnderWay};
use crate::engine::read::Leases;
use crate::engine::stats::Recorder;
use crate::engine::transaction::OpenTransactions;
use crate::engine::workers::ReplayBuffer;
use crate::memory::Memory;
use crate::model::{Clock, Error, LoadError, Position, StartError};
use crate::origin::TraceContext;
use crate::redis::Redis;

/// Parsing or judging more than this would hold up the other requests on an I/O thread.
const LARGE_INPUT: usize = 64 << 10;

pub struct Node {
    pub config: NodeConfig,
    pub clock: Clock,
    pub memory: Memory,
    pub redis: Option<Arc<Redis>>,
    pub catalog: ArcSwap<Catalog>,
    pub commits: UnderWay,
    pub transactions: OpenTransactions,
    pub replay: ReplayBuffer,
    pub journal: Journal,
    pub leases: Leases,
    pub recorder: Recorder,
    runtime: Handle,
    stopped: CancellationToken,
}

impl Node {
    pub fn new(config: NodeConfig, clock: Clock) -> Result<Self, StartError> {
        let memory = Memory::new(config.max_memory, config.limits.max_value_size);
        let redis =
            config.redis.clone().map(|spec| Redis::new(spec, &config.service, clock.clone()));
        Ok(Self {
            redis: redis.transpose().map_err(StartError::new)?,
            catalog: ArcSwap::default(),
            commits: UnderWay::default(),
            transactions: OpenTransactions::default(),
            replay: ReplayBuffer::default(),
            journal: Journal::new(),
            recorder: Recorder::new(clock.clone()),
            config,
            clock,
            memory,
            leases: Leases::default(),
            runtime: Handle::current(),
            stopped: CancellationToken::new(),
        })
    }

    /// Runs a task until it ends or the engine stops. It belongs to the caller's trace.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        self.runtime.spawn(
            self.stopped
                .clone()
                .run_until_cancelled_owned(TraceContext::scope(TraceContext::current(), task)),
        )
    }

    /// Runs a task to its end, even if the caller stops waiting for it.
    pub async fn finish<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, Error> {
        self.spawn(task)
            .await
            .ok()
            .flatten()
            .ok_or_else(|| LoadError::failed("the service stopped it").into())
    }

    /// For the reloading thread, which is no part of the runtime. None if the engine has stopped.
    pub fn wait_for<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (done, is_done) = oneshot::channel();
        self.spawn(async { _ = done.send(task.await) });
        is_done.blocking_recv().ok()
    }

    /// How far this node reflects the change log.
    pub fn position(&self) -> Position {
        self.redis.as_ref().map_or_else(|| self.journal.head(), |redis| redis.followed())
    }
}

/// Ends the node's tasks when it is dropped.
pub struct Running(pub Arc<Node>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stopped.cancel();
        // These point back at the node, and would keep it alive.
        self.0.leases.clear();
        self.0.catalog.store(Arc::default());
    }
}

/// Does work on `size` bytes: here if they are few, else off the I/O threads.
pub async fn work_on<T: Send + 'static>(
    size: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if size <= LARGE_INPUT { work() } else { blocking(work).await }
}

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(Err(_)) => std::future::pending().await,
    }
}
