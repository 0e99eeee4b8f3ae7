//! Takes a trace through an engine, and plays its origin.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use foldhash::HashMap;

use super::progress::Progress;
use super::trace::{Action, Content, Name, Step, Trace, cache_of};
use crate::engine::{Cache, Engine, Event, Prepared, Priority, ReadOutcome, WriteOptions, given};
use crate::model::text::listed;
use crate::model::{
    Clock, Directives, Error, Facts, Key, Loaded, Source, Spelling, Value, ValueKind,
};

/// The service sweeps each second, and less often as it fills. So does a replay.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const ENTRIES_SWEPT_PER_STEP: u64 = 16;

#[derive(Default, serde::Serialize)]
pub struct Tally {
    pub reads: u64,
    pub keys: u64,
    pub hits: u64,
    pub loads: u64,
    /// Hits that differed from what the origin had then.
    pub stale: u64,
    pub fallbacks: u64,
    pub hook_faults: u64,
    pub refused: u64,
    /// By the trace's load times: what the loads took, and what the other reads would have.
    pub origin_seconds: f64,
    pub saved_seconds: f64,
}

impl Tally {
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.reads.max(1) as f64
    }
}

pub struct Replay<'a> {
    engine: &'a Engine,
    clock: Clock,
    chosen_cache: Option<&'a str>,
    usual_value: Option<Bytes>,
    /// By cache and key. Keys that a policy normalizes to one share a value.
    origin: HashMap<(u32, Key), Loaded>,
    tally: Tally,
}

type Located = Option<Result<(Arc<Cache>, Key), Error>>;

impl<'a> Replay<'a> {
    pub fn new(
        engine: &'a Engine,
        clock: Clock,
        chosen_cache: Option<&'a str>,
        value: Option<&[u8]>,
    ) -> Self {
        Self {
            engine,
            clock,
            chosen_cache,
            usual_value: value.map(Bytes::copy_from_slice),
            origin: HashMap::default(),
            tally: Tally::default(),
        }
    }

    pub async fn run(mut self, trace: &Trace, label: &str) -> anyhow::Result<Tally> {
        let located =
            trace.names.iter().map(|name| self.locate(name)).collect::<anyhow::Result<Vec<_>>>()?;
        let (catalog, mut progress) =
            (self.engine.catalog(), Progress::new(label, trace.steps.len()));
        let (mut now, mut next_sweep, mut first_refusal) = (0, (Duration::ZERO, 0), None);
        for (index, step) in trace.steps.iter().enumerate() {
            let at = (step.at.as_millis() as u64).max(now);
            self.clock.advance(Duration::from_millis(at - std::mem::replace(&mut now, at)));
            if step.at >= next_sweep.0 && index as u64 >= next_sweep.1 {
                self.engine.sweep();
                let entries: u64 = catalog.caches().map(|cache| cache.tiers.memory.usage().0).sum();
                next_sweep = (
                    step.at.saturating_add(SWEEP_INTERVAL),
                    index as u64 + entries / ENTRIES_SWEPT_PER_STEP,
                );
            }
            if let Err(error) = self.take(step, &located).await {
                self.tally.refused += 1;
                first_refusal.get_or_insert(format!("line {}: {error}", step.line));
            }
            progress.show(index);
        }
        drop(progress);
        match first_refusal {
            Some(refusal) if self.tally.reads == 0 => bail!(refusal),
            Some(refusal) => eprintln!(
                "warning: {label} refused {} lines, the first of them {refusal}",
                self.tally.refused
            ),
            None if self.tally.reads == 0 => {
                bail!("it has no read of a cache that {label} declares")
            }
            None => {}
        }
        let hook_faults =
            catalog.caches().map(|cache| cache.stats.counters.get(Event::HookFault)).sum();
        Ok(Tally { keys: self.origin.len() as u64, hook_faults, ..self.tally })
    }

    /// None for another module's cache.
    fn locate(&self, name: &Name) -> anyhow::Result<Located> {
        let catalog = self.engine.present().catalog;
        Ok(match name {
            Name::Recorded { cache, parts } => {
                catalog.get(cache).ok().map(|cache| Ok((cache.clone(), cache.key(given(parts))?)))
            }
            Name::InOrder(text) => {
                let only = catalog.caches().next().filter(|_| catalog.caches().count() == 1);
                let cache = self
                    .chosen_cache
                    .map(|name| catalog.get(name))
                    .transpose()?
                    .or(only)
                    .with_context(|| {
                    format!(
                        "say which cache its keys are for, with `--cache` and one of {}",
                        listed(catalog.sorted().iter().map(|cache| &cache.spec.name))
                    )
                })?;
                Some(
                    cache
                        .spelled_key(Spelling::InOrder(Some(text)))
                        .map(|key| (cache.clone(), key)),
                )
            }
        })
    }

