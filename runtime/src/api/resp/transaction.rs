//! `MULTI` and `WATCH`. The queued commands run as one batch, or else in order where that cannot be atomic.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::try_join_all;
use parking_lot::Mutex;

use super::arguments::{Arguments, Call};
use super::frame::Parser;
use super::operation::{Action, Batch, Effect, Keys, Operation, Planner};
use super::outcome::{Begun, Outcome, done, later};
use super::refusal::Refusal;
use super::reply::{OK, Output, Reply};
use crate::engine::{Cache, Sight, Subject};
use crate::model::{EntryId, Key, Rights, WriteMode};

/// What a connection has watched and queued.
#[derive(Default)]
pub struct Transaction {
    /// `WATCH` adds to it once it has read them. No other command runs meanwhile.
    watched: Arc<Mutex<Watched>>,
    queue: Option<Queue>,
}

#[derive(Default)]
struct Watched {
    /// Each entry's id when it was first watched, by its cache's name.
    ids: BTreeMap<(String, Key), Option<EntryId>>,
    /// Of the catalog then. After a reload, a key may mean another entry.
    revision: Option<u32>,
    /// An entry could not be read.
    is_incomplete: bool,
}

#[derive(Default)]
struct Queue {
    commands: Vec<Queued>,
    frames: Vec<u8>,
    keys: usize,
    /// A command could not be queued, so none may run.
    is_spoiled: bool,
}

/// How to read a queued command.
#[derive(Clone, Copy)]
pub struct Queued {
    pub rights: Rights,
    pub keys: Keys,
    pub planner: Planner,
}

impl Transaction {
    pub fn is_open(&self) -> bool {
        self.queue.is_some()
    }

    pub fn spoil(&mut self) {
        self.queue
            .iter_mut()
            .for_each(|queue| *queue = Queue { is_spoiled: true, ..Queue::default() });
    }

    /// Its keys and rights are checked now, and again at `EXEC`.
    pub fn enqueue(&mut self, mut call: Call, command: Queued) -> Outcome {
        let (keys, limits) = (command.keys.resolve(&mut call)?, call.engine.limits());
        if let Some(queue) = self.queue.as_mut().filter(|queue| !queue.is_spoiled) {
            queue.keys += keys.len().max(1);
            limits.check_batch_keys(queue.keys)?;
            limits.check_batch_size(queue.frames.len() + call.arguments.frame().len())?;
            queue.frames.extend(call.arguments.frame());
            queue.commands.push(command);
        }
        done(Reply::Status("QUEUED"))
    }

    pub fn multi(&mut self, _: Call) -> Outcome {
        if self.is_open() {
            return Err(Refusal::new("MULTI calls can not be nested"));
        }
        self.queue = Some(Queue::default());
        done(OK)
    }

    pub fn discard(&mut self, call: Call) -> Outcome {
        self.queue.take().ok_or_else(|| Refusal::new("DISCARD without MULTI"))?;
        self.unwatch(call)
    }

    pub fn unwatch(&mut self, _: Call) -> Outcome {
        self.watched = Arc::default();
        done(OK)
    }

    pub fn watch(&mut self, mut call: Call) -> Outcome {
        if self.is_open() {
            return Err(Refusal::new("WATCH inside MULTI is not allowed"));
        }
        let (keys, engine, watched) = (call.keys()?, call.engine.clone(), self.watched.clone());
        engine.limits().check_batch_keys(watched.lock().ids.len() + keys.len())?;
        if let Some((cache, _)) =
            keys.iter().find(|(cache, _)| cache.settings.write != WriteMode::None)
        {
            return Err(Refusal::new(format!(
                "`{}` writes to its origin, so its keys cannot be watched",
                cache.spec.name
            )));
        }
        let earlier = watched.lock().ids.keys().next().and_then(|entry| in_force(&call, entry));
        let subjects = keys.into_iter().chain(earlier).map(|(cache, key)| Subject {
            cache,
            key,
            sight: Sight::Cached,
        });
        let subjects = Vec::from_iter(subjects);
        if !Subject::are_together(&subjects) {
            return Err(across_slots());
        }
        watched.lock().revision.get_or_insert(call.catalog.revision);
        later(async move {
            let watch = async |Subject { cache, key, .. }| {
                let (name, id) =
                    (cache.spec.name.clone(), engine.reviser.watch(cache, key.clone()).await?);
                Ok::<_, Refusal>(((name, key), id))
            };
            let (found, mut watched) =
                (try_join_all(subjects.into_iter().map(watch)).await, watched.lock());
            watched.is_incomplete |= found.is_err();
            for (entry, id) in found? {
                watched.ids.entry(entry).or_insert(id);
            }
            Ok(OK)
        })
    }

