//! A load that is needed, and what answers if it fails.

use std::sync::Arc;

use crate::engine::rules::{Rules, Wanted};
use crate::engine::stats::Event;
use crate::engine::tiers::{Subject, Tiers};
use crate::model::{
    Answer, ClaimId, EntryId, Error, Forwarded, Key, LoadError, MissPolicy, NotStored,
    SingleFlight, Source, Stored,
};

/// A load that a read has found to be needed.
#[derive(Clone)]
pub struct Load<S> {
    pub subject: S,
    pub why: Forwarded,
    /// The entry that would not do. Any other live one makes the load needless.
    pub seen: Option<EntryId>,
    pub no_store: bool,
    /// Who shares it.
    pub single_flight: SingleFlight,
    /// For one of many that a caller loads together: the name of all their claims. They share one turn.
    pub batch: Option<ClaimId>,
}

impl<S: Subject> Load<S> {
    pub fn after_miss(subject: S, rules: &Rules) -> Self {
        Self {
            subject,
            why: Forwarded::Miss,
            seen: None,
            no_store: false,
            single_flight: rules.settings.single_flight,
            batch: None,
        }
    }

    pub fn key(&self) -> &Key {
        self.subject.key()
    }

    pub fn may_store(&self) -> Stored {
        match self.why {
            Forwarded::Bypass => Err(NotStored::Disabled),
            _ if self.no_store => Err(NotStored::NoStore),
            _ => Ok(()),
        }
    }

    /// Whether a value that someone else has loaded will do.
    pub fn is_shareable(&self) -> bool {
        matches!(self.why, Forwarded::Miss | Forwarded::Stale)
    }

    pub fn answer(&self, content: S::Content, stored: Stored) -> Answer<S::Content> {
        Answer::new(content, Source::Loaded { why: self.why, stored, collapsed: false })
    }

    /// An earlier value, if one will do. It is looked up anew: what the read found at first may have been invalidated since.
    pub async fn stand_in(
        &self,
        tiers: &Arc<Tiers>,
        wanted: Option<Wanted>,
    ) -> Option<Answer<S::Content>> {
        let finding = self.subject.in_tiers(tiers, wanted?).await?;
        tiers.rules.stats.note(Event::StandIn);
        Some(finding.answer(Source::StandIn, tiers.rules.now()))
    }

    /// The answer once it has failed: an earlier value, else the fallback, else the failure.
    pub async fn recover(
        &self,
        tiers: &Arc<Tiers>,
        failure: LoadError,
    ) -> Result<Answer<S::Content>, Error> {
        let rules = &tiers.rules;
        if let Some(answer) = self.stand_in(tiers, rules.stand_ins(self.why, &failure)).await {
            return Ok(answer);
        }
        let has_fallback = rules.spec.miss_policy != MissPolicy::Load;
        has_fallback
            .then(|| self.subject.fallback(rules, Some(&failure)))
            .flatten()
            .ok_or(failure.into())
    }
}
