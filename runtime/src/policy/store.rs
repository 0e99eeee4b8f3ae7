//! A node's own copy of what was pushed, in its data folder.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::Binary;
use crate::files::write_whole;
use crate::model::release::{Releases, Unreadable};
use crate::model::{Digest, random_u64};

/// Nodes may share a data folder, and a module is saved before the release that names it.
const UNUSED_STAYS_FOR: Duration = Duration::from_secs(600);
/// However new they are.
const MAX_UNUSED: usize = 8;

/// A file of releases.
#[derive(Clone, Copy)]
pub enum Ledger {
    /// What the service has agreed on.
    Shared,
    /// The same, with the files that have since been dropped on this node.
    Own,
}

/// Modules by digest, and the releases that name them. No file is named after a module.
pub struct ModuleStore {
    folder: PathBuf,
    /// Held to write or tidy, so that no draft is taken for a crash's.
    turn: Mutex<()>,
}

impl ModuleStore {
    pub fn new(data_dir: &Path, service: &str) -> Self {
        Self {
            folder: data_dir.join("pushed/v1").join(format!("service.{service}")),
            turn: Mutex::default(),
        }
    }

    fn file_of(&self, ledger: Ledger) -> PathBuf {
        self.folder.join(match ledger {
            Ledger::Shared => "releases.json",
            Ledger::Own => "dropped.json",
        })
    }

    fn file_of_module(&self, digest: Digest) -> PathBuf {
        self.folder.join(format!("{digest}.wasm"))
    }

    /// None are there at first.
    pub fn releases(&self, ledger: Ledger) -> Result<Releases, String> {
        let path = self.file_of(ledger);
        let refusal = |why: String| format!("cannot read {}: {why}", path.display());
        match fs::read(&path) {
            Ok(bytes) => Releases::decode(&bytes).map_err(|why| match why {
                Unreadable::Newer(_) => refusal(why.to_string()),
                Unreadable::Damaged(_) => refusal(format!(
                    "{why}; restore it, or remove it to start with what Redis and the policies folder have"
                )),
            }),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                Ok(Releases::default())
            }
            Err(error) => Err(refusal(error.to_string())),
        }
    }

    pub fn save_releases(&self, ledger: Ledger, releases: &Releases) -> Result<(), String> {
        self.write(&self.file_of(ledger), &releases.encode())
    }

    /// None if it is missing or damaged.
    pub fn module(&self, digest: Digest) -> Option<Binary> {
        Binary::verified(digest, fs::read(self.file_of_module(digest)).ok()?)
    }

    pub fn save_module(&self, binary: &Binary) -> Result<(), String> {
        let path = self.file_of_module(binary.digest());
        if fs::read(&path).is_ok_and(|saved| saved == *binary.bytes()) {
            _ = File::open(&path).and_then(|file| file.set_modified(SystemTime::now()));
            return Ok(());
        }
        self.write(&path, binary.bytes())
    }

    /// Removes the modules that no saved release names, and drafts that a crash has left.
    pub fn tidy(&self) {
        let _turn = self.turn.lock();
        let [Ok(shared), Ok(own)] =
            [Ledger::Shared, Ledger::Own].map(|ledger| self.releases(ledger))
        else {
            return;
        };
        let kept = &shared.kept() | &own.kept();
        let files = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let mut unused = Vec::from_iter(files.filter_map(|file| {
            let name = file.file_name().into_string().ok()?;
            let is_unused = match name.strip_suffix(".wasm") {
                Some(digest) => !kept.contains(&digest.parse().ok()?),
                None => name.ends_with(".draft"),
            };
            let age = file.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default();
            is_unused.then(|| (age, file.path()))
        }));
        unused.sort();
        for (place, (age, path)) in unused.into_iter().enumerate() {
            if place >= MAX_UNUSED || age > UNUSED_STAYS_FOR {
                _ = fs::remove_file(path);
            }
        }
    }

    fn write(&self, path: &Path, bytes: &[u8]) -> Result<(), String> {
        let _turn = self.turn.lock();
        let draft = self.folder.join(format!("{:016x}.draft", random_u64()));
        write_whole(path, &draft, bytes).map_err(|error| {
            format!(
                "cannot write in {}: {error}; set `data_dir` to a writable folder",
                self.folder.display()
            )
        })
    }
}
