//! A self-signed certificate for 127.0.0.1.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

pub struct Certificate {
    pub file: PathBuf,
    pub key: PathBuf,
    _folder: TempDir,
}

impl Certificate {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout key.pem -out certificate.pem";
        let made = Command::new("openssl")
            .args(request.split_whitespace())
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
