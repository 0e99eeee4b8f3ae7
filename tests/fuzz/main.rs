//! Fuzz targets for the parsers that Larder has of its own. `FUZZ_TARGET` chooses one.
//!
//! They are private to the service, and instrumenting all of it would take long, so their files are included.

#![cfg_attr(fuzzing, no_main)]
#![allow(dead_code, unused_imports, reason = "the included files have more than their parsers")]
#![allow(clippy::unwrap_used, reason = "a failed unwrap is a finding")]

#[path = "../../runtime/src/snapshot/changes.rs"]
mod changes;
#[path = "../../runtime/src/snapshot/chunk.rs"]
mod chunk;
#[path = "../../runtime/src/origin/postgres/feed/cursors.rs"]
mod cursors;
#[path = "../../runtime/src/origin/http/encoding.rs"]
mod encoding;
#[path = "../../runtime/src/api/resp/frame.rs"]
mod frame;
#[path = "../../runtime/src/api/resp/glob.rs"]
mod glob;
#[path = "../../runtime/src/api/http/head.rs"]
mod head;
#[path = "../../runtime/src/model/mod.rs"]
mod model;
#[path = "../../runtime/src/redis/names.rs"]
mod names;
#[path = "../../runtime/src/origin/error.rs"]
mod origin_error;
#[path = "../../runtime/src/origin/postgres/parameters.rs"]
mod parameters;
#[path = "../../runtime/src/redis/record.rs"]
mod record;
#[path = "../../runtime/src/redis/net/slot_ranges.rs"]
mod slot_ranges;
#[path = "../../runtime/src/origin/postgres/feed/snapshot.rs"]
mod snapshot;
#[path = "../../runtime/src/origin/http/status.rs"]
mod status;
#[path = "../../runtime/src/origin/postgres/feed/transactions.rs"]
mod transactions;
#[path = "../../runtime/src/redis/table/view.rs"]
mod view;

/// What the origins' files import.
mod origin {
    pub(crate) use crate::origin_error::*;

    pub mod contract {
        pub type Outcome<T> = Result<T, super::OriginError>;
        /// Small, so that an input can reach it.
        pub const MAX_CHANGES: usize = 4;
    }

    pub mod sql {
        pub type FeedRecord = Option<Vec<Option<String>>>;
    }
}

/// What `view.rs` and `names.rs` import.
mod redis {
    pub(crate) use crate::record;
}
#[path = "../../runtime/src/redis/net/slot.rs"]
mod net;

/// All that `head.rs` needs of its neighbour.
mod request {
    pub mod access {
        #[derive(Default)]
        pub struct Credentials<'a> {
            pub host: Option<&'a [u8]>,
            pub authorization: Option<&'a [u8]>,
            pub origin: Option<&'a [u8]>,
            pub fetch_site: Option<&'a [u8]>,
        }
    }
}

mod servers;
mod targets;
mod texts;

fn run(data: &[u8]) {
    static TARGET: std::sync::LazyLock<fn(&[u8])> =
        std::sync::LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
            Ok("keys") => targets::keys,
            Ok("frames") => targets::frames,
            Ok("entries") => targets::entries,
            Ok("snapshots") => targets::snapshots,
            Ok("spellings") => texts::spellings,
            Ok("parts") => texts::parts,
            Ok("headers") => texts::headers,
            Ok("bodies") => texts::bodies,
            Ok("rows") => texts::rows,
            Ok("releases") => texts::releases,
            Ok("redirects") => servers::redirects,
            Ok("postgres") => servers::postgres,
            Ok("cutoffs") => servers::cutoffs,
            Ok("slots") => servers::slots,
            Ok("pgoutput") => servers::pgoutput,
            _ => panic!("set FUZZ_TARGET to one of those that scripts/fuzz lists"),
        });
    TARGET(data);
}

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|data: &[u8]| run(data));

/// Without the fuzzer, it replays the files that it is given.
#[cfg(not(fuzzing))]
fn main() {
    std::env::args().skip(1).for_each(|file| run(&std::fs::read(file).unwrap()));
}
