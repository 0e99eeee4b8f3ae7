//! The service's own certificate, read again whenever its files change.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs;

use super::saving::{Progress, REST};
use crate::model::{FileState, TlsFiles};
use crate::tls::PemFile;

/// A certificate and its key, as their files last held a matching pair.
#[derive(Default)]
pub struct WatchedCertificate {
    seen: Option<(TlsFiles, [Option<FileState>; 2])>,
    pub current: Option<Arc<ServerConfig>>,
    /// Why what the files hold now is not in force.
    pub error: Option<String>,
}

impl WatchedCertificate {
    pub fn load(files: Option<&TlsFiles>) -> Self {
        let mut watched = Self::default();
        files.inspect(|files| watched.read(files));
        watched
    }

    pub fn name(&self) -> String {
        self.seen
            .as_ref()
            .map(|(files, _)| files.certificate.display().to_string())
            .unwrap_or_default()
    }

    pub fn scan(&mut self, files: Option<&TlsFiles>) -> Progress {
        let Some(files) = files else { return Progress::Unchanged };
        let states = states_of(files);
        if self.seen.as_ref().is_some_and(|(seen, known)| seen == files && *known == states) {
            return Progress::Unchanged;
        }
        if states.iter().flatten().any(|state| !state.has_rested_for(REST)) {
            return Progress::Settling;
        }
        self.read(files);
        if self.error.is_none() {
            tracing::info!("{} was read again", self.name());
        }
        Progress::Read
    }

    fn read(&mut self, files: &TlsFiles) {
        self.seen = Some((files.clone(), states_of(files)));
        self.error = server_config(files).map(|config| self.current = Some(config)).err();
    }
}

fn states_of(TlsFiles { certificate, key }: &TlsFiles) -> [Option<FileState>; 2] {
    [certificate, key].map(|path| path.metadata().map(FileState::of).ok())
}

pub fn server_config(
    TlsFiles { certificate, key }: &TlsFiles,
) -> Result<Arc<ServerConfig>, String> {
    let chain =
        PemFile { setting: "security.tls.certificate", path: certificate }.certificates()?;
    let secret = PemFile { setting: "security.tls.key", path: key }.key()?;
    ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
        .map(Arc::new)
        .map_err(|error| {
            format!("{} is not the key of {}: {error}", key.display(), certificate.display())
        })
}
