//! Testing and changing entries of several tables in one script.

use super::Table;
use super::layout::Offer;
use super::writes::{LATE, Outcome, Written};
use crate::model::{Key, Position, Test, Unavailable};
use crate::redis::shards::Author;
use crate::redis::{Receipt, scripts};

/// One entry of those that are tested and changed together.
pub struct Member<'a> {
    pub table: &'a Table,
    pub key: &'a Key,
    pub test: Option<Test>,
    /// The inner none removes it.
    pub write: Option<Option<Offer<'a>>>,
}

/// Makes every write, unless a test fails. The keys must share a link. If Redis fails, those that were to be
/// written are invalidated once it is back.
pub async fn write_together(members: &[Member<'_>]) -> Outcome {
    let written = || members.iter().filter_map(|member| Some((member, member.write?)));
    let own_writes = Vec::from_iter(
        written()
            .map(|(Member { table, key, .. }, offer)| table.layout.expect_own_write(key, offer)),
    );
    let outcome = send(members).await;
    match &outcome {
        Ok((Written::Done(_), _)) => own_writes.into_iter().for_each(|write| write.confirm()),
        Ok(_) => {}
        Err(why) => {
            written().for_each(|(member, _)| member.table.invalidate_later(member.key, why))
        }
    }
    outcome
}

async fn send(members: &[Member<'_>]) -> Outcome {
    let Some(first) = members.first() else { return Ok((Written::Done(0), Receipt::default())) };
    let mut placed =
        Vec::from_iter(members.iter().map(|member @ Member { table, key, write, .. }| {
            (table.shard_of(key), member, write.map(|offer| table.layout.encode_offer(key, offer)))
        }));
    placed.sort_by_key(|&(shard, ..)| shard);
    let by_shard = Vec::from_iter(placed.chunk_by(|one, next| one.0 == next.0));
    let shards = Vec::from_iter(by_shard.iter().map(|members| members[0].0));
    let size = placed.iter().flat_map(|(.., offer)| offer).map(|offer| offer.value.len()).sum();
    let script = &scripts::WRITE_TOGETHER;
    let running =
        first.table.layout.shards.run_in(&shards, script, Author::ThisNode, |call, session| {
            call.arg(session.gives_up_at(size));
            for members in &by_shard {
                call.arg(members.len());
                for (_, Member { table: Table { layout, .. }, key, test, .. }, offer) in *members {
                    call.arg(&*layout.name).arg(&*layout.plan).arg(key.as_str());
                    call.arg(test.map(|test| layout.encode_test(&test)).unwrap_or_default());
                    match offer {
                        Some(offer) => offer.push(call.arg("write")),
                        None => _ = call.arg("keep"),
                    }
                }
            }
        });
    let (heads, (outcome, outdated)): (Vec<u64>, (String, Vec<String>)) = running.await?;
    let mut position = Position::default();
    shards.into_iter().zip(heads).for_each(|(shard, head)| position.advance(shard, head));
    let written = match &*outcome {
        "done" => Written::Done(0),
        "unmet" => Written::ConditionUnmet,
        "full" => Written::RedisFull,
        _ => return Err(Unavailable::new(LATE)),
    };
    Ok((written, Receipt { position, outdated: outdated.into_iter().collect(), removed: 0 }))
}
