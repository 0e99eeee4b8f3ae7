//! The change log of a node that has no Redis.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::watch;

use crate::model::{CacheSpec, Change, Position, Region, Selection, Strength};
use crate::redis::Receipt;

const LENGTH: usize = 16_384;
/// With long keys it keeps fewer notices, so that their text stays within this many bytes.
const MAX_TEXT: usize = 4 << 20;

/// A change, as readers outside the service are told of it.
#[derive(Clone)]
pub enum Notice {
    Changed {
        cache: Arc<CacheSpec>,
        selection: Selection,
        change: Change,
    },
    Tag {
        region: Region,
        strength: Strength,
    },
    /// Changes are missing: nothing that was read before can be vouched for.
    Reset,
}

impl Notice {
    fn text_size(&self) -> usize {
        match self {
            Self::Changed { selection: Selection::Entry(key), .. } => key.heap_size(),
            Self::Changed { selection: Selection::Region(region), .. }
            | Self::Tag { region, .. } => region.as_str().len(),
            Self::Reset => 0,
        }
    }
}

/// The latest notices, each under a serial.
pub struct Journal(watch::Sender<Recent>);

/// What the journal still has.
struct Recent {
    /// The serial of the last notice. Each is one more than the one before.
    head: u64,
    notices: VecDeque<Notice>,
    text_size: usize,
}

impl Journal {
    /// Serials begin at the time, so that one from an earlier process is seen to leave a gap.
    pub fn new() -> Self {
        let head = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        Self(watch::Sender::new(Recent { head, notices: VecDeque::new(), text_size: 0 }))
    }

    pub fn log(&self, notice: Notice) -> Receipt {
        Self::receipt(self.append(notice))
    }

    /// Returns the notice's serial.
    pub fn append(&self, notice: Notice) -> u64 {
        let mut serial = 0;
        self.0.send_if_modified(|recent| {
            recent.text_size += notice.text_size();
            while (recent.notices.len() == LENGTH || recent.text_size > MAX_TEXT)
                && let Some(oldest) = recent.notices.pop_front()
            {
                recent.text_size -= oldest.text_size();
            }
            recent.notices.push_back(notice);
            recent.head += 1;
            serial = recent.head;
            // Mostly nobody waits, and waking costs several locks even then.
            !self.0.is_closed()
        });
        serial
    }

    pub fn receipt(serial: u64) -> Receipt {
        Receipt { position: Position::at(0, serial), ..Receipt::default() }
    }

    pub fn head(&self) -> Position {
        Position::at(0, self.0.borrow().head)
    }

    pub async fn wait_past(&self, position: &Position) {
        _ = self.0.subscribe().wait_for(|recent| recent.head != position.serial(0)).await;
    }

    /// Some of the notices after `position`, or none if they are not all here.
    pub fn after(&self, position: &Position, count: usize) -> Option<Vec<(Position, Notice)>> {
        let recent = self.0.borrow();
        let missed = usize::try_from(recent.head.checked_sub(position.serial(0))?).ok()?;
        let notices =
            recent.notices.range(recent.notices.len().checked_sub(missed)?..).take(count).cloned();
        Some(
            (position.serial(0) + 1..).map(|serial| Position::at(0, serial)).zip(notices).collect(),
        )
    }
}
