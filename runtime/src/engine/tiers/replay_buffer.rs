//! This node's own copies of the writes that it has acknowledged, in case Redis loses them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::futures::Notified;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::kept_copy::KeptCopy;
use crate::model::LoadError;
use crate::redis::{CopyVerdict, Epoch, Place, ReplayEntry};

/// A copy's place in the tables, beside its bytes.
const OVERHEAD: usize = 256;

/// The copies of all caches, within one bound in bytes. They outlive a reload, and even the removal of
/// their policy.
pub struct ReplayBuffer {
    max_size: usize,
    copies: Mutex<Copies>,
    /// Signals that Redis may have lost something.
    losses: watch::Sender<()>,
    /// Signals that unflushed copies take half of the room.
    pressure: watch::Sender<()>,
    /// Signals that copies may have gone, or have new epochs.
    compared: Notify,
}

/// The copies by cache and key, and what they weigh.
#[derive(Default)]
struct Copies {
    by_cache: HashMap<String, BTreeMap<Place, Vec<KeptCopy>>>,
    /// The caches that write behind now. Nobody offers the others' copies.
    attended: HashSet<String>,
    size: usize,
    /// Of those that are flushed.
    spare: usize,
}

impl ReplayBuffer {
    pub fn new(max_size: usize) -> Self {
        Self {
            max_size,
            copies: Mutex::default(),
            losses: watch::Sender::new(()),
            pressure: watch::Sender::new(()),
            compared: Notify::new(),
        }
    }

    /// Of all the copies, flushed or not.
    pub fn size(&self) -> usize {
        self.copies.lock().size
    }

    /// Returns once there is room for copies of this size, or nothing is left to wait for.
    pub async fn make_room(
        &self,
        size: usize,
        count: usize,
        patience: Duration,
    ) -> Result<(), LoadError> {
        let size = size + count * OVERHEAD;
        if self.try_make_room(size) {
            return Ok(());
        }
        let waiting = async {
            while let compared = self.compared()
                && !self.try_make_room(size)
            {
                compared.await;
            }
        };
        timeout(patience, waiting.boxed())
            .await
            .map_err(|_| LoadError::Overloaded("max_unflushed_size"))
    }

    fn try_make_room(&self, size: usize) -> bool {
        let mut copies = self.copies.lock();
        if copies.size + size > self.max_size {
            copies.shed((self.max_size / 4 * 3).saturating_sub(size));
        }
        if copies.size - copies.spare + size > self.max_size / 2 {
            self.pressure.send_replace(());
        }
        copies.size + size <= self.max_size || copies.size == 0
    }

    /// The key's earlier copies stay, unless this one replaces them.
    pub fn keep(&self, cache: &str, place: Place, entry: ReplayEntry) {
        let (new, mut copies) = (KeptCopy::new(entry), self.copies.lock());
        if !copies.by_cache.contains_key(cache) {
            copies.by_cache.insert(cache.to_owned(), BTreeMap::new());
        }
        copies.update(cache, place, |kept| {
            if !kept.iter().any(|other| other.replaces(&new)) {
                kept.retain(|other| !new.replaces(other));
                kept.reserve_exact(1);
                kept.push(new);
            }
        });
    }

    /// The unflushed ones or, after a loss, all. It drops any cache's that were flushed before `horizon`.
    pub fn to_offer(
        &self,
        cache: &str,
        has_lost: bool,
        horizon: Option<Instant>,
    ) -> Vec<(Place, ReplayEntry)> {
        let mut copies = self.copies.lock();
        copies.retain(|_, copy| copy.flushed_at().is_none_or(|at| Some(at) > horizon));
        let all = copies.by_cache.get(cache).into_iter().flatten();
        let all = all.flat_map(|(place, kept)| kept.iter().map(move |copy| (place, &copy.entry)));
        let wanted = all.filter(|(_, entry)| has_lost || !entry.was_flushed);
        wanted.map(|(place, entry)| (place.clone(), entry.clone())).collect()
    }

    /// A later write may have replaced the version that was offered.
    pub fn note_verdict(
        &self,
        cache: &str,
        place: Place,
        version: u64,
        verdict: (CopyVerdict, Epoch),
        suspicion: Duration,
    ) {
        self.copies.lock().update(cache, place, |kept| {
            kept.retain_mut(|copy| {
                copy.entry.version != version || copy.note(verdict, Instant::now(), suspicion)
            });
        });
    }

