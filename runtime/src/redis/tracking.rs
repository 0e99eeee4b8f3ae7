//! Noticing other programs' edits to exact values, by Redis's client tracking.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use foldhash::HashSet;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{ConnectionInfo, PushInfo, PushKind, RedisResult, Value, cmd};

use super::link::Link;
use super::log::text;
use super::topology::within;
use super::{Listener, Offer, Redis, Table};
use crate::model::{Key, Plan};

/// Tracking also reports this node's own writes, as scripts make them. Each is expected once.
#[derive(Default)]
pub struct OwnWrites {
    expected: Mutex<HashSet<String>>,
    is_refused: AtomicBool,
    /// Whether edits may have gone unreported since this was last asked.
    has_lapsed: AtomicBool,
}

/// Unless it is confirmed, the write is no longer expected.
pub struct OwnWrite<'a>(Option<(&'a OwnWrites, String)>);

impl OwnWrite<'_> {
    pub fn confirm(mut self) {
        self.0 = None;
    }
}

impl Drop for OwnWrite<'_> {
    fn drop(&mut self) {
        if let Some((writes, name)) = &self.0 {
            writes.expected.lock().remove(name);
        }
    }
}

impl Table {
    pub(super) fn expect_own_write(&self, key: &Key, offer: Option<Offer>) -> OwnWrite<'_> {
        let sets_a_key = offer.is_some_and(|offer| offer.entry.value.is_some());
        if sets_a_key { self.expect_own_edit(key) } else { OwnWrite(None) }
    }

    pub(super) fn expect_own_edit(&self, key: &Key) -> OwnWrite<'_> {
        let writes = &self.redis.own_writes;
        OwnWrite((self.spec.plan == Plan::Exact && !writes.is_refused.load(Relaxed)).then(|| {
            let values = &self.redis.shards[self.shard_of(key)].values;
            let name = [values, &*self.name, key.as_str()].join(":");
            writes.expected.lock().insert(name.clone());
            (writes, name)
        }))
    }
}

impl Redis {
    /// Whether exact values need the periodic check too, this time.
    pub fn take_tracking_lapse(&self) -> bool {
        self.own_writes.has_lapsed.swap(false, Relaxed) || self.own_writes.is_refused.load(Relaxed)
    }

    /// Tracking ends with its connection, so it shares the one whose health the heartbeat shows.
    pub(super) async fn connect_with_tracking(
        self: &Arc<Self>,
        server: &ConnectionInfo,
        link: &Link,
        listener: &Arc<dyn Listener>,
    ) -> RedisResult<MultiplexedConnection> {
        let (redis, listener) = (self.clone(), listener.clone());
        let report = move |push| {
            redis.report(&push, &*listener);
            Ok::<_, ()>(())
        };
        let mut connection = self.topology.connect(server, report).await?;
        let mut tracking = cmd("CLIENT");
        tracking.arg("TRACKING").arg("ON").arg("BCAST");
        tracking.arg("PREFIX").arg(self.names.value_prefix(&link.shards));
        let writes = &self.own_writes;
        match within(self.spec.timeout, tracking.exec_async(&mut connection)).await {
            Ok(()) => writes.is_refused.store(false, Relaxed),
            Err(failure) if failure.code().is_none() => return Err(failure),
            Err(_) if writes.is_refused.swap(true, Relaxed) => {}
            Err(refusal) => tracing::warn!(
                "other programs' edits are seen only every `redis.check_interval`: {refusal}"
            ),
        }
        writes.expected.lock().clear();
        writes.has_lapsed.fetch_or(self.shards[link.shards.start].cursor() > 0, Relaxed);
        Ok(connection)
    }

    fn report(&self, push: &PushInfo, listener: &dyn Listener) {
        match (&push.kind, push.data.first()) {
            (PushKind::Invalidate, Some(Value::Nil)) => listener.lost(),
            (PushKind::Invalidate, Some(Value::Array(names))) => {
                for name in names.iter().filter_map(text) {
                    let is_own = self.own_writes.expected.lock().remove(name);
                    if !is_own && let Some((table, key)) = self.names.parse_value(name) {
                        listener.edited(table, &key);
                    }
                }
            }
            _ => {}
        }
    }
}
