//! A typed client for a running Larder service. It takes a policy's own key types, and needs no
//! WebAssembly runtime.
//!
//! ```
//! use larder_client::Client;
//! use larder_client::sdk::json;
//! use music::{ArtistPage, SongKey};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), larder_client::Error> {
//! # let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
//! # let url = &format!("http://{closed}");
//! let larder = Client::new(url)?;
//!
//! // If the service is down, the loader is simply run.
//! let load_song = async || std::io::Result::Ok(json!({"title": "Blue"}));
//! let song = larder.get_or_load(&SongKey { id: 7 }, load_song).await?;
//! assert_eq!(song, json!({"title": "Blue"}));
//!
//! // An invalidation that did not arrive is never passed over in silence.
//! if let Err(error) = larder.invalidate(ArtistPage::partition(3).locale("en")).await {
//!     eprintln!("to be retried: {error}");
//! }
//! # Ok(())
//! # }
//! ```

#![warn(missing_docs)]

mod batch;
mod client;
mod error;
mod item;
mod lease;
mod load;
#[doc(hidden)]
pub mod transport;
#[doc(hidden)]
pub mod wire;

pub use client::Client;
pub use error::{BoxError, Error};
pub use larder_sdk as sdk;