    /// For a copy whose write the origin has had.
    pub fn forget(&self, cache: &str, place: Place, version: u64) {
        self.copies
            .lock()
            .update(cache, place, |kept| kept.retain(|copy| copy.entry.version != version));
    }

    /// Of the copies at this place and those after it, for as long as they are `wanted`.
    pub fn epochs_from(
        &self,
        cache: &str,
        first: &Place,
        wanted: impl Fn(&Place) -> bool,
    ) -> Vec<Epoch> {
        let copies = self.copies.lock();
        let places = copies.by_cache.get(cache).into_iter().flat_map(|all| all.range(first..));
        let kept = places.take_while(|(place, _)| wanted(place)).flat_map(|(_, kept)| kept);
        kept.map(|copy| copy.epoch).collect()
    }

    /// Names the caches that write behind. The others' copies are the first to go.
    pub fn attend_to(&self, caches: HashSet<String>) {
        self.copies.lock().attended = caches;
        self.note_compared();
    }

    /// The size of the copies that are not known to be flushed.
    pub fn unflushed_size(&self) -> usize {
        let copies = self.copies.lock();
        copies.size - copies.spare
    }

    /// Has those that wait for room, or for a write to be put back, look again.
    pub fn note_compared(&self) {
        self.compared.notify_waiters();
    }

    pub fn compared(&self) -> Notified<'_> {
        self.compared.notified()
    }

    pub fn note_loss(&self) {
        self.losses.send_replace(());
    }

    pub fn losses(&self) -> watch::Receiver<()> {
        self.losses.subscribe()
    }

    pub fn pressure(&self) -> watch::Receiver<()> {
        self.pressure.subscribe()
    }
}

impl Copies {
    /// Changes one key's copies, and keeps count of what they weigh.
    fn update(&mut self, cache: &str, place: Place, change: impl FnOnce(&mut Vec<KeptCopy>)) {
        let Some(by_place) = self.by_cache.get_mut(cache) else { return };
        let key_size = place.key.as_str().len();
        let mut slot = match by_place.entry(place) {
            Entry::Occupied(slot) => slot,
            Entry::Vacant(slot) => slot.insert_entry(Vec::new()),
        };
        let before = weigh(key_size, slot.get());
        change(slot.get_mut());
        let after = weigh(key_size, slot.get());
        (self.size, self.spare) = (self.size + after.0 - before.0, self.spare + after.1 - before.1);
        if slot.get().is_empty() {
            slot.remove();
        }
    }

    fn retain(&mut self, mut keeps: impl FnMut(&str, &KeptCopy) -> bool) {
        (self.size, self.spare) = (0, 0);
        self.by_cache.retain(|cache, by_place| {
            by_place.retain(|place, kept| {
                kept.retain(|copy| keeps(cache, copy));
                let (size, spare) = weigh(place.key.as_str().len(), kept);
                (self.size, self.spare) = (self.size + size, self.spare + spare);
                !kept.is_empty()
            });
            !by_place.is_empty()
        });
    }

    /// Drops what can be spared, flushed copies from the oldest on, until `target` bytes are left.
    fn shed(&mut self, target: usize) {
        if self.by_cache.keys().any(|cache| !self.attended.contains(cache)) {
            let attended = self.attended.clone();
            self.retain(|cache, _| attended.contains(cache));
        }
        if self.spare == 0 {
            return;
        }
        let all = self.by_cache.values().flat_map(|by_place| by_place.values().flatten());
        let mut flushed = Vec::from_iter(
            all.filter_map(|copy| Some((copy.flushed_at()?, copy.entry.size() + OVERHEAD))),
        );
        flushed.sort_unstable();
        let (mut left, mut horizon) = (self.size, None);
        for (at, size) in flushed {
            if left > target {
                (left, horizon) = (left - size, Some(at));
            }
        }
        self.retain(|_, copy| copy.flushed_at().is_none_or(|at| Some(at) > horizon));
    }
}

/// The size of one key's copies, and of the flushed ones among them.
fn weigh(key_size: usize, kept: &[KeptCopy]) -> (usize, usize) {
    kept.iter().fold((0, 0), |(size, spare), copy| {
        let own = key_size + copy.entry.size() + OVERHEAD;
        (size + own, spare + if copy.entry.was_flushed { own } else { 0 })
    })
}
