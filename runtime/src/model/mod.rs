//! Keys, specs, entries, targets and outcomes: plain data, with no I/O.

mod binding;
mod change;
mod clock;
mod entry;
mod error;
mod file_state;
mod key;
mod limits;
mod origin;
mod outcome;
mod redis;
mod region;
mod settings;
mod spec;
pub mod text;
mod value;

pub use binding::GivenPart;
pub use change::{Change, ClaimId, Position, SHARDS, random_u64};
pub use clock::{Clock, LONGEST, Timestamp};
pub use entry::{Entry, EntryId, Trust};
pub use error::{BoxError, Error, Hook, HookError, LoadError, StartError, Unavailable};
pub use file_state::FileState;
pub use key::{Key, Part, PartList};
pub use larder_sdk::spec::{MissPolicy, PartKind, Plan, Role, SingleFlight, ValueKind};
pub use limits::Limits;
pub use origin::{OriginSpec, UrlTemplate};
pub use outcome::{Answer, Directives, Forwarded, NotStored, Source, Stored, Tier};
pub use redis::{OnOutage, RawTarget, RedisServers, RedisSpec, Secret};
pub use region::{Region, Selection, Strength, Tags};
pub use settings::{Lifetime, Overrides, Settings};
pub use spec::{CacheSpec, Hooks, PartSpec};
pub use value::Value;
