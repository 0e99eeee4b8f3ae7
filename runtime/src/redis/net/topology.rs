//! Finding the server that holds a key: alone, in a cluster, or behind Sentinel.
//!
//! The client library's own routing repeats commands and reconnects silently. Here each break must
//! be seen, as a shard is checked for a rollback before it is used again.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::select_ok;
use parking_lot::Mutex;
use redis::aio::AsyncPushSender;
use redis::{RedisError, RedisResult, Value, cmd};

use super::connection::Connection;
use super::dialer::{Dialer, Server};
use super::slot::{SLOTS, slot_of};
use super::slot_ranges::{Endpoint, SlotRange, slot_ranges};
use crate::model::{RedisServers, RedisSpec};

const ALL_SLOTS: RangeInclusive<usize> = 0..=SLOTS - 1;
/// Each server gets this head start before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(30);

/// Which master has which slots.
type Masters = Arc<[(RangeInclusive<usize>, Server)]>;

/// Finds masters, and connects to them.
pub struct Topology {
    kind: Kind,
    dialer: Dialer,
    /// The servers that were named: the one, the cluster's seeds, or the sentinels.
    given: Vec<Server>,
    /// Locked during a survey, which those who wait for it share.
    knowledge: tokio::sync::Mutex<Knowledge>,
    doubt: Mutex<Option<Doubt>>,
}

/// How the servers are arranged.
enum Kind {
    Single,
    Cluster,
    Sentinel { master: String, login: Box<Server> },
}

/// What surveys have found.
#[derive(Default)]
struct Knowledge {
    /// The server that answered last, which is asked again until there is a doubt.
    guide: Option<(Server, Connection)>,
    /// The cluster's other servers, or the other sentinels.
    learnt: Vec<Server>,
    /// The last survey, and when it ended.
    last: Option<(Instant, RedisResult<Masters>)>,
}

/// The guide may be wrong. A redirect names a server that knows better.
struct Doubt(Option<Server>);

/// One server's view.
struct Survey {
    masters: Masters,
    peers: Vec<Server>,
}