    pub fn exec(&mut self, mut call: Call) -> Outcome {
        let queue = self.queue.take().ok_or_else(|| Refusal::new("EXEC without MULTI"))?;
        let watched = std::mem::take(&mut *self.watched.lock());
        if queue.is_spoiled {
            return Err(Refusal::with_code(
                "EXECABORT",
                "Transaction discarded because of previous errors.",
            ));
        }
        let (is_watching, operations) =
            (watched.revision.is_some(), queue.operations(&mut call).map_err(aborted)?);
        let unfit = operations.iter().try_for_each(Operation::check);
        let Some(guard) = guard(&call, watched) else { return done(Reply::NilArray) };
        let batch = Batch::of([guard].into_iter().chain(operations));
        match unfit.and_then(|()| if batch.is_atomic() { Ok(()) } else { Err(across_slots()) }) {
            Err(why) if is_watching => return Err(aborted(why)),
            Err(_) => {
                return Ok(Begun::Unfolding { count: queue.commands.len(), frames: queue.frames });
            }
            Ok(()) => {}
        }
        let engine = call.engine.clone();
        later(async move {
            let replies =
                batch.run_unless(&engine, |first| matches!(first, Reply::Integer(0))).await?;
            Ok(replies.map_or(Reply::NilArray, |mut replies| Reply::Array(replies.split_off(1))))
        })
    }
}

impl Queue {
    /// As in Redis, a command with bad arguments fails alone.
    fn operations(&self, outer: &mut Call) -> Result<Vec<Operation>, Refusal> {
        let (mut rest, mut operations) = (&self.frames[..], Vec::new());
        for &Queued { rights, keys, planner } in &self.commands {
            let mut parser = Parser::default();
            parser
                .advance(rest, outer.engine.limits())
                .map_err(|bad| Refusal::new(bad.to_string()))?;
            let (arguments, output) = (
                Arguments::new(rest, &parser),
                Output { to: outer.output.to, version: outer.output.version },
            );
            let mut call = Call { rights, arguments, output, ..*outer };
            let keys = keys.resolve(&mut call)?;
            operations.push(match planner(call.arguments, call.now) {
                Ok(action) => Operation { keys, action },
                Err(refusal) => Operation { keys: Vec::new(), action: Action::failing(refusal) },
            });
            rest = &rest[parser.end..];
        }
        Ok(operations)
    }
}

/// Answers whether the watched entries are as they were. None if that cannot be told.
fn guard(call: &Call, watched: Watched) -> Option<Operation> {
    if watched.is_incomplete || watched.revision.is_some_and(|then| then != call.catalog.revision) {
        return None;
    }
    let keys = watched.ids.keys().map(|entry| in_force(call, entry)).collect::<Option<_>>()?;
    let ids = Vec::from_iter(watched.ids.into_values());
    let action = Action::on_all(Sight::Cached, Effect::None, move |entries| {
        Ok((entries.map(|slot| slot.id()) == ids).into())
    });
    Some(Operation { keys, action })
}

fn in_force(call: &Call, (cache, key): &(String, Key)) -> Option<(Arc<Cache>, Key)> {
    Some((call.catalog.find(cache)?.clone(), key.clone()))
}

fn across_slots() -> Refusal {
    Refusal::with_code(
        "CROSSSLOT",
        "with WATCH, all keys must lie in one slot of the cluster, as those of one partition do",
    )
}

fn aborted(why: Refusal) -> Refusal {
    Refusal::with_code("EXECABORT", format!("Transaction discarded because of: {why}"))
}
