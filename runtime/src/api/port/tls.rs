//! The service's own certificate.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::model::{Security, StartError, TlsFiles};

/// None if TLS is off.
pub fn acceptor(security: &Security) -> Result<Option<TlsAcceptor>, StartError> {
    let Some(TlsFiles { certificate, key }) = &security.tls else { return Ok(None) };
    let unreadable = |setting, file: &std::path::Path, error: pem::Error| {
        StartError::new(format!(
            "cannot read {}: {error}; `security.tls.{setting}` must name a PEM file",
            file.display()
        ))
    };
    let chain = CertificateDer::pem_file_iter(certificate)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .and_then(|chain| if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) })
        .map_err(|error| unreadable("certificate", certificate, error))?;
    let secret =
        PrivateKeyDer::from_pem_file(key).map_err(|error| unreadable("key", key, error))?;
    let config = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
        .map_err(|error| {
            StartError::new(format!(
                "{} is not the key of {}: {error}",
                key.display(),
                certificate.display()
            ))
        })?;
    Ok(Some(Arc::new(config).into()))
}
