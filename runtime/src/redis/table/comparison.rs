//! Comparing copies in memory with Redis by digest, so that no value is sent.

use std::time::Instant;

use futures_util::future::try_join_all;

use super::layout::{Layout, encode_id};
use crate::model::{EntryId, Key, Unavailable};
use crate::redis::evictions::Evictions;
use crate::redis::scripts;
use crate::redis::shards::Author;

/// What a copy is compared by.
pub struct Specimen {
    pub key: Key,
    pub id: EntryId,
    shard: usize,
    /// As `compare.lua` takes it.
    digest: String,
}

impl Specimen {
    pub(super) fn new(layout: &Layout, key: Key, id: EntryId, bytes: Option<&[u8]>) -> Self {
        let digest = |bytes| match layout.set_of(bytes) {
            Some(name) => name.to_owned(),
            None => sha1_smol::Sha1::from(bytes).digest().to_string(),
        };
        Self {
            shard: layout.shard_of(&key),
            key,
            id,
            digest: bytes.map(digest).unwrap_or_default(),
        }
    }
}

/// Those that something has changed or removed since then. An eviction is no change.
pub async fn find_edited<'a>(
    layout: &Layout,
    evictions: &Evictions,
    specimens: &'a mut [Specimen],
    since: Instant,
) -> Result<Vec<&'a Specimen>, Unavailable> {
    specimens.sort_unstable_by_key(|specimen| specimen.shard);
    let in_shard = async |specimens: &'a [Specimen]| {
        let shard = specimens[0].shard;
        let comparing =
            layout.run::<Vec<String>>(shard, &scripts::COMPARE, Author::ThisNode, |call| {
                for Specimen { key, id, digest, .. } in specimens {
                    call.arg(key.as_str()).arg(encode_id(*id)).arg(digest);
                }
            });
        let verdicts = comparing.await?;
        let were_evicted = verdicts.iter().any(|verdict| verdict == "vanished")
            && evictions.explain_losses(shard, since).await;
        let is_edited =
            |verdict: &str| verdict == "changed" || verdict == "vanished" && !were_evicted;
        let edited = specimens.iter().zip(&verdicts).filter(|(_, verdict)| is_edited(verdict));
        Ok::<_, Unavailable>(Vec::from_iter(edited.map(|(specimen, _)| specimen)))
    };
    let shards =
        Vec::from_iter(specimens.chunk_by(|one, next| one.shard == next.shard).map(in_shard));
    Ok(try_join_all(shards).await?.concat())
}
