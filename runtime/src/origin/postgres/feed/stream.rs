//! A replication connection. The driver has no such mode, so this logs in by itself, with the same URL and TLS.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use pgwire_replication::protocol::framing::{
    MessageReader, write_copy_data, write_password_message, write_query, write_ssl_request,
    write_startup_message,
};
use pgwire_replication::protocol::messages::auth;
use pgwire_replication::protocol::{
    BackendMessage, ErrorFields, ReplicationCopyData, encode_standby_status_update,
    parse_auth_request, parse_copy_data,
};
use pgwire_replication::{Lsn, PgWireError};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, BufReader};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_postgres::config::{self, Host, SslMode};
use tokio_rustls::TlsConnector;

use crate::origin::contract::Outcome;
use crate::origin::postgres::errors::refused;
use crate::origin::postgres::pool::{Database, TIME_TO_CONNECT};
use crate::origin::postgres::url::Address;
use crate::origin::{Fault, OriginError};

const PROTOCOL_3_0: i32 = 3 << 16;

trait Transport: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Transport for T {}

/// One connection to a WAL sender.
pub struct Stream {
    transport: BufReader<Box<dyn Transport>>,
    reader: MessageReader,
    server: String,
}

impl From<PgWireError> for OriginError {
    fn from(error: PgWireError) -> Self {
        Fault::Failed.because(format!("the replication connection failed: {error}"))
    }
}

fn broken(error: io::Error) -> OriginError {
    PgWireError::from(error).into()
}

impl Stream {
    /// To the first of the URL's hosts that is a primary.
    pub async fn connect(database: &Database) -> Outcome<Self> {
        let (config, mut failure) =
            (&database.address.config, Fault::Failed.because("no host is a primary"));
        for place in 0..config.get_hosts().len().max(config.get_hostaddrs().len()) {
            match timeout(TIME_TO_CONNECT, Self::connect_to(database, place)).await {
                Ok(Ok((stream, true))) => return Ok(stream),
                Ok(Ok((_, false))) => {}
                Ok(Err(error)) => failure = error,
                Err(_) => failure = Fault::Failed.because("the replication connection timed out"),
            }
        }
        Err(failure)
    }

    /// Also returns whether the server is a primary.
    async fn connect_to(database: &Database, place: usize) -> Outcome<(Self, bool)> {
        let config = &database.address.config;
        let transport = BufReader::new(open(&database.address, place).await.map_err(broken)?);
        let mut stream =
            Self { transport, reader: MessageReader::new(), server: database.feeds.name.clone() };
        let user = match config.get_user() {
            Some(user) => user.to_owned(),
            None => database.feeds.text_of("SELECT session_user").await?.unwrap_or_default(),
        };
        let given = [
            ("database", config.get_dbname()),
            ("application_name", config.get_application_name()),
            ("options", config.get_options()),
        ];
        let mut parameters =
            vec![("user", &*user), ("replication", "database"), ("client_encoding", "UTF8")];
        parameters.extend(given.into_iter().filter_map(|(name, value)| Some((name, value?))));
        write_startup_message(&mut stream.transport, PROTOCOL_3_0, &parameters).await?;
        stream.log_in(&user, config).await.map_err(|error| {
            error.fault.because(format!("{error}. Replication needs a role with `REPLICATION`, a free WAL sender, and no pooler between"))
        })?;
        let is_primary = stream.run("SELECT WHERE NOT pg_is_in_recovery()").await? > 0;
        Ok((stream, is_primary))
    }

