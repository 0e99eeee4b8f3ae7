//! The change log, for readers outside the service.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::HashSet;
use tokio::time::timeout;

use crate::engine::catalog::Catalog;
use crate::engine::commit::{Committer, Notice};
use crate::model::{Position, Selection};
use crate::redis::{Happening, Logged, Redis, tag_reaches};

const NOTICES_PER_READ: usize = 256;
const HEARTBEAT: Duration = Duration::from_millis(200);

/// One reader's place in the change log.
pub struct Feed {
    pub committer: Arc<Committer>,
    pub redis: Option<Arc<Redis>>,
    pub catalog: Arc<ArcSwap<Catalog>>,
    pub position: Position,
}

impl Feed {
    /// The next notices, each with the position after it. None at all is a heartbeat: it says that
    /// the reader is up to date, and is not given while this node cannot know that.
    pub async fn next(&mut self) -> Vec<(Position, Notice)> {
        let committer = self.committer.clone();
        let notices = match self.redis.clone() {
            Some(redis) => self.next_in_redis(&redis).await,
            None => {
                _ = timeout(HEARTBEAT, committer.journal.wait_past(&self.position)).await;
                committer.journal.after(&self.position, NOTICES_PER_READ)
            }
        };
        let Some(notices) = notices else {
            self.position = committer.position();
            return vec![(self.position.clone(), Notice::Reset)];
        };
        if let Some((last, _)) = notices.last() {
            self.position.advance_to(last);
            // A reader may well read again at once, and must not find what this node has yet to drop.
            committer.settle().await;
        }
        notices
    }

    /// None at a gap.
    async fn next_in_redis(&mut self, redis: &Redis) -> Option<Vec<(Position, Notice)>> {
        let mut progress = redis.log.watch();
        if self.position.includes(&redis.log.followed()) {
            _ = timeout(HEARTBEAT, progress.changed()).await;
        }
        loop {
            let (followed, mut notices, mut is_readable) = (redis.log.followed(), Vec::new(), true);
            for (shard, serial) in followed.serials() {
                if self.position.serial(shard) < serial {
                    let history = redis
                        .log
                        .history(shard, self.position.serial(shard), serial, NOTICES_PER_READ)
                        .await;
                    match history {
                        Ok(records) => self.read(shard, records, &mut notices)?,
                        Err(_) => is_readable = false,
                    }
                }
            }
            drop_repeats(&mut notices);
            if !notices.is_empty() || (self.position.includes(&followed) && redis.log.is_current())
            {
                return Some(notices);
            }
            if !is_readable || self.position.includes(&followed) {
                _ = progress.changed().await;
            }
        }
    }

    fn read(
        &mut self,
        shard: usize,
        records: Vec<Logged>,
        notices: &mut Vec<(Position, Notice)>,
    ) -> Option<()> {
        records.first()?;
        for record in records {
            if record.previous != self.position.serial(shard)
                || matches!(record.happening, Happening::Lost)
            {
                return None;
            }
            self.position.advance(shard, record.serial);
            notices.extend(self.notice_of(record).map(|notice| (self.position.clone(), notice)));
        }
        Some(())
    }

    /// Leaves out loads, and what concerns other services.
    fn notice_of(&self, Logged { subject, happening, .. }: Logged) -> Option<Notice> {
        let Happening::Changed { selection, change, .. } = happening else { return None };
        let catalog = self.catalog.load();
        match selection {
            Selection::Region(region) if region.is_tag() => {
                let is_reached =
                    catalog.tables().iter().any(|table| tag_reaches(&subject, &table.name));
                is_reached.then(|| Notice::Tag { region, strength: change.strength() })
            }
            selection => Some(Notice::Changed {
                cache: catalog.of_table(&subject)?.spec.clone(),
                selection,
                change,
            }),
        }
    }
}

/// A whole cache or a tag is invalidated in every shard. Of the records read together, the last will do.
fn drop_repeats(notices: &mut Vec<(Position, Notice)>) {
    let mut seen = HashSet::default();
    notices.reverse();
    notices.retain(|(_, notice)| match notice {
        Notice::Tag { region, strength } => seen.insert((None, region.clone(), *strength)),
        Notice::Changed { cache, selection: Selection::Region(region), change } => {
            seen.insert((Some(cache.name.clone()), region.clone(), change.strength()))
        }
        _ => true,
    });
    notices.reverse();
}
