//! `larder policy new`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use include_dir::{Dir, include_dir};
use toml::{Table, Value};

use crate::cli::{Misuse, Outcome, Verdict, output};

/// Cargo leaves any folder with a `Cargo.toml` out of a package, so the manifests have another name here.
static SDK: Dir = include_dir!("$CARGO_MANIFEST_DIR/assets/sdk");
const MANIFEST: &str = include_str!("../../../assets/template/manifest.toml");
const LIBRARY: &str = include_str!("../../../assets/template/lib.rs.txt");
const VENDORED: &str = "vendor/larder-sdk";

#[derive(clap::Args)]
pub struct New {
    /// The folder to create. Its name becomes the crate's, and its cache's
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Depend on the SDK in this checkout of Larder or at this git URL, in place of a copy in the crate
    #[arg(long, value_name = "PATH|URL")]
    sdk: Option<String>,
}

impl New {
    pub fn run(self) -> Outcome {
        let (folder, name) = (&self.folder, crate_name(&self.folder)?);
        if folder.is_file()
            || fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some())
        {
            bail!("{} is not an empty folder; choose another name", folder.display());
        }
        let source = Value::from(Table::from_iter([sdk_source(self.sdk.as_deref())?]));
        let manifest =
            MANIFEST.replace("POLICY_NAME", &name).replace("SDK_SOURCE", &source.to_string());
        write(&folder.join("Cargo.toml"), manifest)?;
        write(&folder.join("src/lib.rs"), LIBRARY.replace("POLICY_NAME", &name))?;
        write(&folder.join(".gitignore"), "/target\n")?;
        if self.sdk.is_none() {
            vendor(&SDK, &folder.join(VENDORED))?;
        }
        let folder = folder.display();
        output::line(format!(
            "Created {folder}. Its rules are in {folder}/src/lib.rs, and `cargo test` there tries them.\n\
             To put them in force: larder policy build {folder} --out policies"
        ))?;
        Ok(Verdict::Yes)
    }
}

/// One that suits both cargo and a cache.
fn crate_name(folder: &Path) -> anyhow::Result<String> {
    let folder = std::path::absolute(folder)?;
    let name = folder
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase()
        .replace([' ', '.'], "-");
    if !crate::model::text::is_name(&name) || name.starts_with(|first: char| first.is_ascii_digit())
    {
        bail!(Misuse(format!(
            "`{name}` cannot name a crate; begin with a letter, and use ASCII letters, digits, `-` and `_`"
        )));
    }
    Ok(name)
}

fn sdk_source(given: Option<&str>) -> anyhow::Result<(String, Value)> {
    let (kind, place) = match given {
        None => ("path", VENDORED.to_owned()),
        Some(url) if url.contains("://") => ("git", url.to_owned()),
        Some(checkout) => {
            let sdk = fs::canonicalize(Path::new(checkout).join("policy-sdk"));
            let sdk = sdk.map_err(|_| {
                Misuse(format!(
                    "{checkout} has no `policy-sdk`; give a checkout of Larder, or a git URL"
                ))
            })?;
            ("path", sdk.to_string_lossy().into_owned())
        }
    };
    Ok((kind.to_owned(), place.into()))
}

fn vendor(files: &Dir, folder: &Path) -> anyhow::Result<()> {
    for file in files.files() {
        let path = folder.join(file.path());
        match file.contents_utf8().filter(|_| path.ends_with("manifest.toml")) {
            Some(manifest) => write(
                &path.with_file_name("Cargo.toml"),
                standalone(manifest.parse()?).to_string(),
            )?,
            None => write(&path, file.contents())?,
        }
    }
    files.dirs().try_for_each(|inner| vendor(inner, folder))
}

/// A manifest that inherits nothing from a workspace.
fn standalone(mut manifest: Table) -> Table {
    manifest.retain(|name, _| name != "lints" && name != "dev-dependencies");
    if let Some(Value::Table(package)) = manifest.get_mut("package") {
        let inherited = [
            ("version", env!("CARGO_PKG_VERSION")),
            ("edition", "2024"),
            ("rust-version", env!("CARGO_PKG_RUST_VERSION")),
            ("license", env!("CARGO_PKG_LICENSE")),
        ];
        package.extend(inherited.map(|(name, text)| (name.to_owned(), text.into())));
    }
    manifest
}

fn write(path: &Path, contents: impl AsRef<[u8]>) -> anyhow::Result<()> {
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| fs::write(path, contents))
        .with_context(|| format!("cannot write {}", path.display()))
}
