//! Opening a connection to one server: by TCP, TLS or a Unix socket.

use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fmt, io};

use futures_util::FutureExt;
use futures_util::future::select_ok;
use redis::aio::AsyncPushSender;
use redis::{
    ConnectionAddr, ErrorKind, IntoConnectionInfo, ProtocolVersion, RedisConnectionInfo,
    RedisError, RedisResult,
};
use rustls::pki_types::ServerName;
use rustls::{CertificateError, ClientConfig};
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::connection::{Connection, describe, is_login, silence};
use crate::model::{RedisSpec, Secret, TlsFiles};
use crate::tls::{self, PemFile, Trust};

/// Where a server is, and how to log in to it.
#[derive(Clone)]
pub struct Server {
    pub address: ConnectionAddr,
    login: RedisConnectionInfo,
    /// What its certificate may name instead of its host. Servers often tell of each other by address.
    aliases: Vec<String>,
    /// Where the operator has given its login.
    login_from: &'static str,
}

impl Server {
    /// No message quotes the URL, which may hold a password.
    pub(super) fn parse(url: &Secret) -> Result<Self, String> {
        let server = url.reveal().into_connection_info().map_err(|error| {
            format!("a Redis URL is not valid ({error}); write it as redis://USER:PASSWORD@HOST:PORT/DB, percent-encoding the password")
        })?;
        // Redis before 7.2 has no right for naming the library, so one ACL could not serve every version.
        let login = server
            .redis_settings()
            .clone()
            .set_protocol(ProtocolVersion::RESP3)
            .set_skip_set_lib_name();
        Ok(Self {
            address: server.addr().clone(),
            login,
            aliases: Vec::new(),
            login_from: "its URL",
        })
    }

    pub(super) fn with_login_from(self, login_from: &'static str) -> Self {
        Self { login_from, ..self }
    }

    pub(super) fn host(&self) -> Option<&str> {
        match &self.address {
            ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => Some(host),
            _ => None,
        }
    }

    /// Says in a failure to connect which server it was.
    fn blame(&self, failure: RedisError) -> RedisError {
        if is_login(&failure) {
            let why = format!(
                "{self} refuses the login; check the user and password in {}",
                self.login_from
            );
            return (ErrorKind::InvalidClientConfig, "a login is refused", why).into();
        }
        if !failure.is_io_error() {
            return failure;
        }
        let is_plain = matches!(self.address, ConnectionAddr::Tcp(..));
        let text = describe(&failure);
        let advice = match is_plain && text.contains("reset by peer") {
            true => " (if it speaks TLS, write `rediss://` or, for a sentinels' master, set `tls`)",
            false => "",
        };
        let kind =
            if failure.is_timeout() { io::ErrorKind::TimedOut } else { io::ErrorKind::Other };
        io::Error::new(kind, format!("{self}: {text}{advice}")).into()
    }

    /// The same login and TLS at another address.
    pub(super) fn at(&self, host: &str, port: u16, aliases: Vec<String>) -> Self {
        let address = match self.address {
            ConnectionAddr::TcpTls { .. } => ConnectionAddr::TcpTls {
                host: host.to_owned(),
                port,
                insecure: false,
                tls_params: None,
            },
            _ => ConnectionAddr::Tcp(host.to_owned(), port),
        };
        Self { address, aliases, ..self.clone() }
    }
}

impl PartialEq for Server {
    fn eq(&self, other: &Self) -> bool {
        self.address == other.address
    }
}

impl fmt::Display for Server {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.address.fmt(formatter)
    }
}

/// Connects, and has what TLS needs.
pub struct Dialer {
    /// The system's are read when they are first needed.
    roots: OnceLock<Trust>,
    /// Read for each connection, so that a renewed certificate needs no restart.
    identity: Option<TlsFiles>,
    timeout: Duration,
}

impl Dialer {
    pub fn new(spec: &RedisSpec) -> Result<Self, String> {
        let dialer =
            Self { roots: OnceLock::new(), identity: spec.identity.clone(), timeout: spec.timeout };
        if let Some(file) = &spec.ca_file {
            _ = dialer.roots.set(Trust::file(PemFile { setting: "redis.ca_file", path: file })?);
        }
        if dialer.identity.is_some() {
            dialer.tls_config()?;
        }
        Ok(dialer)
    }

    pub async fn connect(
        &self,
        server: &Server,
        pushes: impl AsyncPushSender,
    ) -> RedisResult<Connection> {
        let (login, timeout) = (&server.login, self.timeout);
        let connecting = async {
            match &server.address {
                ConnectionAddr::Tcp(host, port) => {
                    Connection::log_in(tcp(host, *port).await?, login, timeout, pushes).await
                }
                ConnectionAddr::TcpTls { host, port, .. } => {
                    let stream = self.tls(host, *port, &server.aliases).await?;
                    Connection::log_in(stream, login, timeout, pushes).await
                }
                ConnectionAddr::Unix(path) => {
                    Connection::log_in(UnixStream::connect(path).await?, login, timeout, pushes)
                        .await
                }
                _ => Err((
                    ErrorKind::InvalidClientConfig,
                    "its URL must begin with redis://, rediss:// or unix://",
                )
                    .into()),
            }
        };
        // Boxed, as this future is large and every caller would carry it.
        let connected = tokio::time::timeout(timeout, connecting.boxed()).await;
        connected.unwrap_or_else(|_| Err(silence())).map_err(|failure| server.blame(failure))
    }

    /// Tries each name that the certificate may have.
    async fn tls(
        &self,
        host: &str,
        port: u16,
        aliases: &[String],
    ) -> io::Result<TlsStream<TcpStream>> {
        let connector = TlsConnector::from(Arc::new(self.tls_config().map_err(io::Error::other)?));
        let as_name = async |name: &str| {
            let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
            connector.connect(name, tcp(host, port).await?).await
        };
        let first = as_name(host).await;
        if first.as_ref().is_err_and(is_wrong_name) {
            for alias in aliases {
                match as_name(alias).await {
                    Err(error) if is_wrong_name(&error) => {}
                    outcome => return outcome,
                }
            }
        }
        first
    }

    fn tls_config(&self) -> Result<ClientConfig, String> {
        let mut config = tls::client_config(self.roots.get_or_init(Trust::system).clone())?;
        if let Some(TlsFiles { certificate, key }) = &self.identity {
            let certificate = PemFile { setting: "redis.cert_file", path: certificate };
            tls::identify(
                &mut config,
                certificate,
                PemFile { setting: "redis.key_file", path: key },
            )?;
        }
        Ok(config)
    }
}

/// To whichever of the host's addresses answers first.
async fn tcp(host: &str, port: u16) -> io::Result<TcpStream> {
    let attempts =
        lookup_host((host, port)).await?.map(|address| TcpStream::connect(address).boxed());
    let attempts = Vec::from_iter(attempts);
    if attempts.is_empty() {
        return Err(io::Error::other(format!("`{host}` has no address")));
    }
    let (stream, _) = select_ok(attempts).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

fn is_wrong_name(error: &io::Error) -> bool {
    matches!(
        error.get_ref().and_then(|cause| cause.downcast_ref()),
        Some(rustls::Error::InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. }
        ))
    )
}
