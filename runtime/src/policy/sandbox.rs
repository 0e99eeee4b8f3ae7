//! Turns the bytes of a module into a policy that can be called.

use std::borrow::Cow;
use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use wasmtime::component::{Component, HasSelf, Linker};
use wasmtime::{Cache, CacheConfig, Config, Engine, Module};
use wit_component::ComponentEncoder;

use super::bindings::{self, extended, wit};
use super::deadline::Deadline;
use super::instance::{Blueprint, Fault, Guest, TICK};
use super::{Binary, Policy, describe, module_name, probe};
use crate::model::{CacheSpec, Digest, Limits};

pub const NO_SETTINGS: &str = "{}";
const EXTENSION: &str = "larder:decisions/hooks@1.0.0";
const NO_JAVASCRIPT: &str = "a crate that it uses calls JavaScript for the time or for randomness, and a policy has neither. For chrono, write `chrono = { version = \"0.4\", default-features = false }` in Cargo.toml, and take the time from the hook's arguments. For another crate, turn off its `js` or `wasm-bindgen` feature; `cargo tree --target wasm32-unknown-unknown -i wasm-bindgen` names it";
const HOW_TO_BUILD: &str = "build it against larder-sdk, as a cdylib for wasm32-unknown-unknown";

pub struct Sandbox {
    engine: Engine,
    linker: Linker<Guest>,
    pub limits: Arc<Limits>,
    deadline: Deadline,
    /// By name and version, for as long as anything holds them.
    loaded: Mutex<HashMap<(String, String), Weak<Policy>>>,
}

impl Sandbox {
    /// With no `data_dir`, nothing that it compiles is kept.
    pub fn new(data_dir: Option<&Path>, limits: Arc<Limits>) -> Result<Self, String> {
        let mut config = Config::new();
        // A guest runs on its caller's stack, which is 2 MiB for a tokio worker.
        config.epoch_interruption(true).max_wasm_stack(512 << 10).wasm_backtrace_max_frames(None);
        config.cache(data_dir.and_then(|data_dir| {
            let warn = |error: &_| {
                tracing::warn!(
                    "policies are compiled at every start, as {} cannot be used: {error:#}; set `data_dir` to a writable folder",
                    data_dir.display()
                )
            };
            compile_cache(data_dir).inspect_err(warn).ok()
        }));
        let set_up = || -> wasmtime::Result<Self> {
            let engine = Engine::new(&config)?;
            let mut linker = Linker::new(&engine);
            bindings::Policy::add_to_linker::<_, HasSelf<_>>(&mut linker, |guest| guest)?;
            keep_time(&engine)?;
            let deadline = Deadline::new(limits.compile_timeout);
            Ok(Self { engine, linker, limits, deadline, loaded: Mutex::default() })
        };
        set_up().map_err(|error| format!("cannot set up the WebAssembly sandbox: {error:#}"))
    }

    /// Takes a component, or the core module that cargo builds. Compiling blocks for a while.
    pub fn load(&self, name: &str, binary: &Binary, settings: &str) -> Result<Arc<Policy>, String> {
        if let Some(policy) = self.recall(name, binary, settings) {
            return Ok(policy);
        }
        // The libraries that read a module are not proof against every file.
        let policy = catch_unwind(AssertUnwindSafe(|| self.compile(name, binary, settings)))
            .unwrap_or_else(|_| Err(format!("it is malformed; {HOW_TO_BUILD}")))
            .map(Arc::new)?;
        let mut loaded = self.loaded.lock();
        loaded.retain(|_, policy| policy.strong_count() > 0);
        loaded.insert((name.to_owned(), policy.version.clone()), Arc::downgrade(&policy));
        Ok(policy)
    }

    /// Like [`load`](Self::load), within `limits.compile_timeout`.
    pub fn load_in_time(
        self: &Arc<Self>,
        name: String,
        binary: Binary,
        settings: String,
    ) -> Result<Arc<Policy>, String> {
        let sandbox = self.clone();
        match self.recall(&name, &binary, &settings) {
            Some(policy) => Ok(policy),
            None => self.deadline.run(move || sandbox.load(&name, &binary, &settings)),
        }
    }

    fn recall(&self, name: &str, binary: &Binary, settings: &str) -> Option<Arc<Policy>> {
        self.loaded.lock().get(&(name.to_owned(), version_of(binary, settings)))?.upgrade()
    }

