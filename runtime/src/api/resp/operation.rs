//! A command as a function of its entries. Such commands run atomically, alone or in a transaction.

use std::sync::Arc;

use foldhash::HashMap;

use super::arguments::{Arguments, Call};
use super::footprint::Footprint;
use super::outcome::{Outcome, changing};
use super::refusal::Refusal;
use super::reply::Reply;
use crate::engine::{Cache, Engine, Sight, Slot, Subject};
use crate::model::{Key, NotStored, Stored, Timestamp, WriteMode};

/// Which arguments are keys.
#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    None,
    First,
    All,
    AllButFirst,
    /// Each has its value after it.
    Pairs,
}

/// Reads a command's arguments, after its key if it has just one.
pub type Planner = fn(Arguments, Timestamp) -> Result<Action, Refusal>;
type Apply = dyn Fn(&mut Entries) -> Result<Reply, Refusal> + Send + Sync;

/// What a command does with its entries.
pub struct Action {
    sight: Sight,
    effect: Effect,
    apply: Box<Apply>,
}

/// The most that it may leave in one, which an origin would have to follow.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    None,
    Lifetime,
    Value,
}

pub struct Operation {
    pub keys: Vec<(Arc<Cache>, Key)>,
    pub action: Action,
}

/// A command's slots, in the order of its keys. One may come twice.
pub struct Entries<'a> {
    slots: &'a mut [Slot],
    places: &'a [usize],
}

/// Operations that run at one moment.
pub struct Batch {
    subjects: Vec<Subject>,
    actions: Vec<(Action, Vec<usize>)>,
}

impl Keys {
    /// As `COMMAND` tells it: the first, the last, and the step.
    pub fn positions(self) -> [i64; 3] {
        match self {
            Self::None => [0, 0, 0],
            Self::First => [1, 1, 1],
            Self::All => [1, -1, 1],
            Self::AllButFirst => [2, -1, 1],
            Self::Pairs => [1, -1, 2],
        }
    }

    /// Leaves the call's arguments as a [`Planner`] takes them.
    pub fn resolve(self, call: &mut Call) -> Result<Vec<(Arc<Cache>, Key)>, Refusal> {
        let whole = call.arguments.clone();
        let keys = match self {
            Self::None => Vec::new(),
            Self::First => return Ok(vec![call.key()?]),
            Self::All => call.keys()?,
            Self::AllButFirst => call.arguments.bytes().and_then(|_| call.keys())?,
            Self::Pairs => (0..whole.left() / 2)
                .map(|_| call.key().and_then(|key| call.arguments.bytes().and(Ok(key))))
                .collect::<Result<_, _>>()?,
        };
        call.arguments = whole;
        Ok(keys)
    }
}

impl Action {
    pub fn on_all(
        sight: Sight,
        effect: Effect,
        apply: impl Fn(&mut Entries) -> Result<Reply, Refusal> + Send + Sync + 'static,
    ) -> Self {
        Self { sight, effect, apply: Box::new(apply) }
    }

    pub fn on_one(
        sight: Sight,
        effect: Effect,
        apply: impl Fn(&mut Slot) -> Result<Reply, Refusal> + Send + Sync + 'static,
    ) -> Self {
        Self::on_all(sight, effect, move |entries| apply(&mut entries.slots[entries.places[0]]))
    }

    /// One that does nothing, and answers with this error.
    pub fn failing(refusal: Refusal) -> Self {
        Self::on_all(Sight::Nothing, Effect::None, move |_| Err(refusal.clone()))
    }
}

impl Entries<'_> {
    pub fn map<T>(&mut self, mut each: impl FnMut(&mut Slot) -> T) -> Vec<T> {
        self.places.iter().map(|&place| each(&mut self.slots[place])).collect()
    }

    pub fn count(&mut self, counts: impl FnMut(&mut Slot) -> bool) -> i64 {
        self.map(counts).into_iter().map(i64::from).sum()
    }
}

