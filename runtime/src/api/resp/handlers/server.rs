//! Commands that ask about the server, and not about a key.

use crate::api::resp::arguments::{Arguments, Call};
use crate::api::resp::operation::{Action, Effect};
use crate::api::resp::outcome::{Outcome, done};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::Reply;
use crate::api::resp::session::REDIS_VERSION;
use crate::engine::{Event, Sight};

pub fn ping(Call { mut arguments, .. }: Call) -> Outcome {
    done(arguments.value().map_or(Reply::Status("PONG"), Reply::Bulk))
}

pub fn plan_ping(mut arguments: Arguments) -> Result<Action, Refusal> {
    let text = arguments.value().ok();
    Ok(Action::on_all(Sight::Nothing, Effect::None, move |_| {
        Ok(text.clone().map_or(Reply::Status("PONG"), Reply::Bulk))
    }))
}

/// Every section, whichever is asked for.
pub fn info(Call { engine, catalog, grant, .. }: Call) -> Outcome {
    let caches = || catalog.caches().filter(|cache| grant.covers(&cache.spec.name));
    let count = |event| caches().map(|cache| cache.stats.counters.get(event)).sum::<u64>();
    let (entries, bytes) = caches()
        .map(|cache| cache.tiers.memory.usage())
        .fold((0, 0), |sum, usage| (sum.0 + usage.0, sum.1 + usage.1));
    let sections = [
        format!(
            "# Server\nredis_version:{REDIS_VERSION}\nredis_mode:standalone\nlarder_version:{}",
            env!("CARGO_PKG_VERSION")
        ),
        format!("# Memory\nused_memory:{bytes}\nmaxmemory:{}", engine.config().max_memory),
        "# Persistence\nloading:0".to_owned(),
        format!(
            "# Stats\nkeyspace_hits:{}\nkeyspace_misses:{}",
            count(Event::MemoryHit) + count(Event::RedisHit),
            count(Event::Miss)
        ),
        "# Replication\nrole:master".to_owned(),
        "# Cluster\ncluster_enabled:0".to_owned(),
        format!("# Keyspace\ndb0:keys={entries},expires=0,avg_ttl=0\n"),
    ];
    done(sections.join("\n\n").replace('\n', "\r\n"))
}
