//! A self-signed certificate.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

const KEY: &str =
    "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=machine -keyout key.pem";

pub struct Certificate {
    pub file: PathBuf,
    pub key: PathBuf,
    _folder: TempDir,
}

impl Certificate {
    /// For 127.0.0.1.
    pub fn new() -> Self {
        Self::naming("IP:127.0.0.1")
    }

    pub fn naming(name: &str) -> Self {
        Self::made_by(&format!(
            "openssl req -x509 {KEY} -days 1 -addext subjectAltName={name} -addext basicConstraints=CA:FALSE -out certificate.pem"
        ))
    }

    /// Of X.509 version 1, as PostgreSQL's manual makes one.
    pub fn of_version_1() -> Self {
        Self::made_by(&format!(
            "openssl req -new {KEY} -out request.pem && openssl x509 -req -in request.pem -days 1 -signkey key.pem -out certificate.pem"
        ))
    }

    fn made_by(line: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let made = Command::new("sh").args(["-c", line]).current_dir(&folder).output().unwrap();
        assert!(made.status.success(), "{made:?}");
        Self {
            file: folder.path().join("certificate.pem"),
            key: folder.path().join("key.pem"),
            _folder: folder,
        }
    }
}
