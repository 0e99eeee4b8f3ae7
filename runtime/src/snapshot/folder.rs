//! A snapshot store in a folder.

use std::fs::{self};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use bytes::Bytes;

use super::SnapshotStore;
use crate::files::write_whole;
use crate::model::BoxError;

pub struct Folder(pub PathBuf);

impl Folder {
    async fn at<T: Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T, BoxError> {
        let path = self.0.join(name);
        let working = move || work(&path).map_err(|error| format!("{}: {error}", path.display()));
        Ok(tokio::task::spawn_blocking(working).await??)
    }
}

#[async_trait]
impl SnapshotStore for Folder {
    async fn put(&self, name: &str, bytes: Bytes) -> Result<(), BoxError> {
        self.at(name, move |path| write_whole(path, &path.with_added_extension("draft"), &bytes))
            .await
    }

    async fn get(&self, name: &str) -> Result<Option<Bytes>, BoxError> {
        self.at(name, |path| unless_missing(fs::read(path).map(|bytes| Some(bytes.into())))).await
    }

    async fn delete(&self, name: &str) -> Result<(), BoxError> {
        // Its folder goes with the last file in it.
        self.at(name, |path| {
            unless_missing(fs::remove_file(path))
                .inspect(|()| _ = path.parent().map(fs::remove_dir))
        })
        .await
    }

    async fn list(&self, folder: &str) -> Result<Vec<String>, BoxError> {
        let name = folder.to_owned();
        self.at(folder, move |path| names_below(path, &name)).await
    }
}

fn names_below(folder: &Path, name: &str) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in unless_missing(fs::read_dir(folder).map(Vec::from_iter))? {
        let entry = entry?;
        let name = format!("{name}/{}", entry.file_name().to_string_lossy());
        names.extend(if entry.file_type()?.is_dir() {
            names_below(&entry.path(), &name)?
        } else {
            vec![name]
        });
    }
    Ok(names)
}

fn unless_missing<T: Default>(outcome: io::Result<T>) -> io::Result<T> {
    outcome.or_else(
        |error| if error.kind() == ErrorKind::NotFound { Ok(T::default()) } else { Err(error) },
    )
}
