//! `DEL` and `LARDER.INVALIDATE`. Neither touches the origin.

use std::sync::Arc;

use foldhash::HashSet;
use larder_sdk::{Selector, Target};

use crate::api::resp::arguments::{Call, unknown_option};
use crate::api::resp::footprint::Footprint;
use crate::api::resp::outcome::{Outcome, changing, later};
use crate::api::resp::presence::count_cached;
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::OK;
use crate::engine::{Cache, WriteOptions, owned};
use crate::model::Key;

const TARGETS: &str = "ENTRY key, PARTITION key, MATCHING part text, ALL cache, TAG tag, RAW-KEY key, RAW-FAMILY name, SOFT";

pub fn delete(mut call: Call) -> Outcome {
    let (mut keys, mut seen) = (call.keys()?, HashSet::default());
    keys.retain(|(cache, key)| seen.insert((Arc::as_ptr(cache), key.clone())));
    entries(&call, keys)
}

/// Answers how many of them were cached.
pub fn entries(call: &Call, entries: Vec<(Arc<Cache>, Key)>) -> Outcome {
    let engine = call.engine.clone();
    changing(Footprint::of(entries.iter().map(|(cache, key)| (cache, key))), async move {
        let count = count_cached(entries.clone()).await;
        engine.changes.invalidate_entries(entries).await?;
        Ok(count)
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
            let (cache, spelling) = call.spelling()?;
            Selector::Entry {
                cache: cache.spec.name.clone(),
                key: owned(spelling.parts(&cache.spec.parts)?),
            }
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
