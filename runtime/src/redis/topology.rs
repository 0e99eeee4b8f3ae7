//! Finding and connecting to the server that holds a key: alone, in a cluster, or behind Sentinel.
//!
//! The client library's own routing repeats commands and reconnects silently. Here each break must
//! be seen, as a shard is checked for a rollback before it is used again.

use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use redis::aio::{AsyncPushSender, MultiplexedConnection};
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, ErrorKind, IntoConnectionInfo,
    ProtocolVersion, RedisError, RedisResult, TlsCertificates, Value, cmd, from_redis_value_ref,
};

use crate::model::{RedisServers, RedisSpec, Secret};

/// Finds the server that has a shard, and connects to it.
pub struct Topology {
    kind: Kind,
    /// The servers that were named: the one, the cluster's seeds, or the sentinels.
    seeds: Vec<ConnectionInfo>,
    /// The seed that answered last.
    guide: Mutex<Option<(ConnectionInfo, MultiplexedConnection)>>,
    roots: Option<Vec<u8>>,
    timeout: Duration,
}

/// How the servers are arranged.
enum Kind {
    Single,
    Cluster,
    Sentinel { master: String, login: Box<ConnectionInfo> },
}

impl Topology {
    pub fn new(spec: &RedisSpec) -> Result<Self, String> {
        let (kind, urls) = match &spec.servers {
            RedisServers::Single(url) => (Kind::Single, std::slice::from_ref(url)),
            RedisServers::Cluster(urls) => (Kind::Cluster, &urls[..]),
            RedisServers::Sentinel { urls, master, master_url } => (
                Kind::Sentinel { master: master.clone(), login: Box::new(parse(master_url)?) },
                &urls[..],
            ),
        };
        let read = |path: &std::path::PathBuf| {
            std::fs::read(path)
                .map_err(|error| format!("cannot read `redis.ca_file` {}: {error}", path.display()))
        };
        // The client library takes the process's default, which may not be the only one linked in.
        _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let roots = spec.ca_file.as_ref().map(read).transpose()?;
        let seeds = urls.iter().map(parse).collect::<Result<_, _>>()?;
        Ok(Self { kind, seeds, guide: Mutex::default(), roots, timeout: spec.timeout })
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self.kind, Kind::Cluster)
    }

    /// A master that Sentinel has replaced goes on taking writes for a while, so it cannot tell us.
    pub fn can_move_unannounced(&self) -> bool {
        matches!(self.kind, Kind::Sentinel { .. })
    }

    /// The master for this key.
    pub async fn locate(&self, key: &str) -> RedisResult<ConnectionInfo> {
        let nowhere = |why| RedisError::from((ErrorKind::Client, why));
        match &self.kind {
            Kind::Single => {
                self.seeds.first().cloned().ok_or_else(|| nowhere("no server is named"))
            }
            Kind::Sentinel { master, login } => {
                let (_, address) =
                    self.ask(cmd("SENTINEL").arg("get-master-addr-by-name").arg(master)).await?;
                let address: Option<(String, u16)> = from_redis_value_ref(&address)?;
                let (host, port) =
                    address.ok_or_else(|| nowhere("the sentinels know no such `master`"))?;
                Ok(moved(login, host, port))
            }
            Kind::Cluster => {
                let slot: u16 = from_redis_value_ref(
                    &self.ask(cmd("CLUSTER").arg("KEYSLOT").arg(key)).await?.1,
                )?;
                let owner =
                    self.slots().await?.into_iter().find(|(slots, _)| slots.contains(&slot));
                owner
                    .map(|(_, master)| master)
                    .ok_or_else(|| nowhere("the cluster has a slot with no master"))
            }
        }
    }

    /// Every master of a cluster.
    pub async fn masters(&self) -> RedisResult<Vec<ConnectionInfo>> {
        let mut masters: Vec<ConnectionInfo> = Vec::new();
        for (_, master) in self.slots().await? {
            if masters.iter().all(|known| known.addr() != master.addr()) {
                masters.push(master);
            }
        }
        Ok(masters)
    }

    async fn slots(&self) -> RedisResult<Vec<(std::ops::RangeInclusive<u16>, ConnectionInfo)>> {
        let (seed, ranges) = self.ask(cmd("CLUSTER").arg("SLOTS")).await?;
        let parse_range = |range: &Value| {
            let [first, last, master, ..] = range.as_sequence()? else { return None };
            let [host, port, ..] = master.as_sequence()? else { return None };
            let number = |value| from_redis_value_ref::<u16>(value).ok();
            let host = from_redis_value_ref::<String>(host).unwrap_or_default();
            Some((number(first)?..=number(last)?, moved(&seed, host, number(port)?)))
        };
        Ok(ranges.as_sequence().unwrap_or_default().iter().filter_map(parse_range).collect())
    }

    /// Asks the seeds in turn until one answers.
    async fn ask(&self, question: &redis::Cmd) -> RedisResult<(ConnectionInfo, Value)> {
        let guide = self.guide.lock().clone();
        if let Some((seed, mut connection)) = guide
            && let Ok(Ok(answer)) =
                tokio::time::timeout(self.timeout, question.query_async(&mut connection)).await
        {
            return Ok((seed, answer));
        }
        let attempts = self.seeds.iter().map(|seed| {
            Box::pin(async move {
                let mut connection = self.connect(seed, |_| Ok::<_, ()>(())).await?;
                let answer = within(self.timeout, question.query_async(&mut connection)).await?;
                *self.guide.lock() = Some((seed.clone(), connection));
                Ok((seed.clone(), answer))
            })
        });
        futures_util::future::select_ok(attempts).await.map(|(answer, _)| answer)
    }

    /// `pushes` hears of invalidated keys, and of the connection's end.
    pub async fn connect(
        &self,
        server: &ConnectionInfo,
        pushes: impl AsyncPushSender,
    ) -> RedisResult<MultiplexedConnection> {
        let client = match (server.addr(), &self.roots) {
            (ConnectionAddr::TcpTls { .. }, Some(roots)) => Client::build_with_tls(
                server.clone(),
                TlsCertificates { client_tls: None, root_cert: Some(roots.clone()) },
            ),
            _ => Client::open(server.clone()),
        }?;
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let config = config.set_push_sender(pushes);
        // Boxed, as this future is large and every caller would carry it.
        within(self.timeout, client.get_multiplexed_async_connection_with_config(&config).boxed())
            .await
    }
}

pub async fn within<T>(
    timeout: Duration,
    request: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    let silence = || {
        std::io::Error::new(
            std::io::ErrorKind::TimedOut,
            "it did not answer within `redis.timeout`",
        )
    };
    tokio::time::timeout(timeout, request).await.unwrap_or_else(|_| Err(silence().into()))
}

/// No message quotes the URL, which may hold a password.
fn parse(url: &Secret) -> Result<ConnectionInfo, String> {
    let server = url.reveal().into_connection_info().map_err(|error| {
        format!("a Redis URL is not valid ({error}); write it as redis://USER:PASSWORD@HOST:PORT/DB, percent-encoding the password")
    })?;
    let login = server.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
    Ok(server.set_redis_settings(login).set_tcp_settings(TcpSettings::default().set_nodelay(true)))
}

/// The same login and TLS at another address. With no host, the host stays.
fn moved(server: &ConnectionInfo, new_host: String, new_port: u16) -> ConnectionInfo {
    let mut address = server.addr().clone();
    if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
        &mut address
    {
        *port = new_port;
        if !new_host.is_empty() {
            *host = new_host;
        }
    }
    server.clone().set_addr(address)
}
