//! Jobs that one node does for all, and how far each has got. These marks live in the first shard.

use std::sync::Arc;

use super::layout::Layout;
use crate::model::Unavailable;
use crate::redis::scripts;
use crate::redis::shards::Author;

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
    /// What the node that has it has last told the others.
    pub report: String,
}

/// One table's jobs.
pub struct Jobs {
    layout: Arc<Layout>,
}

impl Jobs {
    pub(super) fn new(layout: Arc<Layout>) -> Self {
        Self { layout }
    }

    /// Takes or keeps this node's turn, and saves a note.
    pub async fn lock(&self, job: Job, note: Option<&str>) -> Result<JobLock, Unavailable> {
        self.lock_and_report(job, note, "").await
    }

    /// An empty report leaves the last one.
    pub async fn lock_and_report(
        &self,
        job: Job,
        note: Option<&str>,
        report: &str,
    ) -> Result<JobLock, Unavailable> {
        self.lock_for(self.layout.shards.spec.claim_lifetime.as_millis() as u64, job, note, report)
            .await
    }

    /// Like [`lock`](Self::lock), but leaves the turn free for any node.
    pub async fn unlock(&self, job: Job, note: Option<&str>) -> Result<JobLock, Unavailable> {
        self.lock_for(0, job, note, "").await
    }

    async fn lock_for(
        &self,
        lifetime_ms: u64,
        job: Job,
        note: Option<&str>,
        report: &str,
    ) -> Result<JobLock, Unavailable> {
        let job = match job {
            Job::Feed => "feed",
            Job::Snapshots => "snapshots",
        };
        let taking = self.layout.shards.run(0, &scripts::LOCK_JOB, Author::ThisNode, |call| {
            call.arg(format!("{job}:{}", self.layout.name))
                .arg(self.layout.shards.node_id)
                .arg(lifetime_ms)
                .arg(report)
                .arg(note);
        });
        taking.await.map(|(is_ours, note, report)| JobLock { is_ours, note, report })
    }

    /// Raises the last serial that an application has posted, and returns it.
    pub async fn raise_serial(&self, serial: Option<u64>) -> Result<Option<u64>, Unavailable> {
        let raising = self.layout.shards.run::<Option<String>>(
            0,
            &scripts::RAISE_SERIAL,
            Author::ThisNode,
            |call| {
                // Of one length, so that the script can compare them as text.
                call.arg(&*self.layout.name).arg(serial.map(|serial| format!("{serial:020}")));
            },
        );
        Ok(raising.await?.and_then(|serial| serial.parse().ok()))
    }
}
