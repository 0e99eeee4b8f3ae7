//! One save or restore at a time, on any node.

use parking_lot::Mutex;
use tokio::time::sleep;

use crate::engine::tiers::Tiers;
use crate::model::{BoxError, Error, Timestamp};
use crate::redis::Job;

/// The right to save or restore a cache, and the time when either was last done.
#[derive(Default)]
pub struct SnapshotLock {
    busy: tokio::sync::Mutex<()>,
    /// Where there is no Redis to say.
    warm_since: Mutex<Option<Timestamp>>,
}

impl SnapshotLock {
    /// None until the cache has been restored, and again once Redis has come back empty.
    pub async fn warm_since(&self, tiers: &Tiers) -> Result<Option<Timestamp>, Error> {
        let (Some(table), Ok(_busy)) = (&tiers.table, self.busy.try_lock()) else {
            let is_busy_with_redis = tiers.table.is_some();
            return Ok(if is_busy_with_redis {
                Some(tiers.rules.now())
            } else {
                *self.warm_since.lock()
            });
        };
        Ok(time_in(tiers, &table.jobs.unlock(Job::Snapshots, None).await?.note))
    }

    /// Does the work unless another node is at it. It is given what [`warm_since`](Self::warm_since)
    /// says, and if it returns something, the cache is warm as of now.
    pub async fn in_turn<T, F>(
        &self,
        tiers: &Tiers,
        work: impl FnOnce(Option<Timestamp>) -> F,
    ) -> Result<Option<T>, BoxError>
    where
        F: Future<Output = Result<Option<T>, BoxError>>,
    {
        let _busy = self.busy.lock().await;
        let Some(table) = &tiers.table else {
            let since = *self.warm_since.lock();
            return Ok(work(since)
                .await?
                .inspect(|_| *self.warm_since.lock() = Some(tiers.rules.now())));
        };
        let turn = table.jobs.lock(Job::Snapshots, None).await?;
        if !turn.is_ours {
            return Ok(None);
        }
        let keep_turn = async {
            while table
                .jobs
                .lock(Job::Snapshots, Some(&turn.note))
                .await
                .is_ok_and(|turn| turn.is_ours)
            {
                sleep(table.redis.spec.renewal_interval()).await;
            }
        };
        let outcome = tokio::select! {
            outcome = work(time_in(tiers, &turn.note)) => outcome,
            () = keep_turn => Err("Redis was lost or out of reach meanwhile".into()),
        };
        let note = if matches!(outcome, Ok(Some(_))) {
            tiers.rules.context.clock.shared_now().0.to_string()
        } else {
            turn.note.clone()
        };
        table.jobs.unlock(Job::Snapshots, Some(&note)).await?;
        outcome
    }
}

fn time_in(tiers: &Tiers, note: &str) -> Option<Timestamp> {
    Some(tiers.rules.skew().inward(Timestamp(note.parse().ok()?)))
}
