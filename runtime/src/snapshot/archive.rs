//! One cache's snapshots in a store. A snapshot exists once its manifest does, which is written last.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::chunk::{Chunk, Saved, fingerprint, seal, unseal};
use super::{Outdated, SnapshotStore};
use crate::model::{BoxError, Key, Timestamp, random_u64};

const FORMAT: &str = "v1";
const MANIFEST: &str = "manifest";
const MAX_LISTING_SIZE: usize = 1 << 30;
/// A change from this long before a snapshot began is still held against it. That covers one that was
/// under way, and nodes whose clocks differ.
const MARGIN: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Archive {
    store: Arc<dyn SnapshotStore>,
    /// `v1/service.shop/song`
    folder: String,
    layout: String,
}

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    /// Begins with the time, so that names sort by age.
    pub name: String,
    pub layout: String,
    began_ms: u64,
    pub entries: u64,
    pub size: u64,
    chunks: Vec<ChunkRecord>,
}

#[derive(Serialize, Deserialize)]
struct ChunkRecord {
    xxh3: String,
    /// Sorted, each in four big-endian bytes. They tell which chunk has a key.
    #[serde(with = "as_base64")]
    fingerprints: Vec<u8>,
}

pub struct Writer<'a> {
    archive: &'a Archive,
    manifest: Manifest,
}

impl Manifest {
    pub fn began(&self) -> Timestamp {
        Timestamp(self.began_ms)
    }

    pub fn chunk_count(&self) -> usize {
        self.chunks.len()
    }

    /// Nearly always one at most.
    pub fn chunks_with(&self, key: &Key) -> Vec<usize> {
        let wanted = fingerprint(key).to_be_bytes();
        (0..self.chunks.len())
            .filter(|&index| {
                self.chunks[index].fingerprints.as_chunks().0.binary_search(&wanted).is_ok()
            })
            .collect()
    }
}

impl Archive {
    pub fn new(store: Arc<dyn SnapshotStore>, scope: &str, cache: &str, layout: String) -> Self {
        Self { store, folder: format!("{FORMAT}/{scope}/{cache}"), layout }
    }

    pub fn fits(&self, manifest: &Manifest) -> bool {
        manifest.layout == self.layout
    }

    /// The finished snapshots, newest first.
    pub async fn names(&self) -> Result<Vec<String>, BoxError> {
        let objects = self.objects("snapshots").await?;
        Ok(objects
            .iter()
            .rev()
            .filter_map(|object| Some(object.strip_suffix(MANIFEST)?.strip_suffix('/')?.to_owned()))
            .collect())
    }

    pub async fn manifest(&self, name: &str) -> Result<Manifest, BoxError> {
        let object = self.get(&format!("snapshots/{name}/{MANIFEST}")).await?;
        let parsing = move || -> Result<_, BoxError> {
            Ok(serde_json::from_slice(&unseal(&object, MAX_LISTING_SIZE)?)?)
        };
        spawn_blocking(parsing)
            .await?
            .map_err(|why| format!("its manifest is damaged: {why}").into())
    }

    /// The chunk as it is stored, if it matches its checksum.
    pub async fn checked_chunk(
        &self,
        manifest: &Manifest,
        index: usize,
    ) -> Result<Bytes, BoxError> {
        let object = self.get(&format!("snapshots/{}/{index}.chunk", manifest.name)).await?;
        if checksum(&object) == manifest.chunks[index].xxh3 {
            Ok(object)
        } else {
            Err(format!("its chunk {index} is damaged").into())
        }
    }

    pub async fn chunk(
        &self,
        manifest: &Manifest,
        index: usize,
        max_value_size: usize,
    ) -> Result<Vec<Saved>, BoxError> {
        let object = self.checked_chunk(manifest, index).await?;
        spawn_blocking(move || Chunk::open(&object, max_value_size)).await?
    }

