//! A cache's `snapshot` table.

use std::time::Duration;

use serde::Deserialize;

use super::typed::{FromSetting, Typed, get};
use super::units::Period;
use crate::model::{Restore, Retention, SnapshotSpec, StoreSpec};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a TOML table such as { store = \"snapshots\" }")]
pub struct SnapshotTable {
    store: Typed<Option<StoreSpec>>,
    interval: Option<Typed<Period>>,
    restore: Option<Typed<Restore>>,
    retention: Option<Typed<Retention>>,
}

impl SnapshotTable {
    /// None for the store `none`.
    pub fn into_spec(self) -> Option<SnapshotSpec> {
        Some(SnapshotSpec {
            store: self.store.0?,
            interval: get(self.interval).map_or(Duration::from_secs(15 * 60), |period| period.0),
            restore: get(self.restore).unwrap_or(Restore::Blocking),
            retention: get(self.retention).unwrap_or(Retention::LatestAndPrevious),
        })
    }
}

impl FromSetting for Option<StoreSpec> {
    const EXPECTED: &'static str = "a folder, \"s3://BUCKET/FOLDER\", \"custom:NAME\" or \"none\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        Ok(Some(match text.split_once(':') {
            _ if text.eq_ignore_ascii_case("none") => return Ok(None),
            Some(("s3", rest)) if rest.len() > 2 && rest.starts_with("//") => {
                StoreSpec::S3(rest[2..].to_owned())
            }
            Some(("custom", name)) => StoreSpec::Custom(name.to_owned()),
            _ if text.is_empty() || text.contains("://") => {
                return Err(format!("expected {}", Self::EXPECTED));
            }
            _ => StoreSpec::Folder(text.into()),
        }))
    }
}

impl FromSetting for Restore {
    const EXPECTED: &'static str = "\"blocking\", \"background\" or \"on-demand\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        Self::one_of(
            text,
            [
                ("blocking", Self::Blocking),
                ("background", Self::Background),
                ("on-demand", Self::OnDemand),
            ],
        )
    }
}

impl FromSetting for Retention {
    const EXPECTED: &'static str = "\"latest-only\" or \"latest-and-previous\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        Self::one_of(
            text,
            [("latest-only", Self::LatestOnly), ("latest-and-previous", Self::LatestAndPrevious)],
        )
    }
}
