//! Keys, specs, entries, targets and outcomes: plain data, with no I/O.

mod binding;
mod clock;
mod entry;
mod error;
mod file_state;
mod key;
mod limits;
mod origin;
mod outcome;
mod region;
mod settings;
mod spec;
pub mod text;
mod value;

pub use binding::GivenPart;
pub use clock::{Clock, LONGEST, Timestamp};
pub use entry::{Entry, EntryId};
pub use error::{BoxError, Error, Hook, HookError, LoadError, StartError};
pub use file_state::FileState;
pub use key::{Key, Part, PartList};
pub use larder_sdk::spec::{MissPolicy, PartKind, Plan, Role, SingleFlight, ValueKind};
pub use limits::Limits;
pub use origin::{OriginSpec, UrlTemplate};
pub use outcome::{Answer, Directives, Forwarded, NotStored, Source, Stored, Tier};
pub use region::{Region, Selection, Strength, Tags};
pub use settings::{Lifetime, Overrides, Settings};
pub use spec::{CacheSpec, Hooks, Layout, PartSpec};
pub use value::Value;
