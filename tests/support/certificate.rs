//! A self-signed certificate.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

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
        let folder = TempDir::new().unwrap();
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test \
             -addext basicConstraints=CA:FALSE -keyout key.pem -out certificate.pem";
        let made = Command::new("openssl")
            .args(request.split_whitespace())
            .args(["-addext", &format!("subjectAltName={name}")])
            .current_dir(&folder)
            .output()
            .unwrap();
        assert!(made.status.success(), "{made:?}");
        Self {
            file: folder.path().join("certificate.pem"),
            key: folder.path().join("key.pem"),
            _folder: folder,
        }
    }
}