    /// Its name sorts after every other, even if a clock has gone back.
    pub async fn begin(&self, now: Timestamp) -> Result<Writer<'_>, BoxError> {
        let last =
            self.names().await?.first().and_then(|name| time_of(name)).map_or(0, |last| last.0 + 1);
        let name = stamped(Timestamp(now.0.max(last)));
        Ok(Writer {
            archive: self,
            manifest: Manifest {
                name,
                layout: self.layout.clone(),
                began_ms: now.0,
                entries: 0,
                size: 0,
                chunks: Vec::new(),
            },
        })
    }

    /// Deletes all but the newest `count` snapshots, and the changes that no longer bear on any.
    pub async fn keep_only(&self, count: usize) -> Result<(), BoxError> {
        let kept: Vec<_> = self.names().await?.into_iter().take(count).collect();
        let mut doomed: Vec<_> = self.objects("snapshots").await?.into_iter().collect();
        doomed.retain(|object| kept.iter().all(|name| !object.starts_with(name)));
        // Manifests first, so that a crash leaves no snapshot with parts missing.
        doomed.sort_by_key(|object| !object.ends_with(MANIFEST));
        for object in doomed {
            self.store.delete(&format!("{}/snapshots/{object}", self.folder)).await?;
        }
        // After a clock has gone back, a snapshot's name is later than its beginning.
        let began = async |name: &String| match self.manifest(name).await {
            Ok(manifest) => Some(manifest.began()),
            Err(_) => time_of(name),
        };
        let Some(oldest) = join_all(kept.iter().map(began)).await.into_iter().flatten().min()
        else {
            return Ok(());
        };
        for object in self
            .objects("changes")
            .await?
            .iter()
            .filter(|object| time_of(object) < Some(oldest.minus(MARGIN)))
        {
            self.store.delete(&format!("{}/changes/{object}", self.folder)).await?;
        }
        Ok(())
    }

    /// `order` tells apart two records of one node from one instant.
    pub async fn record_changes(
        &self,
        changes: &Outdated,
        now: Timestamp,
        order: u32,
    ) -> Result<(), BoxError> {
        let name = format!(
            "{}/changes/{:016}-{order:08x}-{:08x}",
            self.folder,
            now.0,
            random_u64() as u32
        );
        self.store.put(&name, seal(changes.encode(&self.layout).as_bytes())?).await
    }

    /// Fails if any that bears on the snapshot is damaged: what it invalidated cannot be known.
    pub async fn changes_since(&self, manifest: &Manifest) -> Result<Outdated, BoxError> {
        let mut all = Outdated::default();
        let objects = self.objects("changes").await?;
        for name in objects.iter().filter(|name| {
            !name.ends_with(".draft") && time_of(name) >= Some(manifest.began().minus(MARGIN))
        }) {
            let text = unseal(&self.get(&format!("changes/{name}")).await?, MAX_LISTING_SIZE)
                .ok()
                .and_then(|text| String::from_utf8(text).ok());
            all.add(
                text.and_then(|text| Outdated::decode(&text, &self.layout))
                    .ok_or_else(|| format!("the record of changes {name} is damaged"))?,
            );
        }
        Ok(all)
    }

    async fn get(&self, name: &str) -> Result<Bytes, BoxError> {
        self.store
            .get(&format!("{}/{name}", self.folder))
            .await?
            .ok_or_else(|| format!("{name} is missing").into())
    }

    /// Only those that are named as this format names them.
    async fn objects(&self, kind: &str) -> Result<BTreeSet<String>, BoxError> {
        let folder = format!("{}/{kind}", self.folder);
        let names = self.store.list(&folder).await?;
        let relative =
            names.iter().filter_map(|name| name.strip_prefix(&folder)?.strip_prefix('/'));
        Ok(relative.filter(|name| time_of(name).is_some()).map(str::to_owned).collect())
    }
}

impl Writer<'_> {
    pub async fn add(&mut self, mut chunk: Chunk) -> Result<(), BoxError> {
        if chunk.fingerprints.is_empty() {
            return Ok(());
        }
        let sealing = move || {
            chunk.fingerprints.sort_unstable();
            chunk.seal().map(|object| (object, chunk.fingerprints))
        };
        let (object, fingerprints) = spawn_blocking(sealing).await??;
        let (index, manifest) = (self.manifest.chunks.len(), &mut self.manifest);
        manifest.entries += fingerprints.len() as u64;
        manifest.size += object.len() as u64;
        manifest.chunks.push(ChunkRecord {
            xxh3: checksum(&object),
            fingerprints: fingerprints.into_iter().flat_map(u32::to_be_bytes).collect(),
        });
        self.put(&format!("{index}.chunk"), object).await
    }

    /// Switches to this snapshot.
    pub async fn finish(self) -> Result<Manifest, BoxError> {
        self.put(MANIFEST, seal(&serde_json::to_vec(&self.manifest)?)?).await?;
        Ok(self.manifest)
    }

    async fn put(&self, name: &str, object: Bytes) -> Result<(), BoxError> {
        self.archive
            .store
            .put(
                &format!("{}/snapshots/{}/{name}", self.archive.folder, self.manifest.name),
                object,
            )
            .await
    }
}

fn stamped(time: Timestamp) -> String {
    format!("{:016}-{:08x}", time.0, random_u64() as u32)
}

fn time_of(name: &str) -> Option<Timestamp> {
    name.split_once('-').filter(|(time, _)| time.len() == 16)?.0.parse().ok().map(Timestamp)
}

fn checksum(object: &[u8]) -> String {
    format!("{:016x}", xxhash_rust::xxh3::xxh3_64(object))
}

mod as_base64 {
    use super::*;

    pub fn serialize<S: serde::Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<u8>, D::Error> {
        BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
