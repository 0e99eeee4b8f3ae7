//! `DEL`, `FLUSHDB` and `LARDER.INVALIDATE`. None touches the origin.

use larder_sdk::{Selector, Target};

use crate::api::resp::arguments::{Call, syntax_error, unknown_option};
use crate::api::resp::footprint::Footprint;
use crate::api::resp::keyspace::Form;
use crate::api::resp::operation::{Action, Effect};
use crate::api::resp::outcome::{Outcome, changing, later};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::{OK, Reply};
use crate::engine::{Sight, WriteOptions, owned};
use crate::model::Spelling;

const TARGETS: &str = "ENTRY key, PARTITION key, MATCHING part text, ALL cache, TAG tag, RAW-KEY key, RAW-FAMILY name, SOFT";

/// Answers how many of them were cached. The step that removes one also tells that.
pub fn delete(mut call: Call) -> Outcome {
    let (entries, engine) = (call.keys()?, call.engine.clone());
    changing(Footprint::of(entries.iter().map(|(cache, key)| (cache, key))), async move {
        Ok(Reply::Integer(engine.changes.invalidate_entries(entries).await?.removed as i64))
    })
}

pub fn plan_delete() -> Result<Action, Refusal> {
    Ok(Action::on_all(Sight::Cached, Effect::None, |entries| {
        Ok(Reply::Integer(entries.count(|slot| slot.remove().is_some())))
    }))
}

/// Clears the caches that hold an application's own keys. A global one has other services' entries too.
pub fn flush(Call { engine, catalog, grant, mut arguments, .. }: Call) -> Outcome {
    if !matches!(arguments.option().as_deref(), None | Some("SYNC" | "ASYNC"))
        || arguments.left() > 0
    {
        return Err(syntax_error());
    }
    let caches = catalog.default.iter().chain(&catalog.spelled).filter(|cache| !cache.spec.global);
    let targets = Vec::from_iter(
        caches.map(|cache| Target::from(Selector::All { cache: cache.spec.name.clone() })),
    );
    if targets.is_empty() {
        return Err(Refusal::new(
            "this clears the `resp_default_cache` and the caches with a spelling, and the service has none of its own; set that, or send `LARDER.INVALIDATE ALL cache`",
        ));
    }
    targets.iter().try_for_each(|target| grant.check_target(target))?;
    let engine = engine.clone();
    later(async move {
        Ok(engine.changes.invalidate(&targets, &WriteOptions::default()).await.map(|_| OK)?)
    })
}

/// Takes any number of targets. `MATCHING` narrows the partition before it, and `SOFT` is for them all.
pub fn invalidate(mut call: Call) -> Outcome {
    let (mut selectors, mut is_soft) = (Vec::new(), false);
    while let Some(word) = call.arguments.option() {
        match (&*word, selectors.last_mut()) {
            ("SOFT", _) => is_soft = true,
            ("MATCHING", Some(Selector::Partition { matching, .. })) => {
                matching.push((
                    call.arguments.text()?.to_owned(),
                    Some(call.arguments.text()?.to_owned()),
                ));
            }
            _ => selectors.push(selector(&word, &mut call)?),
        }
    }
    let targets = selectors.into_iter().map(Target::from);
    let targets =
        Vec::from_iter(targets.map(|target| if is_soft { target.soft() } else { target }));
    targets.iter().try_for_each(|target| call.grant.check_target(target))?;
    let engine = call.engine.clone();
    later(async move {
        Ok(engine.changes.invalidate(&targets, &WriteOptions::default()).await.map(|_| OK)?)
    })
}

fn selector(word: &str, call: &mut Call) -> Result<Selector, Refusal> {
    Ok(match word {
        "ENTRY" => {
            let (cache, form) = call.located()?;
            let key = match form {
                Form::AfterName(spelling) => spelling.parts(&cache.spec.parts)?,
                Form::ByTemplate(parts) => parts,
                Form::Verbatim(bytes) => {
                    let text = str::from_utf8(bytes)
                        .map_err(|_| Refusal::new("a binary key needs `DEL`"))?;
                    Spelling::InOrder(Some(text)).parts(&cache.spec.parts)?
                }
            };
            Selector::Entry { cache: cache.spec.name.clone(), key: owned(key) }
        }
        "PARTITION" => {
            let (cache, spelling) = call.spelling()?;
            let partition = owned(cache.spelled_partition(spelling)?);
            Selector::Partition { cache: cache.spec.name.clone(), partition, matching: Vec::new() }
        }
        "ALL" => Selector::All { cache: call.arguments.text()?.to_owned() },
        "TAG" => Selector::Tag(call.arguments.text()?.to_owned()),
        "RAW-KEY" => Selector::RawKey(call.arguments.text()?.to_owned()),
        "RAW-FAMILY" => Selector::RawFamily(call.arguments.text()?.to_owned()),
        _ => return Err(unknown_option(word, TARGETS)),
    })
}
