//! Ends the connections of one port that are slow or idle, and all of them at a stop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::task::AbortOnDropHandle;

use super::activity::{Activity, Glimpse, Phase};

const LONGEST_BETWEEN_ROUNDS: Duration = Duration::from_secs(1);

/// Looks at all of a port's connections in rounds, so that none needs a timer.
pub struct ConnectionReaper {
    request_timeout: Duration,
    idle_timeout: Duration,
    connections: Vec<Connection>,
}

/// A connection, as it was at the last round.
struct Connection {
    task: AbortOnDropHandle<()>,
    activity: Arc<Activity>,
    seen: Glimpse,
    request_since: Instant,
    reply_since: Instant,
}

impl ConnectionReaper {
    pub fn new(request_timeout: Duration, idle_timeout: Duration) -> Self {
        Self { request_timeout, idle_timeout, connections: Vec::new() }
    }

    pub fn round_interval(&self) -> Duration {
        (self.request_timeout.min(self.idle_timeout) / 4).min(LONGEST_BETWEEN_ROUNDS)
    }

    pub fn spawn(
        &mut self,
        activity: Arc<Activity>,
        conversation: impl Future<Output = ()> + Send + 'static,
    ) {
        let (own, now) = (activity.clone(), Instant::now());
        // Boxed, so that its memory is freed when it ends, and not at the next round.
        let conversation = Box::pin(conversation);
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            own.adopt_task().await;
            conversation.await;
        }));
        self.connections.push(Connection {
            task,
            activity,
            seen: Glimpse::default(),
            request_since: now,
            reply_since: now,
        });
    }

    pub fn make_round(&mut self) {
        let now = Instant::now();
        self.connections.retain_mut(|connection| {
            let seen = connection.activity.glimpse();
            let before = std::mem::replace(&mut connection.seen, seen);
            if seen.request != before.request {
                connection.request_since = now;
            }
            if seen.reply != before.reply {
                connection.reply_since = now;
            }
            let (request, reply) = (now - connection.request_since, now - connection.reply_since);
            let is_overdue = if seen.is_blocked() {
                reply > self.request_timeout
            } else if seen.is_in(Phase::Receiving) {
                request.min(reply) > self.request_timeout
            } else {
                seen.is_in(Phase::Idle) && request.min(reply) > self.idle_timeout
            };
            !is_overdue && !connection.task.is_finished()
        });
    }

    pub async fn end_all(self) {
        self.connections.iter().for_each(|connection| connection.activity.ask_to_end());
        for connection in self.connections {
            _ = connection.task.await;
        }
    }
}
