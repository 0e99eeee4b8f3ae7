//! Leading the loads of many keys at once, for a caller that loads them itself.

use std::time::Duration;

use futures_util::future::{join, join_all};
use tokio::time::timeout;

use super::loader::Loader;
use super::pending::PendingLoad;
use super::permit::{FillPermit, Prepared};
use super::request::Load;
use crate::engine::rules::Priority;
use crate::model::{Answer, ClaimId, Error, Key, SingleFlight};

/// Two batches may each wait for a key that the other holds. After this long, each loads it too.
const PATIENCE_WHILE_HOLDING: Duration = Duration::from_secs(1);

/// The keys of a batch that are answered, and the right to load the others.
pub struct BatchLead {
    /// Names the claim of every permit.
    pub id: ClaimId,
    pub answers: Vec<(Key, Result<Answer, Error>)>,
    pub permits: Vec<FillPermit>,
}

/// `behind` are the refreshes of keys that are answered already. The permits share one turn.
pub async fn lead_together(
    loader: &Loader,
    mut loads: Vec<Load<Key>>,
    behind: Vec<PendingLoad<Key>>,
) -> Result<BatchLead, Error> {
    let mut lead = BatchLead { id: ClaimId::random(), answers: Vec::new(), permits: Vec::new() };
    let batch = Some(lead.id);
    loads.iter_mut().for_each(|load| load.batch = batch);
    // One key first, the same for all, so that equal batches wait for each other and do not split the keys.
    loads.sort_unstable_by(|one, other| other.key().cmp(one.key()));
    if let Some(first) = loads.pop() {
        lead.add(first.key().clone(), loader.lead_or_wait(&first).await);
    }
    let hold = async |load: Load<Key>| {
        let prepared = match timeout(PATIENCE_WHILE_HOLDING, loader.lead_or_wait(&load)).await {
            Ok(prepared) => prepared,
            Err(_) => {
                loader
                    .lead_or_wait(&Load { single_flight: SingleFlight::None, ..load.clone() })
                    .await
            }
        };
        (load.subject, prepared)
    };
    let refresh =
        |pending: PendingLoad<Key>| pending.in_batch(lead.id).prepare(Priority::NowOrNever);
    let (held, refreshed) =
        join(join_all(loads.into_iter().map(hold)), join_all(behind.into_iter().map(refresh)))
            .await;
    held.into_iter().for_each(|(key, prepared)| lead.add(key, prepared));
    let is_waited_for = !lead.permits.is_empty();
    lead.permits.extend(refreshed.into_iter().filter_map(|prepared| match prepared {
        Ok(Prepared::Ready(permit)) => Some(permit),
        Ok(Prepared::Needless(_)) | Err(_) => None,
    }));
    if !lead.permits.is_empty() {
        let keys = Vec::from_iter(lead.permits.iter().map(|permit| permit.load().key().clone()));
        match loader
            .enter(&keys, if is_waited_for { Priority::Foreground } else { Priority::NowOrNever })
            .await
        {
            Ok(turn) => lead.permits.iter_mut().for_each(|permit| permit.begin_in(turn.clone())),
            Err(failure) if is_waited_for => return Err(failure.into()),
            Err(_) => lead.permits.clear(),
        }
    }
    Ok(lead)
}

impl BatchLead {
    fn add(&mut self, key: Key, prepared: Result<Prepared<Key>, Error>) {
        match prepared {
            Ok(Prepared::Ready(permit)) => self.permits.push(permit),
            Ok(Prepared::Needless(answer)) => self.answers.push((key, Ok(answer))),
            Err(error) => self.answers.push((key, Err(error))),
        }
    }
}