    fn compile(&self, name: &str, binary: &Binary, settings: &str) -> Result<Policy, String> {
        let bytes = binary.bytes();
        let component = Component::from_binary(&self.engine, &as_component(&self.engine, bytes)?)
            .map_err(|error| format!("it does not compile: {error:#}"))?;
        let linked = self.linker.instantiate_pre(&component).map_err(|error| {
            format!("it imports something that policies do not get: {error:#}; {HOW_TO_BUILD}")
        })?;
        let rules = wit::GuestIndices::new(&linked).map_err(|error| {
            format!("it is not a Larder policy ({error:#}); mark a function `#[policy]`, and {HOW_TO_BUILD}")
        })?;
        let is_extended = component.get_export_index(None, EXTENSION).is_some();
        let extended = is_extended.then(|| extended::GuestIndices::new(&linked)).transpose();
        let blueprint = Blueprint {
            name: name.into(),
            extended: extended.map_err(|error| {
                format!("its `{EXTENSION}` does not fit ({error:#}); {HOW_TO_BUILD}")
            })?,
            module: linked,
            rules,
            settings: settings.to_owned(),
            limits: self.limits.clone(),
            may_log: true,
        };
        let (caches, extras) = blueprint
            .instantiate()
            .and_then(|mut instance| {
                instance.call(0, |exports, store| {
                    let extras = exports
                        .extended
                        .as_ref()
                        .map(|hooks| hooks.call_describe(&mut *store))
                        .transpose()?;
                    Ok((exports.rules.call_describe(store)?, extras.unwrap_or_default()))
                })
            })
            .map_err(|fault| match fault {
                Fault::RefusedSettings(why) => {
                    format!("it refuses `[settings.{}]`: {why}", module_name(name))
                }
                fault => format!("it failed while describing itself: {fault}"),
            })?;
        let version = version_of(binary, settings);
        let unless_moved = |cache: &CacheSpec| {
            Some(format!("{} {:x}", binary.digest(), probe::fingerprint(&blueprint, cache).ok()?))
        };
        let caches = describe::specs(caches, extras, &version, unless_moved)?;
        Ok(Policy::new(blueprint, binary.clone(), version, caches))
    }
}

/// Stored data is filed under this, so it must stay the same in every release.
fn version_of(binary: &Binary, settings: &str) -> String {
    match settings {
        NO_SETTINGS => binary.digest().to_string(),
        _ => format!("{} {}", binary.digest(), Digest::of(settings.as_bytes())),
    }
}

/// Refuses at once what is plainly no module.
pub fn check_start(bytes: &[u8]) -> Result<(), String> {
    match bytes {
        [] => Err("the file is empty".to_owned()),
        [0, b'a', b's', b'm', ..] => Ok(()),
        _ => Err(format!("it is not WebAssembly; {HOW_TO_BUILD}")),
    }
}

fn compile_cache(data_dir: &Path) -> wasmtime::Result<Cache> {
    let mut config = CacheConfig::new();
    config.with_directory(std::path::absolute(data_dir.join("compiled"))?);
    // Or wasmtime packs a module again at its 256th load, which takes 150 MiB.
    config.with_optimized_compression_usage_counter_threshold(u64::MAX);
    Cache::new(config)
}

/// Ticks the engine's epoch, by which running hooks are interrupted, for as long as it lives.
fn keep_time(engine: &Engine) -> std::io::Result<()> {
    let engine = engine.weak();
    let tick = move || {
        while engine.upgrade().inspect(Engine::increment_epoch).is_some() {
            std::thread::sleep(TICK);
        }
    };
    std::thread::Builder::new().name("larder-epoch".to_owned()).spawn(tick).map(drop)
}

fn as_component<'a>(engine: &Engine, bytes: &'a [u8]) -> Result<Cow<'a, [u8]>, String> {
    check_start(bytes)?;
    if let [_, _, _, _, _, _, 1, 0, ..] = bytes {
        return Ok(bytes.into());
    }
    Module::validate(engine, bytes)
        .map_err(|error| format!("it is not a whole, valid module: {error:#}"))?;
    let encoded =
        ComponentEncoder::default().module(bytes).and_then(|mut encoder| encoder.encode());
    encoded.map(Cow::Owned).map_err(|error| match format!("{error:#}") {
        why if why.contains("__wbindgen") || why.contains("__wbg") => NO_JAVASCRIPT.to_owned(),
        why => format!("it does not fit the policy contract: {why}; {HOW_TO_BUILD}"),
    })
}
