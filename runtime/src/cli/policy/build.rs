//! `larder policy build`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use notify::{Event, RecursiveMode, Watcher};
use serde_json::Value;
use tokio::process::Command;
use tokio::sync::mpsc;

use super::check;
use super::trial::Settings;
use crate::cli::json::{items, text};
use crate::cli::{Outcome, Verdict, output};
use crate::engine::{INSTEAD_OF_A_CLOCK, NO_CLOCK};

const FIND_COMPILER: &str = include_str!("../../../assets/wasm-rustc");
const TARGET: &str = "wasm32-unknown-unknown";
/// Small modules compile, and so reload, sooner.
const PROFILE: [&str; 5] =
    ["inherits='release'", "opt-level='s'", "lto=true", "codegen-units=1", "strip=true"];
/// An editor saves a file in several steps.
const REST_BEFORE_BUILDING: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Build {
    /// The policy's crate
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
    /// The service's policies folder
    #[arg(long, env = "LARDER_POLICIES", value_name = "POLICIES_DIR", default_value = "policies")]
    out: PathBuf,
    /// Build again whenever a source file changes
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Build {
    pub async fn run(self) -> Outcome {
        ensure!(
            self.folder.join("Cargo.toml").is_file(),
            "{} has no Cargo.toml; `larder policy new` creates a policy",
            self.folder.display()
        );
        let rustc = self.find_compiler().await?;
        if !self.watch {
            return self.build(&rustc).await.map(|()| Verdict::Yes);
        }
        let (folder, (changed, mut changes)) = (self.folder.canonicalize()?, mpsc::channel(1));
        let target = folder.join("target");
        let mut watcher = notify::recommended_watcher(move |event: notify::Result<Event>| {
            let is_source = |path: &PathBuf| {
                !path.starts_with(&target)
                    && path.extension().is_some_and(|ending| ending == "rs" || ending == "toml")
            };
            if event.is_ok_and(|event| !event.kind.is_access() && event.paths.iter().any(is_source))
            {
                _ = changed.try_send(());
            }
        })?;
        watcher
            .watch(&folder, RecursiveMode::Recursive)
            .with_context(|| format!("cannot watch {}", folder.display()))?;
        loop {
            if let Err(error) = self.build(&rustc).await {
                eprintln!("error: {error:#}");
            }
            eprintln!("Watching {} for changes", self.folder.display());
            changes.recv().await;
            tokio::time::sleep(REST_BEFORE_BUILDING).await;
            _ = changes.try_recv();
        }
    }

    /// In the crate's folder, where rustup reads any `rust-toolchain.toml`.
    async fn find_compiler(&self) -> anyhow::Result<String> {
        let advice = || {
            format!(
                "there is no compiler for WebAssembly; install Rust from https://rustup.rs, then run: rustup target add {TARGET}"
            )
        };
        let found = self
            .stdout_of(Command::new("bash").args(["-c", FIND_COMPILER]))
            .await
            .with_context(advice)?;
        Ok(found.with_context(advice)?.trim().to_owned())
    }

    async fn build(&self, rustc: &str) -> anyhow::Result<()> {
        let (name, built) = self.compile(rustc).await?;
        // Settings go by the module's name, so it is checked under that name, in a folder that the service skips.
        let (staging, installed) =
            (self.out.join(format!(".{name}.{}", std::process::id())), self.out.join(&name));
        let draft = staging.join(&name);
        let checked = async {
            fs::create_dir_all(&staging)
                .and_then(|()| fs::copy(&built, &draft))
                .with_context(|| format!("cannot write to {}", self.out.display()))?;
            let engine = self.settings.load(&draft).await?;
            let catalog = engine.catalog();
            fs::rename(&draft, &installed)
                .with_context(|| format!("cannot write {}", installed.display()))?;
            check::list(&catalog)
        }
        .await;
        _ = fs::remove_dir_all(&staging);
        checked?;
        let module = fs::read(&built).unwrap_or_default();
        if module.windows(NO_CLOCK.len()).any(|bytes| bytes == NO_CLOCK.as_bytes()) {
            eprintln!(
                "warning: {name} may ask for the time, and would fail there: {INSTEAD_OF_A_CLOCK}"
            );
        }
        output::line(format!("Installed {}", installed.display()))
    }

    /// The module's name, and where cargo has put it.
    async fn compile(&self, rustc: &str) -> anyhow::Result<(String, PathBuf)> {
        let mut cargo = Command::new("cargo");
        cargo.env("RUSTC", rustc).args([
            "rustc",
            "--lib",
            "--crate-type=cdylib",
            "--profile=policy",
            "--target",
            TARGET,
        ]);
        cargo
            .arg("--message-format=json-render-diagnostics")
            .args(PROFILE.map(|setting| format!("--config=profile.policy.{setting}")));
        let Some(messages) = self
            .stdout_of(&mut cargo)
            .await
            .context("cannot run cargo; install Rust from https://rustup.rs")?
        else {
            bail!("the policy does not compile, so nothing was installed");
        };
        let artifact = |message: Value| {
            let module = items(&message["filenames"])
                .iter()
                .map(text)
                .find(|file| file.ends_with(".wasm"))?;
            Some((
                format!("{}.wasm", package_name(text(&message["manifest_path"]).as_ref())?),
                module.into(),
            ))
        };
        messages
            .lines()
            .rev()
            .filter_map(|line| line.parse().ok())
            .find_map(artifact)
            .context("cargo made no .wasm file")
    }

    /// None if it fails, which it explains on standard error.
    async fn stdout_of(&self, command: &mut Command) -> std::io::Result<Option<String>> {
        let child =
            command.current_dir(&self.folder).stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
        let output = child.wait_with_output().await?;
        Ok(output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned()))
    }
}

/// Unlike the name of cargo's file, it keeps its hyphens.
fn package_name(manifest: &Path) -> Option<String> {
    let manifest: toml::Table = fs::read_to_string(manifest).ok()?.parse().ok()?;
    Some(manifest.get("package")?.get("name")?.as_str()?.to_owned())
}
