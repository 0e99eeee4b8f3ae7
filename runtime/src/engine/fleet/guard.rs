//! Rolling back a pushed version whose hooks fail markedly more than those of the one before.
//!
//! Any node may decide it, with or without Redis. The rollback takes the very next revision, so nodes that decide
//! at once make one rollback, and whatever an operator has done meanwhile beats it.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::depot::Depot;
use super::plan::pin_for;
use super::report::sum_of_hooks;
use super::roster::{Census, Roster};
use crate::model::Clock;
use crate::model::release::{HookCounts, How, Release, Releases};

/// Both must be passed by the faults beyond those that the version before would have had.
const LEAST_FAULTS: f64 = 10.0;
const LEAST_SHARE: f64 = 0.05;

pub struct Guard {
    depot: Arc<Depot>,
    roster: Arc<Roster>,
    clock: Clock,
    /// Each module's revision and this node's faults, at the last look. The others are asked only after new ones.
    seen: Mutex<BTreeMap<String, (u64, u64)>>,
}

impl Guard {
    pub fn new(depot: Arc<Depot>, roster: Arc<Roster>, clock: Clock) -> Self {
        Self { depot, roster, clock, seen: Mutex::default() }
    }

    pub async fn look(&self) {
        let now = self.clock.shared_now().0;
        for (name, release) in self.depot.current().0 {
            let Some(probation) =
                release.probation.as_ref().filter(|probation| now < probation.until)
            else {
                self.seen.lock().remove(&name);
                continue;
            };
            let own = sum_of_hooks(&[self.roster.own_report()], &name, release.live);
            let state = (release.revision, own.values().map(|[_, faults]| faults).sum());
            if state.1 == 0 || self.seen.lock().insert(name.clone(), state) == Some(state) {
                continue;
            }
            let Census { present: mut nodes, error, .. } = self.roster.census().await;
            let Some(before) = release.previous() else { continue };
            // The folder of a node that cannot be heard may lack it.
            let live = if error.is_some() { Some(before) } else { pin_for(before, &name, &nodes) };
            // A node that has yet to act on the release may have counts from an earlier spell of this version.
            nodes.retain(|node| node.module(&name).revisions[0] == release.revision);
            let counts = sum_of_hooks(&nodes, &name, release.live);
            let Some(why) = worse(&counts, &probation.baseline) else { continue };
            tracing::error!("`{name}` is rolled back to {}, as {why}", before.short());
            let mut next = Release {
                revision: release.revision.saturating_add(1),
                live,
                probation: None,
                ..release
            };
            next.record(Some(before), How::RolledBack, now, Some(why));
            self.depot.merge(Releases::of(&name, next));
        }
    }
}

/// Says which hook fails markedly more often than it did, if any does.
fn worse(counts: &HookCounts, baseline: &HookCounts) -> Option<String> {
    counts.iter().find_map(|(hook, &[calls, faults])| {
        let before = baseline.get(hook).map_or(0.0, |&[calls, faults]| faults as f64 / calls.max(1) as f64);
        // The more often it failed before, the more chance alone moves the share.
        let margin = LEAST_SHARE.max(before * (1.0 - before)) * calls as f64;
        let (cache, hook) = hook.split_once(' ')?;
        (faults as f64 - before * calls as f64 >= margin.max(LEAST_FAULTS)).then(|| {
            format!(
                "the {hook} hook of `{cache}` failed in {faults} of {calls} calls, against {:.1}% in the version before",
                before * 100.0
            )
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_marked_rise_in_faults_counts() {
        let counts = |counts: [u64; 2]| HookCounts::from([("song store".to_owned(), counts)]);
        for (now, before, is_worse) in [
            ([10, 10], [0, 0], true),
            ([9, 9], [1000, 0], false),
            ([1000, 49], [1000, 0], false),
            ([1000, 50], [1000, 0], true),
            ([1000, 400], [100, 30], false),
            ([1000, 600], [100, 30], true),
            ([1000, 1000], [100, 100], false),
        ] {
            assert_eq!(
                worse(&counts(now), &counts(before)).is_some(),
                is_worse,
                "{now:?} {before:?}"
            );
        }
    }
}
