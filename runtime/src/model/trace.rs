//! A line of a recorded trace. `docs/policies.md` describes the format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::present;

pub const TRACE_VERSION: u32 = 1;

#[derive(Debug, Default, Deserialize, Serialize)]
pub struct TraceLine {
    /// Since the trace began.
    #[serde(default)]
    pub ms: u64,
    pub op: TraceOp,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cache: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<Map<String, Value>>,
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub value: Option<Box<RawValue>>,
    /// These two stand for a value that is left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lost: Option<u64>,
    /// In the first line: the time at which the trace began.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unix_ms: Option<u64>,
    /// These three are the facts of a load or a write.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub took_ms: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    /// The profile that a read has chosen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum TraceOp {
    /// The first line, with the `version`.
    #[default]
    Begin,
    Read,
    /// A read that had to wait for a load.
    Miss,
    /// A read that may not load.
    Peek,
    /// The origin had this value, or none, at the key's first miss that is still open, or else at its last read.
    Load,
    /// The origin changes, and the cache is not told.
    Change,
    Write,
    Invalidate,
    /// The recorder fell behind, and `lost` some lines.
    Gap,
}
