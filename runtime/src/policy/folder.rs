//! The modules in the policies folder, compiled.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::sandbox::NO_SETTINGS;
use super::{Binary, Policy, Sandbox};
use crate::model::{FileState, Limits};

/// File times are coarse: a file that is read sooner after a change may change again unnoticed.
const REST_BEFORE_READING: Duration = Duration::from_millis(20);
/// Editors and deploy tools remove a file before they put its next version in place.
const REST_BEFORE_REMOVING: Duration = Duration::from_millis(400);

pub struct Folder {
    /// Or the file of a single module.
    pub path: PathBuf,
    /// Whether it is simply empty while it does not exist.
    is_optional: bool,
    sandbox: Arc<Sandbox>,
    pub files: BTreeMap<String, ModuleFile>,
    /// Why the folder could not be listed. Its last modules then stay.
    pub error: Option<String>,
    /// Whether a change has been seen that is too recent to act on.
    pub is_settling: bool,
}

pub struct ModuleFile {
    state: Option<FileState>,
    settings: String,
    pub missing_since: Option<Instant>,
    /// The file's present content, or why that is no policy.
    pub module: Result<Arc<Policy>, String>,
}

impl Folder {
    pub fn new(path: PathBuf, sandbox: Arc<Sandbox>) -> Self {
        let files = BTreeMap::new();
        Self { path, is_optional: false, sandbox, files, error: None, is_settling: false }
    }

    pub fn optional(path: PathBuf, sandbox: Arc<Sandbox>) -> Self {
        Self { is_optional: true, ..Self::new(path, sandbox) }
    }

    /// The first scan, which waits a little for files that have only just been written.
    pub fn scan_at_start(&mut self, settings: &BTreeMap<String, String>) {
        for _ in 0..10 {
            self.scan(settings);
            if !self.is_settling {
                return;
            }
            std::thread::sleep(REST_BEFORE_READING);
        }
    }

    /// Compiles what is new or has new settings. Returns whether anything changed.
    pub fn scan(&mut self, settings: &BTreeMap<String, String>) -> bool {
        self.is_settling = false;
        let listing = module_names(&self.path).or_else(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory if self.is_optional => Ok(Vec::new()),
            _ => Err(error),
        });
        let listing = listing.map_err(|error| {
            format!("cannot read the policies folder {}: {error}; create it, or name another with `--policies`", self.path.display())
        });
        let error = listing.as_ref().err().cloned();
        let mut changed = std::mem::replace(&mut self.error, error) != self.error;
        let Ok(names) = listing else { return changed };
        for name in &names {
            changed |= self.examine(name, settings_of(settings, module_name(name)));
        }
        self.files.retain(|name, file| {
            if names.contains(name) {
                changed |= file.missing_since.take().is_some();
                return true;
            }
            let stays = file.missing_since.get_or_insert_with(Instant::now).elapsed()
                < REST_BEFORE_REMOVING;
            self.is_settling |= stays;
            changed |= !stays;
            stays
        });
        changed
    }

    fn examine(&mut self, name: &str, settings: &str) -> bool {
        let path = if self.path.is_file() { self.path.clone() } else { self.path.join(name) };
        let state = path.metadata().map(FileState::of).ok();
        let known = self.files.get(name);
        if known.is_some_and(|known| known.state == state && known.settings == settings) {
            return false;
        }
        if state.is_some_and(|state| !state.has_rested_for(REST_BEFORE_READING)) {
            self.is_settling = true;
            return false;
        }
        let binary = read(&path, &self.sandbox.limits);
        if binary
            .as_ref()
            .is_err_and(|why| known.is_some_and(|known| known.module.as_ref().err() == Some(why)))
        {
            return false;
        }
        // What could not be read is tried again at each scan, as the cause may pass.
        let state = state.filter(|_| binary.is_ok());
        let module = binary.and_then(|binary| self.sandbox.load(name, &binary, settings));
        self.files.insert(
            name.to_owned(),
            ModuleFile { state, settings: settings.to_owned(), missing_since: None, module },
        );
        true
    }
}

/// A module's file name without `.wasm`.
pub fn module_name(file: &str) -> &str {
    file.rsplit_once('.').map_or(file, |(name, _)| name)
}

/// A module's table in `[settings]`, as JSON.
pub fn settings_of<'a>(all: &'a BTreeMap<String, String>, module: &str) -> &'a str {
    all.get(module).map_or(NO_SETTINGS, String::as_str)
}

/// Hidden files are left alone: editors and atomic writers keep their drafts in them.
fn module_names(folder: &Path) -> std::io::Result<Vec<String>> {
    if folder.is_file() {
        return Ok(Vec::from_iter(
            folder.file_name().map(|name| name.to_string_lossy().into_owned()),
        ));
    }
    let mut names = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if !name.starts_with('.') && name.to_ascii_lowercase().ends_with(".wasm") {
            names.push(name);
        }
    }
    Ok(names)
}

fn read(path: &Path, limits: &Limits) -> Result<Binary, String> {
    let unreadable = |error| format!("it cannot be read: {error}");
    let metadata = std::fs::metadata(path).map_err(unreadable)?;
    if !metadata.is_file() {
        return Err("it is not a regular file".to_owned());
    }
    let limit = limits.max_module_size as u64;
    if metadata.len() > limit {
        return Err(limits.module_too_large());
    }
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(limit).read_to_end(&mut bytes))
        .map_err(unreadable)?;
    Ok(Binary::new(bytes))
}
