//! Writing a file whole.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

/// Whole or not at all, even if the power fails. A crash may leave `draft`, which must be in the same folder.
pub fn write_whole(path: &Path, draft: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    fs::create_dir_all(folder)?;
    File::create(draft)
        .and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()))
        .and_then(|()| fs::rename(draft, path))
        .inspect_err(|_| _ = fs::remove_file(draft))?;
    File::open(folder)?.sync_all()
}
