//! Write Larder cache policies in Rust.
//!
//! A policy declares caches and the rules that they follow. Build it as a `cdylib` for
//! `wasm32-unknown-unknown` and drop the module into the service's `policies/` folder.
//!
//! ```
//! use larder_sdk::prelude::*;
//!
//! #[derive(serde::Serialize, serde::Deserialize)]
//! pub struct Song {
//!     pub title: String,
//!     pub stable: bool,
//! }
//!
//! #[derive(Key)]
//! #[key(cache = "song", returns = Song)]
//! pub struct SongKey {
//!     pub id: i64,
//! }
//!
//! #[policy]
//! fn music() -> Policy {
//!     Policy::new().cache(SongKey::cache().expire_after_write(minutes(10)).cache_if(|song| song.stable))
//! }
//!
//! // Rules are ordinary Rust, so plain `cargo test` can try them.
//! let draft = Song { title: "Untitled".into(), stable: false };
//! assert!(!music().rules::<SongKey>().stores(&SongKey { id: 7 }, &draft));
//! ```
//!
//! Start at [`Key`](trait@Key) for keys, and at [`Cache`] for rules. A hook's answer must depend
//! on its arguments and the [`settings`] alone: the host runs many copies of a policy, and
//! remembers their answers.

mod age;
mod cache;
mod cache_control;
mod call;
pub mod codec;
mod decision;
mod decisions;
mod facts;
#[cfg(any(target_arch = "wasm32", test))]
#[doc(hidden)]
pub mod guest;
mod json;
mod key;
mod moment;
mod part;
mod parts;
mod policy;
mod profile;
pub mod settings;
pub mod shape;
pub mod spec;
pub mod storage;
mod target;
mod time;

pub use larder_sdk_macros::{Choice, Key, Parts, policy};
pub use log;
#[doc(hidden)]
pub use serde_json;

pub use age::{Age, Entry, Hit};
pub use cache::Cache;
pub use cache_control::CacheControl;
pub use call::CallRules;
pub use codec::{Bytes, Choice};
pub use decision::{Action, Decision, Judged};
pub use decisions::{Failure, Refresh, Rules};
pub use facts::{Candidate, Cause, Facts, Previous};
pub use json::Json;
pub use key::Key;
pub use moment::Time;
#[doc(hidden)]
pub use part::Spelling;
pub use part::{IntoPart, NamedParts, PartText, Parts, Scalar, SinglePart, name_parts};
pub use parts::{Date, Decimal, List, Uuid};
pub use policy::Policy;
pub use profile::Profile;
pub use spec::SingleFlight;
pub use target::{Selector, Target};
pub use time::{days, hours, millis, minutes, seconds};

/// All that a typical policy needs.
pub mod prelude {
    pub use std::time::Duration;

    pub use crate::{
        Action, Bytes, Cache, Cause, Choice, Date, Decimal, Decision, Facts, Failure, Hit, Json,
        Key, List, Parts, Policy, Previous, Refresh, SingleFlight, Target, Time, Uuid, days, hours,
        json, log, millis, minutes, policy, seconds, storage,
    };
}
