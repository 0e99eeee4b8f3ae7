//! Turns the bytes of a module into a policy that can be called.

use std::borrow::Cow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use wasmtime::component::{Component, HasSelf, Linker};
use wasmtime::{Cache, CacheConfig, Config, Engine, Module};
use wit_component::ComponentEncoder;

use super::bindings::{self, extended, wit};
use super::instance::{Blueprint, Fault, Guest, TICK};
use super::{Policy, describe, module_name};
use crate::model::Limits;

pub const NO_SETTINGS: &str = "{}";
const EXTENSION: &str = "larder:decisions/hooks@1.0.0";
const NO_JAVASCRIPT: &str = "a crate that it uses calls JavaScript for the time or for randomness, and a policy has neither. For chrono, write `chrono = { version = \"0.4\", default-features = false }` in Cargo.toml, and take the time from the hook's arguments. For another crate, turn off its `js` or `wasm-bindgen` feature; `cargo tree --target wasm32-unknown-unknown -i wasm-bindgen` names it";
const HOW_TO_BUILD: &str = "build it against larder-sdk, as a cdylib for wasm32-unknown-unknown";

pub struct Sandbox {
    engine: Engine,
    linker: Linker<Guest>,
    pub limits: Arc<Limits>,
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
            Ok(Self { engine, linker, limits })
        };
        set_up().map_err(|error| format!("cannot set up the WebAssembly sandbox: {error:#}"))
    }

    /// Takes a component, or the core module that cargo builds. Compiling blocks for a while.
    pub fn load(&self, name: &str, bytes: &[u8], settings: &str) -> Result<Policy, String> {
        // The libraries that read a module are not proof against every file.
        catch_unwind(AssertUnwindSafe(|| self.compile(name, bytes, settings)))
            .unwrap_or_else(|_| Err(format!("it is malformed; {HOW_TO_BUILD}")))
    }

    fn compile(&self, name: &str, bytes: &[u8], settings: &str) -> Result<Policy, String> {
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
        let (digest, version) = (digest_of(bytes), version_of(bytes, settings));
        let caches = describe::specs(caches, extras, &version)?;
        Ok(Policy::new(blueprint, digest, version, caches))
    }
}

fn digest_of(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

/// Stored data is filed under this, so it must stay the same in every release.
pub(super) fn version_of(bytes: &[u8], settings: &str) -> String {
    match settings {
        NO_SETTINGS => digest_of(bytes),
        _ => format!("{} {}", digest_of(bytes), digest_of(settings.as_bytes())),
    }
}

fn compile_cache(data_dir: &Path) -> wasmtime::Result<Cache> {
    let mut config = CacheConfig::new();
    config.with_directory(std::path::absolute(data_dir.join("compiled"))?);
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
    match bytes {
        [] => return Err("the file is empty".to_owned()),
        [0, b'a', b's', b'm', _, _, 1, 0, ..] => return Ok(bytes.into()),
        [0, b'a', b's', b'm', ..] => {}
        _ => return Err(format!("it is not WebAssembly; {HOW_TO_BUILD}")),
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
