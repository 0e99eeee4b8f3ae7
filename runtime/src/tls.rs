//! PEM files, and TLS for the connections that Larder opens.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use x509_cert::der::Decode;

/// A PEM file, and the setting that names it.
#[derive(Clone, Copy)]
pub struct PemFile<'a> {
    pub setting: &'a str,
    pub path: &'a Path,
}

impl PemFile<'_> {
    pub fn certificates(self) -> Result<Vec<CertificateDer<'static>>, String> {
        match CertificateDer::pem_file_iter(self.path)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        {
            Ok(chain) if chain.is_empty() => Err(self.unreadable("it has no certificate")),
            chain => chain.map_err(|error| self.unreadable(error)),
        }
    }

    pub fn key(self) -> Result<PrivateKeyDer<'static>, String> {
        PrivateKeyDer::from_pem_file(self.path).map_err(|error| self.unreadable(error))
    }

    fn unreadable(self, why: impl Display) -> String {
        format!(
            "cannot read `{}` {}: {why}; it must name a PEM file",
            self.setting,
            self.path.display()
        )
    }
}

/// Whose certificates a client accepts.
#[derive(Clone)]
pub enum Trust {
    Roots(Arc<RootCertStore>),
    /// Encrypts, and checks nothing.
    Anyone,
}

impl Trust {
    /// The system's roots, or those that `SSL_CERT_FILE` or `SSL_CERT_DIR` name.
    pub fn system() -> Self {
        Self::of(rustls_native_certs::load_native_certs().certs)
    }

    pub fn file(file: PemFile) -> Result<Self, String> {
        file.certificates().map(Self::of)
    }

    fn of(certificates: Vec<CertificateDer>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        Self::Roots(Arc::new(roots))
    }
}

pub fn client_config(trust: Trust) -> Result<ClientConfig, String> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(|error| format!("cannot set up TLS: {error}"))?;
    let builder = match trust {
        Trust::Roots(roots) => builder.with_root_certificates(roots),
        Trust::Anyone => {
            builder.dangerous().with_custom_certificate_verifier(Arc::new(Anyone(provider)))
        }
    };
    Ok(builder.with_no_client_auth())
}

/// Has a client show this certificate. The key is not checked against it, which would rule out X.509 version 1.
pub fn identify(
    config: &mut ClientConfig,
    certificate: PemFile,
    key: PemFile,
) -> Result<(), String> {
    let secret = config
        .crypto_provider()
        .key_provider
        .load_private_key(key.key()?)
        .map_err(|error| key.unreadable(error))?;
    let identity = CertifiedKey::new(certificate.certificates()?, secret);
    config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(identity));
    Ok(())
}

#[derive(Debug)]
struct Anyone(Arc<CryptoProvider>);

impl Anyone {
    /// That the server has its certificate's key, which channel binding rests on. The usual check cannot read X.509 version 1.
    fn verify_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Verdict {
        let parsed = x509_cert::Certificate::from_der(certificate)
            .map_err(|_| CertificateError::BadEncoding)?;
        let key = parsed.tbs_certificate.subject_public_key_info.subject_public_key;
        let schemes = self.0.signature_verification_algorithms.mapping.iter();
        let mut algorithms = schemes
            .filter(|(scheme, _)| *scheme == signed.scheme)
            .flat_map(|(_, algorithms)| *algorithms);
        let is_valid = algorithms.any(|algorithm| {
            algorithm.verify_signature(key.raw_bytes(), message, signed.signature()).is_ok()
        });
        is_valid
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }
}

type Verdict = Result<HandshakeSignatureValid, Error>;

impl ServerCertVerifier for Anyone {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Verdict {
        self.verify_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Verdict {
        self.verify_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.signature_verification_algorithms.supported_schemes()
    }
}
