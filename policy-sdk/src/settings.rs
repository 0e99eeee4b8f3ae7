//! A policy's own settings, from `[settings.MODULE]` in the operator's file.
//!
//! Give the `#[policy]` function one parameter of any type that serde can read. It may also return
//! a `Result`. Settings that it refuses leave the last good ones in force.
//!
//! ```
//! use larder_sdk::prelude::*;
//! # #[derive(Key)]
//! # #[key(cache = "song", returns = Json)]
//! # struct SongKey { id: i64 }
//!
//! #[derive(serde::Deserialize)]
//! #[serde(deny_unknown_fields)]
//! struct Settings {
//!     #[serde(with = "larder_sdk::settings::duration")]
//!     lifetime: Duration,
//! }
//!
//! #[policy]
//! fn music(settings: Settings) -> Result<Policy, &'static str> {
//!     if settings.lifetime > days(1) {
//!         return Err("`lifetime` must be a day or less");
//!     }
//!     Ok(Policy::new().cache(SongKey::cache().expire_after_write(settings.lifetime)))
//! }
//!
//! assert!(music(Settings { lifetime: days(2) }).is_err());
//! ```

use std::fmt::Display;

use serde::de::DeserializeOwned;

use crate::Policy;

/// For `#[serde(with = …)]`: reads a duration such as `"500ms"` or `"10 min"`.
pub mod duration {
    use std::time::Duration;

    use serde::de::{Deserialize, Deserializer, Error};

    /// Called by serde.
    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
        super::parse_duration(&String::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

/// Reads a duration as `larder.toml` does.
pub fn parse_duration(text: &str) -> Result<std::time::Duration, String> {
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err(format!("`{text}` could mean minutes or months; write `min` or `months`"));
    }
    humantime::parse_duration(&text.trim().to_lowercase()).map_err(|_| {
        format!(
            "expected a duration with a unit, such as \"500ms\", \"30s\" or \"10m\", not `{text}`"
        )
    })
}

#[doc(hidden)]
pub fn read<T: DeserializeOwned>(json: &str) -> Result<T, String> {
    // From a tree, so that an error names no line of a text that the operator never saw.
    let tree: serde_json::Value = serde_json::from_str(json).map_err(|error| error.to_string())?;
    serde_path_to_error::deserialize(tree).map_err(|error| match error.path().iter().len() {
        0 => error.inner().to_string(),
        _ => format!("`{}`: {}", error.path(), error.inner()),
    })
}

#[doc(hidden)]
pub fn expect_none(json: &str) -> Result<(), String> {
    if json == "{}" { Ok(()) } else { Err("it takes no settings; remove the table".to_owned()) }
}

/// What a `#[policy]` function can return.
pub trait IntoPolicy {
    /// The policy, or why there is none.
    fn into_policy(self) -> Result<Policy, String>;
}

impl IntoPolicy for Policy {
    fn into_policy(self) -> Result<Policy, String> {
        Ok(self)
    }
}

impl<E: Display> IntoPolicy for Result<Policy, E> {
    fn into_policy(self) -> Result<Policy, String> {
        self.map_err(|why| why.to_string())
    }
}
