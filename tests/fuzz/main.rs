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
#[path = "../../runtime/src/api/resp/frame.rs"]
mod frame;
#[path = "../../runtime/src/api/resp/glob.rs"]
mod glob;
#[path = "../../runtime/src/model/mod.rs"]
mod model;
#[path = "../../runtime/src/redis/record.rs"]
mod record;

mod targets;

fn run(data: &[u8]) {
    static TARGET: std::sync::LazyLock<fn(&[u8])> =
        std::sync::LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
            Ok("keys") => targets::keys,
            Ok("frames") => targets::frames,
            Ok("entries") => targets::entries,
            Ok("snapshots") => targets::snapshots,
            _ => panic!("set FUZZ_TARGET to keys, frames, entries or snapshots"),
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
