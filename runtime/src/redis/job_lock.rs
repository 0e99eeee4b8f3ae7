//! Jobs that one node does for all, and how far each has got. These marks live in the first shard.

use super::call::Author;
use super::{Table, scripts};
use crate::model::Unavailable;

/// Work that one node does for all.
#[derive(Clone, Copy)]
pub enum Job {
    Feed,
    Snapshots,
}

/// Who has a job's expiring lock, and how far the job has got.
pub struct JobLock {
    pub is_ours: bool,
    /// Empty until one is saved, and again once Redis has lost it.
    pub note: String,
}

impl Table {
    /// Takes or keeps this node's turn, and saves a note.
    pub async fn lock_job(&self, job: Job, note: Option<&str>) -> Result<JobLock, Unavailable> {
        self.lock_for(self.claim_lifetime_ms(), job, note).await
    }

    /// Like [`lock_job`](Self::lock_job), but leaves the turn free for any node.
    pub async fn unlock_job(&self, job: Job, note: Option<&str>) -> Result<JobLock, Unavailable> {
        self.lock_for(0, job, note).await
    }

    async fn lock_for(
        &self,
        lifetime_ms: u64,
        job: Job,
        note: Option<&str>,
    ) -> Result<JobLock, Unavailable> {
        let job = match job {
            Job::Feed => "feed",
            Job::Snapshots => "snapshots",
        };
        let taking = self.redis.run(0, &scripts::LOCK_JOB, Author::ThisNode, |call, _| {
            call.arg(format!("{job}:{}", self.name))
                .arg(self.redis.node_id)
                .arg(lifetime_ms)
                .arg(note);
        });
        taking.await.map(|(_, (is_ours, note))| JobLock { is_ours, note })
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