    async fn take(&mut self, step: &Step, located: &[Located]) -> Result<(), Error> {
        let action = &step.action;
        let (name, content) = match action {
            Action::Invalidate(target)
                if cache_of(target).is_some_and(|cache| self.engine.cache(cache).is_err()) =>
            {
                return Ok(());
            }
            Action::Invalidate(target) => {
                return self
                    .engine
                    .changes
                    .invalidate(std::slice::from_ref(target), &WriteOptions::default())
                    .await
                    .map(drop);
            }
            Action::Peek(name) => (name, None),
            Action::Read(name, content) => (name, content.as_ref()),
            Action::Change(name, content) | Action::Write(name, content) => (name, Some(content)),
        };
        let Some((cache, key)) = located[*name].clone().transpose()? else { return Ok(()) };
        let usual = || {
            Loaded::from(Some(self.usual_value.clone().unwrap_or_else(|| made_up(&cache, "", 0))))
        };
        let at_origin = self.origin.entry((cache.spec.index, key.clone())).or_insert_with(usual);
        if let Some(content) = content {
            at_origin.bytes = bytes_of(&cache, content);
            // A write tells nothing of the origin's answers.
            if !matches!(action, Action::Write(..)) && step.facts != Facts::default() {
                at_origin.facts = step.facts.clone();
            }
        }
        let current = at_origin.clone();
        match action {
            Action::Read(..) | Action::Peek(_) => {
                // The other module of a comparison may not have the profile.
                let cache = step
                    .profile
                    .as_ref()
                    .and_then(|name| cache.profile(name).ok())
                    .unwrap_or(cache);
                let only_if_cached = matches!(action, Action::Peek(_));
                self.read(
                    &cache,
                    &key,
                    Directives { only_if_cached, ..Directives::default() },
                    current,
                )
                .await
            }
            Action::Write(..) => self
                .engine
                .changes
                .write(
                    &cache,
                    vec![(key, current.bytes)],
                    &WriteOptions { facts: step.facts.clone(), ..WriteOptions::default() },
                )
                .await
                .map(drop),
            Action::Change(..) | Action::Invalidate(_) => Ok(()),
        }
    }

    async fn read(
        &mut self,
        cache: &Arc<Cache>,
        key: &Key,
        directives: Directives,
        current: Loaded,
    ) -> Result<(), Error> {
        let (answer, permit) = match cache.reader.begin(key, directives).await? {
            ReadOutcome::Answered(answer) => (Some(answer), None),
            ReadOutcome::Load(permit) => (None, Some(permit)),
            ReadOutcome::Behind(answer, pending) => {
                match pending.prepare(Priority::Background).await? {
                    Prepared::Ready(permit) => (Some(answer), Some(permit)),
                    Prepared::Needless(_) => (Some(answer), None),
                }
            }
        };
        match answer.map(|answer| (answer.source, answer.value.map(|value| value.bytes))) {
            Some((Source::Hit(_), served)) => {
                self.tally.hits += 1;
                self.tally.stale += u64::from(!is_current(cache, key, served, &current).await);
            }
            Some((Source::Fallback, _)) => self.tally.fallbacks += 1,
            _ => {}
        }
        let seconds = current.facts.took.unwrap_or_default().as_secs_f64();
        match permit {
            Some(permit) => {
                _ = permit.fulfil(current).await?;
                self.tally.loads += 1;
                self.tally.origin_seconds += seconds;
            }
            None if directives.only_if_cached => {}
            None => self.tally.saved_seconds += seconds,
        }
        self.tally.reads += 1;
        Ok(())
    }
}

/// A value that the policy has rewritten is compared with what it would make of the origin's.
async fn is_current(cache: &Cache, key: &Key, served: Option<Bytes>, current: &Loaded) -> bool {
    served == current.bytes
        || cache.spec.hooks.rewrites && {
            let rewritten = cache.tiers.rules.rewritten(key, current.clone()).await;
            rewritten.is_ok_and(|value| value.map(|value| value.bytes) == served)
        }
}

fn bytes_of(cache: &Cache, content: &Content) -> Option<Bytes> {
    match content {
        Content::Absent => None,
        Content::Json(json) => Some(json.clone()),
        Content::Like { digest, size } => Some(made_up(cache, digest, *size)),
    }
}

/// A value of the cache's kind that differs wherever the digest does, as far as the kind allows.
fn made_up(cache: &Cache, digest: &str, size: usize) -> Bytes {
    let choices = match &cache.spec.value_kind {
        ValueKind::Boolean => vec![Value::new(b"true"), Value::new(b"false")],
        _ => cache.spec.choices().iter().map(|name| Value::of_choice(name)).collect(),
    };
    let chosen = choices
        .iter()
        .find(|choice| format!("{:016x}", choice.digest()) == digest)
        .or(choices.first());
    chosen.map(|choice| choice.bytes.clone()).unwrap_or_else(|| {
        let mut json = serde_json::json!({"digest": digest}).to_string().into_bytes();
        json.resize(size.min(cache.limits().max_value_size).max(json.len()), b' ');
        json.into()
    })
}
