//! Reads a trace of either kind into the steps of a replay.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use foldhash::HashMap;
use larder_sdk::{NamedParts, Selector, Target};

use crate::api::http::read_target;
use crate::engine::owned;
use crate::model::{
    Facts, Headers, TRACE_VERSION, Timestamp, TraceLine, TraceOp, given_json, text,
};

#[derive(Default)]
pub struct Trace {
    pub steps: Vec<Step>,
    /// Each key once.
    pub names: Vec<Name>,
    pub lost: u64,
    /// When it was recorded, if it tells.
    pub began: Option<Timestamp>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Name {
    /// A line of a file of keys: the parts in order, joined by colons.
    InOrder(String),
    Recorded {
        cache: String,
        parts: NamedParts,
    },
}

pub struct Step {
    pub line: usize,
    pub at: Duration,
    pub action: Action,
    /// What came with the content of the action.
    pub facts: Facts,
    pub profile: Option<String>,
}

/// A number is a position in [`Trace::names`].
pub enum Action {
    /// With what the origin had by then, if the trace tells.
    Read(usize, Option<Content>),
    Peek(usize),
    Change(usize, Content),
    Write(usize, Content),
    Invalidate(Box<Target>),
}

#[derive(Clone, PartialEq)]
pub enum Content {
    Absent,
    Json(Bytes),
    /// A value that was left out.
    Like {
        digest: String,
        size: usize,
    },
}

#[derive(Default)]
struct Reader {
    trace: Trace,
    numbers: HashMap<Name, usize>,
    /// For each key, the step that a `load` would be about, and whether that is a miss.
    open_reads: HashMap<usize, (usize, bool)>,
}

impl Trace {
    pub fn read(path: &Path, only: Option<&str>, interval: Duration) -> anyhow::Result<Self> {
        let bytes = std::fs::read(path).context("cannot read it")?;
        let text = text::decode(&bytes).map_err(anyhow::Error::msg)?.replace("\r\n", "\n");
        let lines =
            (1..).zip(text.split(['\n', '\r']).map(str::trim)).filter(|(_, line)| !line.is_empty());
        let (mut reader, is_recorded) = (Reader::default(), text.trim_start().starts_with('{'));
        for (line, text) in lines {
            if is_recorded {
                reader.add_recorded(line, text, only).with_context(|| format!("line {line}"))?;
            } else {
                let at = interval.saturating_mul(reader.trace.steps.len() as u32);
                let action = Action::Read(reader.number(Name::InOrder(text.to_owned())), None);
                reader.trace.steps.push(Step {
                    line,
                    at,
                    action,
                    facts: Facts::default(),
                    profile: None,
                });
            }
        }
        ensure!(
            !reader.trace.names.is_empty(),
            "it has no keys to replay; give one key a line, or what `larder record` writes"
        );
        Ok(reader.trace)
    }
}

impl Reader {
    fn number(&mut self, name: Name) -> usize {
        *self.numbers.entry(name).or_insert_with_key(|name| {
            self.trace.names.push(name.clone());
            self.trace.names.len() - 1
        })
    }

    fn add_recorded(&mut self, line: usize, text: &str, only: Option<&str>) -> anyhow::Result<()> {
        let TraceLine {
            ms,
            op,
            version,
            cache,
            key,
            value,
            digest,
            size,
            target,
            lost,
            unix_ms,
            took_ms,
            status,
            headers,
            profile,
        } = serde_json::from_str(text).map_err(|error| {
            anyhow::anyhow!(
                "it is no line of a trace: {}",
                error.to_string().replace(" line 1", "")
            )
        })?;
        let is_wanted = |cache: &str| only.is_none_or(|only| only == cache);
        let content = match (value, digest) {
            (Some(json), _) => Content::Json(json.get().to_owned().into()),
            (None, Some(digest)) => Content::Like { digest, size: size.unwrap_or_default() },
            (None, None) => Content::Absent,
        };
        let took = took_ms
            .map(|ms| Duration::try_from_secs_f64(ms / 1e3))
            .transpose()
            .context("its `took_ms` is no length of time")?;
        let headers = Headers(
            headers.into_iter().map(|(name, value)| (name.to_ascii_lowercase(), value)).collect(),
        );
        let facts = Facts { status, headers, took };
        self.trace.began = self.trace.began.or(unix_ms.map(Timestamp));
        let action = match (op, cache.zip(key)) {
            (TraceOp::Begin, _) if version > Some(TRACE_VERSION) => {
                bail!("a newer Larder recorded it; use that one")
            }
            (TraceOp::Begin | TraceOp::Gap, _) => {
                self.trace.lost = self.trace.lost.saturating_add(lost.unwrap_or_default());
                return Ok(());
            }
            (TraceOp::Invalidate, _) => {
                let target = read_target(&target.context("it has no `target`")?.to_string())?;
                if cache_of(&target).is_some_and(|cache| !is_wanted(cache)) {
                    return Ok(());
                }
                Action::Invalidate(Box::new(target))
            }
            (_, None) => bail!("it needs a `cache` and a `key`"),
            (_, Some((cache, _))) if !is_wanted(&cache) => return Ok(()),
            (_, Some((cache, key))) => {
                let number =
                    self.number(Name::Recorded { cache, parts: owned(given_json(&key).collect()) });
                let open = self.open_reads.remove(&number);
                match (op, open) {
                    (TraceOp::Read | TraceOp::Miss, _) => {
                        let this = (self.trace.steps.len(), op == TraceOp::Miss);
                        self.open_reads
                            .insert(number, open.filter(|&(_, is_miss)| is_miss).unwrap_or(this));
                        Action::Read(number, None)
                    }
                    (TraceOp::Peek, _) => {
                        self.open_reads.extend(open.map(|open| (number, open)));
                        Action::Peek(number)
                    }
                    (TraceOp::Load, Some((step, _))) => {
                        let step = &mut self.trace.steps[step];
                        (step.action, step.facts) = (Action::Read(number, Some(content)), facts);
                        return Ok(());
                    }
                    (TraceOp::Write, _) => Action::Write(number, content),
                    _ => Action::Change(number, content),
                }
            }
        };
        self.trace.steps.push(Step { line, at: Duration::from_millis(ms), action, facts, profile });
        Ok(())
    }
}

pub fn cache_of(target: &Target) -> Option<&str> {
    match &target.selector {
        Selector::Entry { cache, .. }
        | Selector::Partition { cache, .. }
        | Selector::All { cache } => Some(cache),
        _ => None,
    }
}
