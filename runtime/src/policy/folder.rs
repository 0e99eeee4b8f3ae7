//! The modules in the policies folder, compiled.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use sha2::{Digest, Sha256};

use super::{Policy, Sandbox};
use crate::model::FileState;

/// File times are coarse: a file that is read sooner after a change may change again unnoticed.
const REST_BEFORE_READING: Duration = Duration::from_millis(20);
/// Editors and deploy tools remove a file before they put its next version in place.
const REST_BEFORE_REMOVING: Duration = Duration::from_millis(400);

pub struct Folder {
    pub path: PathBuf,
    sandbox: Sandbox,
    pub files: BTreeMap<String, ModuleFile>,
    /// Why the folder could not be listed. Its last modules then stay.
    pub error: Option<String>,
    /// Whether a change has been seen that is too recent to act on.
    pub is_settling: bool,
}

pub struct ModuleFile {
    state: Option<FileState>,
    pub missing_since: Option<Instant>,
    /// The file's present content, or why that is no policy.
    pub module: Result<Arc<Policy>, String>,
}

impl Folder {
    pub fn new(path: PathBuf, sandbox: Sandbox) -> Self {
        Self { path, sandbox, files: BTreeMap::new(), error: None, is_settling: false }
    }

    /// The first scan, which waits a little for files that have only just been written.
    pub fn scan_at_start(&mut self) {
        for _ in 0..10 {
            self.scan();
            if !self.is_settling {
                return;
            }
            std::thread::sleep(REST_BEFORE_READING);
        }
    }

    /// Compiles what is new. Returns whether anything changed.
    pub fn scan(&mut self) -> bool {
        self.is_settling = false;
        let listing = module_names(&self.path).map_err(|error| {
            format!("cannot read the policies folder {}: {error}; create it, or name another with `--policies`", self.path.display())
        });
        let error = listing.as_ref().err().cloned();
        let mut changed = std::mem::replace(&mut self.error, error) != self.error;
        let Ok(names) = listing else { return changed };
        for name in &names {
            changed |= self.examine(name);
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

    fn examine(&mut self, name: &str) -> bool {
        let path = self.path.join(name);
        let state = path.metadata().map(FileState::of).ok();
        let known = self.files.get(name);
        if known.is_some_and(|known| known.state == state) {
            return false;
        }
        if state.is_some_and(|state| !state.has_rested_for(REST_BEFORE_READING)) {
            self.is_settling = true;
            return false;
        }
        let module = read(&path, self.sandbox.limits.max_module_size).and_then(|bytes| {
            let digest = format!("{:x}", Sha256::digest(&bytes));
            match known.and_then(|known| known.module.as_ref().ok()) {
                Some(policy) if policy.digest == digest => Ok(policy.clone()),
                _ => self.sandbox.load(name, &digest, &bytes).map(Arc::new),
            }
        });
        self.files.insert(name.to_owned(), ModuleFile { state, missing_since: None, module });
        true
    }
}

/// Hidden files are left alone: editors and atomic writers keep their drafts in them.
fn module_names(folder: &Path) -> std::io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if !name.starts_with('.') && name.to_ascii_lowercase().ends_with(".wasm") {
            names.push(name);
        }
    }
    Ok(names)
}

fn read(path: &Path, max_size: usize) -> Result<Vec<u8>, String> {
    let unreadable = |error| format!("it cannot be read: {error}");
    let metadata = std::fs::metadata(path).map_err(unreadable)?;
    if !metadata.is_file() {
        return Err("it is not a regular file".to_owned());
    }
    let limit = ByteSize(max_size as u64);
    if metadata.len() > limit.0 {
        return Err(format!(
            "it is larger than the limit of {limit}; shrink it, or raise `limits.max_module_size`"
        ));
    }
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(limit.0).read_to_end(&mut bytes))
        .map_err(unreadable)?;
    Ok(bytes)
}