impl Topology {
    pub fn new(spec: &RedisSpec) -> Result<Self, String> {
        let (kind, urls) = match &spec.servers {
            RedisServers::Single(url) => (Kind::Single, std::slice::from_ref(url)),
            RedisServers::Cluster(urls) => (Kind::Cluster, &urls[..]),
            RedisServers::Sentinel { urls, master, master_url } => (
                Kind::Sentinel {
                    master: master.clone(),
                    login: Box::new(Server::parse(master_url)?.with_login_from("`redis.sentinel`")),
                },
                &urls[..],
            ),
        };
        Ok(Self {
            kind,
            dialer: Dialer::new(spec)?,
            given: urls.iter().map(Server::parse).collect::<Result<_, _>>()?,
            knowledge: tokio::sync::Mutex::default(),
            doubt: Mutex::default(),
        })
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self.kind, Kind::Cluster)
    }

    /// A master that Sentinel has replaced goes on taking writes for a while, so it cannot tell us.
    pub fn can_move_unannounced(&self) -> bool {
        matches!(self.kind, Kind::Sentinel { .. })
    }

    /// `pushes` hears of invalidated keys, and of the connection's end.
    pub async fn connect(
        &self,
        server: &Server,
        pushes: impl AsyncPushSender,
    ) -> RedisResult<Connection> {
        self.dialer.connect(server, pushes).await
    }

    /// The master for the keys with this hash tag.
    pub async fn locate(&self, tag: &str) -> RedisResult<Server> {
        let (masters, slot) = (self.survey().await?, slot_of(tag));
        let owner = masters.iter().find(|(slots, _)| slots.contains(&slot));
        owner
            .map(|(_, master)| master.clone())
            .ok_or_else(|| nowhere("the cluster has a slot with no master"))
    }

    pub async fn masters(&self) -> RedisResult<Vec<Server>> {
        Ok(distinct(self.survey().await?.iter().map(|(_, master)| master.clone())))
    }

    /// A master that was located has failed, so the next survey asks another server.
    pub fn doubt(&self, master: Option<&Server>, failure: &RedisError) {
        let redirect = master.zip(failure.redirect_node());
        let named = redirect
            .and_then(|(master, (host, port))| self.beside(master, master, host, port, None));
        let mut doubt = self.doubt.lock();
        *doubt = Some(Doubt(named.or_else(|| doubt.take()?.0)));
    }

    async fn survey(&self) -> RedisResult<Masters> {
        if let Kind::Single = self.kind {
            return Ok(self.given.iter().map(|server| (ALL_SLOTS, server.clone())).collect());
        }
        let asked = Instant::now();
        let mut knowledge = self.knowledge.lock().await;
        if let Some((_, masters)) = knowledge.last.as_ref().filter(|(ended, _)| *ended > asked) {
            return masters.clone();
        }
        let masters = self.ask_around(&mut knowledge).await.map(|Survey { masters, peers }| {
            // A server that has been cut loose knows of no others, and the guide itself may go.
            if !peers.is_empty() {
                knowledge.learnt = peers;
            }
            masters
        });
        knowledge.last.insert((Instant::now(), masters)).1.clone()
    }

    /// Asks the guide or else, in a random order, every server that has been given or learnt.
    async fn ask_around(&self, knowledge: &mut Knowledge) -> RedisResult<Survey> {
        let doubt = self.doubt.lock().take();
        if let Some((server, connection)) = knowledge.guide.take().filter(|_| doubt.is_none())
            && let Ok(survey) = self.ask(&server, &connection).await
        {
            knowledge.guide = Some((server, connection));
            return Ok(survey);
        }
        let mut known = Vec::from_iter(self.given.iter().chain(&knowledge.learnt).cloned());
        fastrand::shuffle(&mut known);
        let candidates = distinct(doubt.and_then(|Doubt(named)| named).into_iter().chain(known));
        let attempt = |(place, server): (u32, Server)| {
            async move {
                tokio::time::sleep(HEAD_START * place).await;
                let connection = self.connect(&server, |_| Ok::<_, ()>(())).await?;
                RedisResult::Ok((self.ask(&server, &connection).await?, (server, connection)))
            }
            .boxed()
        };
        let ((survey, guide), _) = select_ok((0..).zip(candidates).map(attempt)).await?;
        knowledge.guide = Some(guide);
        Ok(survey)
    }

    async fn ask(&self, server: &Server, connection: &Connection) -> RedisResult<Survey> {
        let Kind::Sentinel { master, login } = &self.kind else {
            return self.read_slots(server, &connection.ask(cmd("CLUSTER").arg("SLOTS")).await?);
        };
        let address: Option<(String, u16)> =
            connection.ask(cmd("SENTINEL").arg("get-master-addr-by-name").arg(master)).await?;
        let found = address.and_then(|(host, port)| self.beside(server, login, &host, port, None));
        let found = found
            .ok_or_else(|| nowhere(format!("the sentinel {server} knows no master `{master}`")))?;
        // An ACL may keep these back.
        let others: Vec<HashMap<String, String>> =
            connection.ask(cmd("SENTINEL").arg("sentinels").arg(master)).await.unwrap_or_default();
        let peer = |other: &HashMap<String, String>| {
            self.beside(server, server, other.get("ip")?, other.get("port")?.parse().ok()?, None)
        };
        let peers = others.iter().filter_map(peer).chain([server.clone()]).collect();
        Ok(Survey { masters: [(ALL_SLOTS, found)].into(), peers })
    }

    fn read_slots(&self, guide: &Server, reply: &Value) -> RedisResult<Survey> {
        let server =
            |Endpoint { host, port, hostname }| self.beside(guide, guide, &host, port, hostname);
        let (mut masters, mut peers) = (Vec::new(), Vec::new());
        for SlotRange { slots, master, replicas } in slot_ranges(reply) {
            let master = master.and_then(server);
            masters.extend(master.clone().map(|master| (slots, master)));
            peers.extend(master.into_iter().chain(replicas.into_iter().filter_map(server)));
        }
        if masters.is_empty() {
            return Err(nowhere("the cluster has no slots"));
        }
        Ok(Survey { masters: masters.into(), peers: distinct(peers) })
    }

    /// A server that `teller` has told of, and that takes this login. With no host, it is on the teller's.
    fn beside(
        &self,
        teller: &Server,
        login: &Server,
        host: &str,
        port: u16,
        name: Option<String>,
    ) -> Option<Server> {
        let host = Some(host)
            .filter(|host| !host.is_empty())
            .or(teller.host())
            .filter(|&host| host != "?")?;
        let given = self
            .given
            .iter()
            .filter_map(Server::host)
            .filter(|host| host.parse::<IpAddr>().is_err());
        Some(login.at(host, port, distinct(name.into_iter().chain(given.map(str::to_owned)))))
    }
}

fn nowhere(why: impl Into<String>) -> RedisError {
    std::io::Error::other(why.into()).into()
}

fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    items.into_iter().fold(Vec::new(), |mut kept, item| {
        if !kept.contains(&item) {
            kept.push(item);
        }
        kept
    })
}
