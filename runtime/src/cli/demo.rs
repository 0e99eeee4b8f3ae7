//! What `serve --demo` adds: example modules where there are none, and requests to try.

use std::fs;
use std::path::Path;

use anyhow::Context;
use include_dir::{Dir, include_dir};

use super::output;

static EXAMPLES: Dir = include_dir!("$CARGO_MANIFEST_DIR/assets/examples");

/// A folder that has any module is left as it is.
pub fn provide_examples(folder: &Path) -> anyhow::Result<()> {
    let is_module = |entry: fs::DirEntry| {
        entry.path().extension().is_some_and(|ending| ending.eq_ignore_ascii_case("wasm"))
    };
    if folder.is_file()
        || fs::read_dir(folder).is_ok_and(|entries| entries.flatten().any(is_module))
    {
        return Ok(());
    }
    fs::create_dir_all(folder).and_then(|()| EXAMPLES.extract(folder)).with_context(|| {
        format!(
            "cannot put the example policies in {} (choose a folder with `--policies`)",
            folder.display()
        )
    })?;
    tracing::info!("put the example policies in {}", folder.display());
    Ok(())
}

pub fn invite(url: &str) {
    let text = include_str!("demo.txt").replace("http://ADDRESS", url);
    // A standard output that is closed or stalled is no reason to stop serving.
    _ = std::thread::Builder::new().spawn(move || output::bytes(text.as_bytes()));
}
