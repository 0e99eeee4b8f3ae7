//! Other programs that the tests run, as a user would.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::process::Command;

use super::repository;

/// Enough for cargo to build a policy from nothing on a busy machine.
const PATIENCE_WITH_PROGRAMS: Duration = Duration::from_secs(900);

/// What `scripts/test` has installed.
pub fn tool(name: &str) -> PathBuf {
    repository().join("target/tools").join(name)
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, 0, "{}\n{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn json(self) -> super::Value {
        self.success().parse().unwrap()
    }

    #[track_caller]
    pub fn assert_failure(self, code: i32, why: &str) {
        assert_eq!(self.code, code, "{self:?}");
        super::assert_contains(&(self.out + &self.err), why);
    }
}

pub async fn run(command: &mut Command) -> Ran {
    let running = command.kill_on_drop(true).output();
    let output =
        tokio::time::timeout(PATIENCE_WITH_PROGRAMS, running).await.expect("an exit").unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Ran {
        code: output.status.code().unwrap_or(-1),
        out: text(&output.stdout),
        err: text(&output.stderr),
    }
}

/// A line for bash, in which `larder` is the built program and `curl` fails on an error.
pub fn shell(folder: &Path, line: &str) -> Command {
    let programs = Path::new(env!("CARGO_BIN_EXE_larder")).parent().unwrap();
    let mut command = Command::new("bash");
    command.current_dir(folder).kill_on_drop(true).args(["-o", "pipefail", "-ec"]);
    command.arg(format!(
        "curl() {{ command curl --fail-with-body --silent --show-error \"$@\"; }}\n{line}"
    ));
    std::env::vars_os()
        .filter(|(name, _)| name.to_string_lossy().starts_with("LARDER_"))
        .for_each(|(name, _)| _ = command.env_remove(name));
    command.env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()));
    command.env("no_proxy", "127.0.0.1").env("PYTHONDONTWRITEBYTECODE", "1");
    // Policies share the macros that the examples were built with. The flag keeps the rest apart from theirs.
    command
        .env("CARGO_TARGET_DIR", repository().join("target/guest"))
        .env("RUSTFLAGS", "--cfg newcomer");
    command
}

/// Has a generated crate use the versions that are already downloaded and built.
pub fn lock_versions(policy: &Path) {
    std::fs::copy(repository().join("Cargo.lock"), policy.join("Cargo.lock")).unwrap();
}

/// Like `until`, for something that waits for the compiler.
pub async fn until_compiled(what: &str, holds: impl Fn() -> bool) {
    let began = std::time::Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE_WITH_PROGRAMS, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
