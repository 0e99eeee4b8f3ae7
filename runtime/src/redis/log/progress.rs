//! How far this node has followed the log, and so what its memory can be trusted for.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::try_join_all;
use redis::cmd;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::{Logged, ask_for_heads, parse_log};
use crate::model::{OnOutage, Position, Timestamp, Trust, Unavailable};
use crate::redis::net::{Link, Patience, parse_serial};
use crate::redis::shard::Shard;
use crate::redis::shards::Shards;

/// This node's place in the log.
pub struct Progress {
    shards: Arc<Shards>,
    /// Signals that the log has been followed further.
    signal: watch::Sender<()>,
    pub(in crate::redis) registrations: Registrations,
}

/// While one is pending, the log may lack changes that outdate this node's tables.
#[derive(Default)]
pub struct Registrations {
    requested: AtomicU64,
    /// The last request that came before an attempt which has ended.
    attempted: AtomicU64,
    wake: Notify,
}

impl Registrations {
    pub fn request(&self) {
        self.requested.fetch_add(1, SeqCst);
        self.wake.notify_one();
    }

    pub fn is_pending(&self) -> bool {
        self.attempted.load(SeqCst) < self.requested.load(SeqCst)
    }

    /// Waits for a request, or for so long, and then makes an attempt.
    pub async fn serve(&self, longest: Duration, attempt: impl Future<Output = ()>) {
        _ = timeout(longest, self.wake.notified()).await;
        let request = self.requested.load(SeqCst);
        attempt.await;
        self.attempted.store(request, SeqCst);
    }
}

impl Progress {
    pub(in crate::redis) fn new(shards: Arc<Shards>) -> Self {
        Self { shards, signal: watch::Sender::new(()), registrations: Registrations::default() }
    }

    /// Whether an entry in memory can have missed no change for longer than `max_lag`.
    #[inline]
    pub fn vouches_for(&self, trust: Trust, now: Timestamp) -> bool {
        let Shards { all, spec, .. } = &*self.shards;
        let confirmed = trust.as_of.max(all[usize::from(trust.shard)].followed_at());
        now < confirmed + spec.max_lag || spec.on_outage == OnOutage::ServeStale
    }

    /// Whether every shard has been followed to its end within `max_lag`.
    pub fn is_current(&self) -> bool {
        self.lag().is_some_and(|lag| lag < self.shards.spec.max_lag)
    }

    /// For how long this node may have been missing changes. None until it has followed every shard.
    pub fn lag(&self) -> Option<Duration> {
        let oldest =
            self.shards.all.iter().map(Shard::followed_at).min().filter(|time| time.0 > 0)?;
        Some(self.shards.clock.now().since(oldest))
    }

    pub fn followed(&self) -> Position {
        self.shards.all.iter().map(Shard::cursor).collect()
    }

    /// Wakes each time that the log has been followed further.
    pub fn watch(&self) -> watch::Receiver<()> {
        self.signal.subscribe()
    }

    pub(in crate::redis) fn announce(&self) {
        self.signal.send_replace(());
    }

    /// Returns once this node's memory reflects every change up to `position`.
    pub async fn catch_up(&self, position: &Position) -> Result<(), Unavailable> {
        self.follow_until(|| self.followed().includes(position) && !self.registrations.is_pending())
            .await
    }

    pub(in crate::redis) async fn follow_until(
        &self,
        has_caught_up: impl Fn() -> bool,
    ) -> Result<(), Unavailable> {
        let (spec, mut progress) = (&self.shards.spec, self.watch());
        let is_in_time =
            timeout(spec.max_lag, progress.wait_for(|()| has_caught_up())).await.is_ok();
        // After `max_lag`, an entry that has missed the change is no longer vouched for.
        if is_in_time || spec.on_outage == OnOutage::Bypass {
            return Ok(());
        }
        Err(Unavailable::new("this node has not yet seen the change that `Larder-Token` names"))
    }

    /// Likewise, for every change that any node has made by now.
    pub async fn catch_up_to_now(&self) -> Result<(), Unavailable> {
        let heads = try_join_all(self.shards.links.iter().map(|link| self.heads(link))).await?;
        self.catch_up(&heads.into_iter().flatten().collect()).await
    }

    /// Returns once this node has followed the log past every reply that it has had. Unlike
    /// [`catch_up`](Self::catch_up), it fails rather than count on `max_lag`.
    pub async fn catch_up_fully(&self) -> Result<(), Unavailable> {
        let (known, mut progress) =
            (self.shards.all.iter().map(Shard::known).collect(), self.watch());
        let caught_up = progress.wait_for(|()| self.followed().includes(&known));
        let caught_up = timeout(self.shards.spec.timeout, caught_up).await;
        caught_up.map(drop).map_err(|_| Unavailable::new("its log cannot be followed"))
    }

    /// The newest serial of each of a link's shards, or zero where that is lost.
    pub(super) async fn heads(&self, link: &Link) -> Result<Vec<u64>, Unavailable> {
        let request = &ask_for_heads(self.shards.of_link(link));
        let asking = self.shards.request(link, Patience::Brief, |session| async move {
            session.connection.ask::<Vec<redis::Value>>(request).await
        });
        Ok(asking.await?.iter().map(|head| parse_serial(head).unwrap_or_default()).collect())
    }

    /// Some of a shard's records after one serial, and up to another.
    pub async fn history(
        &self,
        shard: usize,
        after: u64,
        through: u64,
        count: usize,
    ) -> Result<Vec<Logged>, Unavailable> {
        let mut range = cmd("XRANGE");
        let range = &*range
            .arg(&self.shards.all[shard].log)
            .arg(format!("({after}-0"))
            .arg(through)
            .arg("COUNT")
            .arg(count);
        let asking =
            self.shards.request(self.shards.link(shard), Patience::Brief, |session| async move {
                session.connection.ask(range).await
            });
        Ok(parse_log(&asking.await?, self.shards.writer()))
    }
}