    async fn log_in(&mut self, user: &str, config: &config::Config) -> Outcome<()> {
        if config.get_channel_binding() == config::ChannelBinding::Require {
            return Err(Fault::Misconfigured.because("replication does not support `channel_binding=require`; use `sslmode=verify-full` instead"));
        }
        let password = config.get_password().unwrap_or_default();
        let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
        loop {
            let message = self.receive().await?;
            let answer = match message.tag {
                b'Z' => return Ok(()),
                b'R' => match parse_auth_request(&message.payload)? {
                    (auth::OK, _) => continue,
                    (auth::CLEARTEXT_PASSWORD, _) => [password, b"\0"].concat(),
                    (auth::MD5_PASSWORD, &[a, b, c, d]) => (md5_hash(user.as_bytes(), password, [a, b, c, d]) + "\0").into(),
                    (auth::SASL, _) => {
                        let size = (scram.message().len() as u32).to_be_bytes();
                        [SCRAM_SHA_256.as_bytes(), b"\0", &size, scram.message()].concat()
                    }
                    (auth::SASL_CONTINUE, challenge) => scram.update(challenge).map(|()| scram.message().to_vec()).map_err(broken)?,
                    (auth::SASL_FINAL, proof) => {
                        scram.finish(proof).map_err(broken)?;
                        continue;
                    }
                    _ => return Err(Fault::Misconfigured.because("the server wants a kind of login that Larder lacks; use a password or a certificate")),
                },
                _ => continue,
            };
            write_password_message(&mut self.transport, &answer).await?;
        }
    }

    /// Runs a command to its end or, if it begins replication, to that. Returns how many rows it gave.
    pub async fn run(&mut self, command: &str) -> Outcome<usize> {
        write_query(&mut self.transport, command).await?;
        let mut rows = 0;
        loop {
            match self.receive().await?.tag {
                b'Z' | b'W' => return Ok(rows),
                b'D' => rows += 1,
                _ => {}
            }
        }
    }

    /// It may be cancelled with nothing lost.
    pub async fn next(&mut self) -> Outcome<ReplicationCopyData> {
        loop {
            match self.receive().await? {
                BackendMessage { tag: b'd', payload } => return Ok(parse_copy_data(payload)?),
                BackendMessage { tag: b'c' | b'C', .. } => {
                    return Err(Fault::Failed.because("the server has ended replication"));
                }
                _ => {}
            }
        }
    }

    /// Lets the slot forget the WAL before `applied`.
    pub async fn acknowledge(&mut self, applied: Lsn, wants_reply: bool) -> Outcome<()> {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64;
        let now = now - pgwire_replication::protocol::replication::PG_EPOCH_MICROS;
        Ok(write_copy_data(
            &mut self.transport,
            &encode_standby_status_update(applied, now, wants_reply),
        )
        .await?)
    }

    async fn receive(&mut self) -> Outcome<BackendMessage> {
        let message = self.reader.read(&mut self.transport).await?;
        if message.is_error() { Err(self.refusal(&message.payload)) } else { Ok(message) }
    }

    fn refusal(&self, payload: &Bytes) -> OriginError {
        let ErrorFields { code, message, .. } = ErrorFields::parse(payload);
        refused(&self.server, &code.unwrap_or_default(), &message.unwrap_or_default())
    }
}

/// To the URL's host at this place.
async fn open(Address { config, tls }: &Address, place: usize) -> io::Result<Box<dyn Transport>> {
    let ports = config.get_ports();
    let port = ports.get(place).or(ports.first()).copied().unwrap_or(5432);
    let address = config.get_hostaddrs().get(place).map(ToString::to_string);
    let name = match config.get_hosts().get(place) {
        Some(Host::Unix(folder)) if address.is_none() => {
            return Ok(Box::new(
                UnixStream::connect(folder.join(format!(".s.PGSQL.{port}"))).await?,
            ));
        }
        Some(Host::Tcp(host)) => host.clone(),
        _ => address.clone().unwrap_or_default(),
    };
    let mut socket = TcpStream::connect((address.as_deref().unwrap_or(&name), port)).await?;
    socket.set_nodelay(true)?;
    if config.get_ssl_mode() == SslMode::Disable {
        return Ok(Box::new(socket));
    }
    write_ssl_request(&mut socket).await.map_err(io::Error::other)?;
    match socket.read_u8().await? {
        b'S' => {
            let name = ServerName::try_from(name).map_err(io::Error::other)?;
            Ok(Box::new(TlsConnector::from(Arc::new(tls.clone())).connect(name, socket).await?))
        }
        _ if config.get_ssl_mode() == SslMode::Prefer => Ok(Box::new(socket)),
        _ => Err(io::Error::other("the server does not support TLS")),
    }
}
