//! Policy modules, built from source once a run.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

pub fn module(name: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let mut build = Command::new(repository().join("scripts/build-policies"));
        let output = build.arg("--for-tests").stderr(Stdio::inherit()).output().unwrap();
        assert!(output.status.success(), "the policies do not build");
        String::from_utf8(output.stdout).unwrap().trim().into()
    });
    let example = FOLDER.join(format!("{name}.wasm"));
    if example.exists() { example } else { FOLDER.join(format!("examples/{name}.wasm")) }
}
