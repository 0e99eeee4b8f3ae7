//! One change, as it is kept until the commit. With Redis, another release may be the one to read it.

use serde::{Deserialize, Serialize};

use super::store::Postponed;
use crate::memory::FillGuard;
use crate::model::{CacheSpec, Facts};

/// One postponed change. Its fields are a stored format.
#[derive(Serialize, Deserialize)]
pub struct Operation {
    /// With its layout. None for a tag.
    pub cache: Option<(String, String)>,
    pub action: Action,
    pub keeps_dependents: bool,
}

/// What an [`Operation`] does.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Update {
        key: String,
        value_base64: Option<String>,
        intent: Option<String>,
        is_for_origin: bool,
        #[serde(default)]
        facts: Facts,
    },
    Entry {
        key: String,
        soft: bool,
    },
    Region {
        region: String,
        soft: bool,
    },
}

impl Operation {
    pub fn new(cache: Option<&CacheSpec>, action: Action, keeps_dependents: bool) -> Self {
        let cache = cache.map(|cache| (cache.name.clone(), cache.layout().to_string()));
        Self { cache, action, keeps_dependents }
    }

    pub fn postponed(self, guard: Option<FillGuard>) -> Postponed {
        Postponed { text: serde_json::json!(self).to_string(), guard }
    }
}
