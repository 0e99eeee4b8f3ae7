//! Making a transaction's changes, under whichever policies are in force by then.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};

use super::operation::{Action, Operation};
use super::store::Postponed;
use crate::engine::cache::Cache;
use crate::engine::catalog::Catalog;
use crate::engine::commit::{Fence, Step};
use crate::engine::write::Update;
use crate::model::{Key, Region, Selection, Standing, Strength, Value, WriteMode};

/// What a commit comes to. Invalidations go last, and so win over the writes.
#[derive(Default)]
pub struct CommitPlan {
    /// By cache.
    pub writes: BTreeMap<String, Writes>,
    pub cuts: Vec<Step>,
    pub cuts_clear_dependents: bool,
    /// Why some change cannot be made.
    pub loss: Option<String>,
}

/// A commit's writes to one cache.
pub struct Writes {
    pub cache: Arc<Cache>,
    pub updates: BTreeMap<Key, Update>,
    pub keeps_dependents: bool,
}

impl CommitPlan {
    /// A write that can no longer be made as it was asked for only invalidates.
    pub fn add(
        &mut self,
        catalog: &Catalog,
        Postponed { text, guard }: Postponed,
        standing: Standing,
    ) -> Result<(), String> {
        let unreadable = "this node cannot read one of the transaction's changes; make them again";
        let Operation { cache, action, keeps_dependents } =
            serde_json::from_str(&text).map_err(|_| unreadable)?;
        let Some((name, layout)) = cache else {
            let Action::Region { region, soft } = action else { return Err(unreadable.into()) };
            let region = Region::from_encoded(&region);
            self.cut(Step::Tag { region, strength: Strength::soft_if(soft) }, keeps_dependents);
            return Ok(());
        };
        let cache = catalog.get(&name).map_err(|_| {
            format!("this node has no cache `{name}`, so the transaction's changes to it were not made; make them again")
        })?;
        let has_origin_writes = cache.settings.write != WriteMode::None;
        let was_for_origin = matches!(action, Action::Update { is_for_origin: true, .. });
        let has_same_layout = cache.spec.layout().to_string() == layout;
        let cut = |selection, soft| Step::Invalidate {
            cache: cache.tiers.clone(),
            selection,
            strength: Strength::soft_if(soft),
        };
        let step = match action {
            _ if !has_same_layout => Step::clear(&cache.tiers),
            Action::Update { key, value_base64, intent, facts, .. }
                if standing == Standing::Open && was_for_origin == has_origin_writes =>
            {
                let bytes = value_base64.and_then(|text| BASE64_STANDARD.decode(text).ok());
                let shared_fence = intent.and_then(|intent| intent.parse().ok()).map(Fence::Shared);
                let update = Update {
                    value: bytes.map(|bytes| Value::new(&bytes)),
                    facts,
                    fence: guard.map(Fence::Local).or(shared_fence),
                };
                self.write(cache, Key::from_encoded(&key), update, keeps_dependents);
                return Ok(());
            }
            Action::Update { key, .. } => Step::drop_entry(&cache.tiers, Key::from_encoded(&key)),
            Action::Entry { key, soft } => cut(Selection::Entry(Key::from_encoded(&key)), soft),
            Action::Region { region, soft } => {
                cut(Selection::Region(Region::from_encoded(&region)), soft)
            }
        };
        self.cut(step, keeps_dependents);
        if was_for_origin && !(has_same_layout && has_origin_writes) {
            return Err(format!(
                "`{name}` was reloaded during the transaction, and its writes to that cache did not reach the origin; make them again"
            ));
        }
        Ok(())
    }

    fn write(&mut self, cache: &Arc<Cache>, key: Key, update: Update, keeps_dependents: bool) {
        let none = || Writes { cache: cache.clone(), updates: BTreeMap::new(), keeps_dependents };
        let writes = self.writes.entry(cache.spec.name.clone()).or_insert_with(none);
        writes.updates.insert(key, update);
        writes.keeps_dependents &= keeps_dependents;
    }

    fn cut(&mut self, step: Step, keeps_dependents: bool) {
        self.cuts.push(step);
        self.cuts_clear_dependents |= !keeps_dependents;
    }
}
