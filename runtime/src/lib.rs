//! Larder's cache engine, inside your program.
//!
//! The engine loads the same policy modules as the service does. Your program imports the
//! policy's crate for its key types, so a wrong key does not compile.
//!
//! ```
//! use larder::Larder;
//! use larder::sdk::json;
//! use music::{ArtistPage, SongKey};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), larder::BoxError> {
//! # let data = tempfile::tempdir()?;
//! let larder = Larder::builder().policies("../policies").data_dir(data.path()).start().await?;
//!
//! let load_song = async || std::io::Result::Ok(json!({"title": "Blue"}));
//! let song = larder.get_or_load(&SongKey { id: 7 }, load_song).await?;
//! assert_eq!(larder.get(&SongKey { id: 7 }).await?, Some(song));
//!
//! larder.invalidate(ArtistPage::partition(3).locale("en")).await?;
//! # Ok(())
//! # }
//! ```
//!
//! If one process needs only a bounded map, with no invalidation races to fear and no rules to
//! change while it runs, a crate such as `quick_cache` or `moka` is simpler.

#![warn(missing_docs)]

// Each group imports only from those below it.
#[doc(hidden)]
pub mod cli;

mod api;

mod engine;

mod config;
mod memory;
mod origin;
mod policy;
mod redis;
mod snapshot;

mod files;
mod telemetry;
mod tls;

mod model;

pub use api::{Builder, Larder};
pub use async_trait::async_trait;
pub use bytes::Bytes;
pub use larder_sdk as sdk;
pub use model::{BoxError, Clock, Error, HookError, LoadError, NotStored, StartError, Unavailable};
pub use snapshot::SnapshotStore;

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/tutorial.md")]
#[doc = include_str!("../../docs/policies.md")]
#[doc = include_str!("../../docs/cookbook.md")]
#[doc = include_str!("../../docs/library.md")]
mod manual {}