impl Operation {
    /// Fails if one of its caches could not keep its origin in step.
    pub fn check(&self) -> Result<(), Refusal> {
        for (cache, _) in &self.keys {
            let why = match (self.action.effect, cache.settings.write) {
                (Effect::Value, WriteMode::Through | WriteMode::Behind) => {
                    "writes to its origin, which cannot test a condition; write without one"
                }
                (Effect::Lifetime, WriteMode::Behind) => {
                    "writes behind, so a lifetime can be given only with a value"
                }
                _ => continue,
            };
            return Err(Refusal::new(format!("`{}` {why}", cache.spec.name)));
        }
        Ok(())
    }

    pub fn run_alone(self, engine: &Arc<Engine>) -> Outcome {
        self.check()?;
        let keys = self.keys.iter().map(|(cache, key)| (cache, key));
        let (footprint, engine) = (Footprint::of(keys), engine.clone());
        let batch = Batch::of([self]);
        if !batch.is_atomic() {
            return Err(Refusal::with_code(
                "CROSSSLOT",
                "the keys lie in several slots of the cluster, so they cannot be changed at one moment",
            ));
        }
        changing(footprint, async move { Ok(batch.run(&engine).await?.pop().into()) })
    }
}

impl Batch {
    pub fn of(operations: impl IntoIterator<Item = Operation>) -> Self {
        let (mut subjects, mut known, mut actions) =
            (Vec::<Subject>::new(), HashMap::default(), Vec::new());
        for Operation { keys, action } in operations {
            let mut place_of = |(cache, key): (Arc<Cache>, Key)| {
                let place =
                    *known.entry((Arc::as_ptr(&cache), key.clone())).or_insert(subjects.len());
                match subjects.get_mut(place) {
                    // What was cached before the first action has replaced it does not matter.
                    Some(Subject { sight: Sight::Nothing, .. }) => {}
                    Some(subject) => subject.sight = subject.sight.max(action.sight),
                    None => subjects.push(Subject { cache, key, sight: action.sight }),
                }
                place
            };
            let places = keys.into_iter().map(&mut place_of).collect();
            actions.push((action, places));
        }
        Self { subjects, actions }
    }

    pub fn is_atomic(&self) -> bool {
        Subject::are_together(&self.subjects)
    }

    /// Each action's reply.
    pub async fn run(&self, engine: &Engine) -> Result<Vec<Reply>, Refusal> {
        self.run_unless(engine, |_| false).await.map(Option::unwrap_or_default)
    }

    /// None, with nothing done, if `objects` to the first action's reply.
    pub async fn run_unless(
        &self,
        engine: &Engine,
        objects: fn(&Reply) -> bool,
    ) -> Result<Option<Vec<Reply>>, Refusal> {
        let decide = |slots: &mut [Slot]| {
            let mut replies = self.actions.iter().map(|(action, places)| {
                (action.apply)(&mut Entries { slots, places }).unwrap_or_else(Reply::Error)
            });
            let first = replies.next();
            let may_go_on = !first.as_ref().is_some_and(objects);
            may_go_on.then(|| first.into_iter().chain(replies).collect())
        };
        let (replies, outcomes) = engine.reviser.revise(&self.subjects, decide).await?;
        outcomes.into_iter().try_for_each(check_room)?;
        Ok(replies)
    }
}

/// A value that there was no room for is an error. One that the policy keeps out is as one that was evicted at once.
pub fn check_room(stored: Stored) -> Result<(), Refusal> {
    let why = match stored {
        Err(NotStored::RedisFull) => "Redis is at its `maxmemory`; raise that, or let it evict",
        Err(NotStored::TooLarge) => "it does not fit in memory; raise `memory.max_size`",
        _ => return Ok(()),
    };
    Err(Refusal::with_code(
        "OOM",
        format!("the value was not stored, and any earlier one is removed: {why}"),
    ))
}
