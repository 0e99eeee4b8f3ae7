//! `/v1/trace`: this node's traffic, one JSON object a line.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use foldhash::fast::FixedState;
use futures_util::{StreamExt, stream};
use serde_json::value::RawValue;
use tokio::time::{sleep, timeout};

use crate::api::http::problem::{Problem, Reply};
use crate::api::http::request::{query, values};
use crate::api::http::route::Call;
use crate::api::http::{reply, target};
use crate::config::parse_duration;
use crate::engine::{Engine, Recorded, Recording, Rules, Traffic};
use crate::model::{
    CACHING_HEADERS, CacheSpec, Facts, Key, LONGEST, TRACE_VERSION, TraceLine, TraceOp, Value,
    ValueKind,
};

/// A larger value is recorded by its size.
const MAX_VALUE: usize = 64 << 10;
const MAX_KEYS_REMEMBERED: usize = 1 << 20;
const RECORDS_PER_CHUNK: usize = 256;
/// An empty line shows whether the client is still there.
const HEARTBEAT: Duration = Duration::from_secs(1);

pub async fn get(Call { service, engine, request, .. }: Call<'_>) -> Reply {
    let (mut duration, mut has_values) = (LONGEST, true);
    for (name, text) in query::parse(request.uri())?.0 {
        match (&*name, values::flag(&text)) {
            ("duration", _) => duration = parse_duration(&text).map_err(Problem::bad_request)?,
            ("values", Ok(flag)) => has_values = flag,
            _ => {
                return Err(Problem::bad_request(
                    "the parameters here are `duration`, and `values` as `true` or `false`",
                ));
            }
        }
    }
    let mut writer = Writer {
        engine: service.engine.clone(),
        recording: engine.start_recording()?,
        has_values,
        known: HashSet::default(),
        text: String::new(),
    };
    writer.push(&TraceLine {
        version: Some(TRACE_VERSION),
        unix_ms: Some(writer.recording.began.0),
        ..TraceLine::default()
    });
    let first = std::mem::take(&mut writer.text);
    let rest = stream::unfold(writer, async |mut writer| Some((writer.next_chunk().await, writer)));
    let lines = stream::iter([first]).chain(rest.take_until(sleep(duration)));
    Ok(reply::stream("application/x-ndjson", lines, service))
}

/// Turns a recording into the lines of a trace.
struct Writer {
    engine: Arc<Engine>,
    recording: Recording,
    has_values: bool,
    /// Hashes of the keys whose value the trace has told.
    known: HashSet<u64>,
    text: String,
}

impl Writer {
    async fn next_chunk(&mut self) -> String {
        let mut records = Vec::new();
        if timeout(HEARTBEAT, self.recording.records.recv_many(&mut records, RECORDS_PER_CHUNK))
            .await
            .is_err()
        {
            return "\n".to_owned();
        }
        let ms = records.last().map_or(0, |record| self.ms(record));
        records.into_iter().for_each(|record| self.write(record));
        if let lost @ 1.. = self.recording.take_lost() {
            self.push(&TraceLine {
                ms,
                op: TraceOp::Gap,
                lost: Some(lost),
                ..TraceLine::default()
            });
        }
        std::mem::take(&mut self.text)
    }

    fn ms(&self, record: &Recorded) -> u64 {
        record.at.since(self.recording.began).as_millis() as u64
    }

    fn write(&mut self, record: Recorded) {
        let ms = self.ms(&record);
        // Keys of a layout that has just ended cannot be written out.
        let Ok(cache) =
            record.cache.as_ref().map(|spec| self.engine.in_force(spec).ok_or(())).transpose()
        else {
            return;
        };
        match (cache.as_ref().map(|cache| &*cache.tiers.rules), record.what) {
            (cache, Traffic::Invalidated(selection, strength)) => {
                let target = Some(target::as_target(
                    &self.engine,
                    cache.map(|cache| &*cache.spec),
                    &selection,
                    strength,
                ));
                self.push(&TraceLine {
                    ms,
                    op: TraceOp::Invalidate,
                    target,
                    ..TraceLine::default()
                });
            }
            (Some(cache), Traffic::Missed(key, profile)) => {
                self.push(&under(profile, cache, line(ms, TraceOp::Miss, cache, &key)))
            }
            (Some(cache), Traffic::Peeked(key)) => self.push(&line(ms, TraceOp::Peek, cache, &key)),
            (Some(cache), Traffic::Hit(key, value, profile)) => {
                self.push(&under(profile, cache, line(ms, TraceOp::Read, cache, &key)));
                if self.remember(&cache.spec, &key) {
                    self.tell(line(ms, TraceOp::Load, cache, &key), &cache.spec, &key, value);
                }
            }
            (Some(cache), Traffic::Loaded(key, value, facts)) => self.tell(
                self.with(facts, line(ms, TraceOp::Load, cache, &key)),
                &cache.spec,
                &key,
                value,
            ),
            (Some(cache), Traffic::Written(key, value, facts)) => self.tell(
                self.with(facts, line(ms, TraceOp::Write, cache, &key)),
                &cache.spec,
                &key,
                value,
            ),
            (None, _) => {}
        }
    }

    /// A header that a policy names may be as private as a value.
    fn with(&self, Facts { status, headers, took }: Facts, line: TraceLine) -> TraceLine {
        let is_shown = |name: &str| self.has_values || CACHING_HEADERS.contains(&name);
        let headers = headers.0.into_iter().filter(|(name, _)| is_shown(name)).collect();
        TraceLine {
            status,
            headers,
            took_ms: took.map(|took| took.as_micros() as f64 / 1e3),
            ..line
        }
    }

    /// Returns whether the key is new.
    fn remember(&mut self, cache: &CacheSpec, key: &Key) -> bool {
        if self.known.len() == MAX_KEYS_REMEMBERED {
            self.known.clear();
        }
        self.known.insert(FixedState::default().hash_one((&cache.name, key)))
    }

    fn tell(&mut self, mut line: TraceLine, cache: &CacheSpec, key: &Key, value: Option<Value>) {
        self.remember(cache, key);
        if let Some(value) = value {
            let bytes = &value.bytes;
            let is_shown =
                self.has_values && bytes.len() <= MAX_VALUE && cache.value_kind != ValueKind::Bytes;
            // Outside its strings, where it is escaped, a line break in JSON is only space.
            let json = is_shown.then(|| String::from_utf8_lossy(bytes).replace(['\n', '\r'], " "));
            line.value = json.and_then(|json| RawValue::from_string(json).ok());
            if line.value.is_none() {
                (line.digest, line.size) =
                    (Some(format!("{:016x}", value.digest())), Some(bytes.len()));
            }
        }
        self.push(&line);
    }

    fn push(&mut self, line: &TraceLine) {
        self.text.extend(serde_json::to_string(line));
        self.text.push('\n');
    }
}

fn under(profile: Option<u32>, cache: &Rules, line: TraceLine) -> TraceLine {
    let profile = profile.and_then(|index| cache.spec.profiles.get(index as usize));
    TraceLine { profile: profile.map(|(name, _)| name.clone()), ..line }
}

fn line(ms: u64, op: TraceOp, cache: &Rules, key: &Key) -> TraceLine {
    let key = serde_json::from_value(cache.key_as_json(key)).ok();
    TraceLine { ms, op, cache: Some(cache.spec.name.clone()), key, ..TraceLine::default() }
}
