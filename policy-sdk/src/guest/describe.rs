//! Declarations, in the WIT's types.

use super::wit;
use crate::moment::whole_millis;
use crate::spec::{
    Declaration, MissPolicy, Part, PartKind, Plan, Role, Setting, SingleFlight, ValueKind,
};

pub fn cache(
    name: &str,
    parts: Vec<Part>,
    value_kind: ValueKind,
    hooks: wit::Hooks,
    declared: Declaration,
) -> wit::Cache {
    wit::Cache {
        name: name.to_owned(),
        parts: parts.into_iter().map(part).collect(),
        value_kind: match value_kind {
            ValueKind::Json => wit::ValueKind::Json,
            ValueKind::Bytes => wit::ValueKind::Bytes,
            ValueKind::Boolean => wit::ValueKind::Boolean,
            ValueKind::OneOf(names) => wit::ValueKind::OneOf(names),
        },
        plan: match declared.plan {
            Plan::Exact => wit::Plan::Exact,
            Plan::Indexed => wit::Plan::Indexed,
            Plan::Membership { cache_false } => wit::Plan::Membership(cache_false),
            Plan::EnumSets(names) => wit::Plan::EnumSets(names),
        },
        miss_policy: match declared.miss_policy {
            MissPolicy::Load => wit::MissPolicy::Load,
            MissPolicy::FallbackOnFailure => wit::MissPolicy::FallbackOnFailure,
            MissPolicy::LoadInBackground => wit::MissPolicy::LoadInBackground,
        },
        hooks,
        settings: declared.settings.into_iter().filter_map(setting).collect(),
        global: declared.global,
        depends_on: declared.depends_on,
        miss_clears_dependents: declared.miss_clears_dependents,
        indexes: declared.indexes,
        key_version: declared.key_version,
    }
}

fn part(part: Part) -> wit::Part {
    wit::Part {
        name: part.name,
        kind: match part.kind {
            PartKind::Text => wit::PartKind::Text,
            PartKind::Integer { min, max } => {
                wit::PartKind::Integer(wit::IntegerRange { min, max })
            }
            PartKind::Boolean => wit::PartKind::Boolean,
            PartKind::OneOf(names) => wit::PartKind::OneOf(names),
        },
        role: match part.role {
            Role::Plain => wit::PartRole::Plain,
            Role::Partition => wit::PartRole::Partition,
            Role::Matchable => wit::PartRole::Matchable,
        },
        nullable: part.nullable,
        normalized: part.hook.is_some(),
    }
}

fn setting(setting: Setting) -> Option<wit::Setting> {
    Some(match setting {
        Setting::ExpireAfterWrite(time) => wit::Setting::ExpireAfterWrite(whole_millis(time)),
        Setting::ExpireAfterAccess(time) => wit::Setting::ExpireAfterAccess(whole_millis(time)),
        Setting::ExpiryJitter(percent) => wit::Setting::ExpiryJitter(percent),
        Setting::EarlyRefresh(time) => wit::Setting::EarlyRefresh(whole_millis(time)),
        Setting::StaleOnFailure(time) => wit::Setting::StaleOnFailure(whole_millis(time)),
        Setting::StaleOnTimeout(time) => wit::Setting::StaleOnTimeout(whole_millis(time)),
        Setting::RememberAbsence(time) => wit::Setting::RememberAbsence(whole_millis(time)),
        Setting::LoadTimeout(time) => wit::Setting::LoadTimeout(whole_millis(time)),
        Setting::MaxConcurrentLoads(limit) => wit::Setting::MaxConcurrentLoads(limit),
        Setting::MaxEntries(limit) => wit::Setting::MaxEntries(limit),
        Setting::SingleFlight(scope) => wit::Setting::SingleFlight(match scope {
            SingleFlight::None => wit::SingleFlight::None,
            SingleFlight::Local => wit::SingleFlight::Local,
            SingleFlight::Redis => wit::SingleFlight::Redis,
        }),
        Setting::RevalidateFor(_) | Setting::SoftTimeout(_) | Setting::MaxLoadsPerPartition(_) => {
            return None;
        }
    })
}
