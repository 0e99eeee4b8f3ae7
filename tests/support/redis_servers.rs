//! Real Redis servers: alone, as a cluster, or behind Sentinel.

use std::process::Command;

use redis::{FromRedisValue, RedisResult};
use tempfile::TempDir;

use super::{Backend, Daemon, free_port, until};

pub struct Redis {
    /// The masters, then any replica, then any sentinel.
    pub servers: Vec<Daemon>,
    /// The `[redis]` key that names them.
    pub config: String,
}

impl Redis {
    pub async fn of(backend: Backend) -> Option<Self> {
        match backend {
            Backend::Memory => None,
            Backend::Redis => Some(Self::single("").await),
            Backend::Cluster => Some(Self::cluster(3, "").await),
            Backend::Sentinel | Backend::AfterFailover => Some(Self::sentinel().await),
        }
    }

    /// `settings` are lines of `redis.conf`.
    pub async fn single(settings: &str) -> Self {
        let server = start(settings, &[]).await;
        Self { config: format!("url = '{}'", url(&server)), servers: vec![server] }
    }

    /// Masters with equal shares of the slots. `settings` may have `PORT`, for a free one.
    pub async fn cluster(masters: usize, settings: &str) -> Self {
        let mut servers: Vec<Daemon> = Vec::new();
        let mut first_bus = None;
        for index in 0..masters {
            let slots =
                format!("{} {}", index * 16384 / masters, (index + 1) * 16384 / masters - 1);
            let (server, bus) =
                start_in_cluster(&settings.replace("PORT", &free_port().to_string())).await;
            ask::<()>(&server, &format!("CLUSTER ADDSLOTSRANGE {slots}")).unwrap();
            ask::<()>(&server, &format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1)).unwrap();
            let first_bus = *first_bus.get_or_insert(bus);
            if let Some(first) = servers.first() {
                ask::<()>(&server, &format!("CLUSTER MEET 127.0.0.1 {} {first_bus}", first.port))
                    .unwrap();
            }
            servers.push(server);
        }
        for server in &servers {
            until_says(server, "CLUSTER INFO", "cluster_state:ok").await;
        }
        // One seed, so that the others have to be discovered.
        Self { config: format!("cluster = ['{}']", url(&servers[0])), servers }
    }

    /// Adds a replica of a master of the cluster.
    pub async fn add_replica(&mut self, master: usize) {
        let ((replica, bus), master) = (start_in_cluster("").await, &self.servers[master]);
        ask::<()>(master, &format!("CLUSTER MEET 127.0.0.1 {} {bus}", replica.port)).unwrap();
        let replicate =
            format!("CLUSTER REPLICATE {}", ask::<String>(master, "CLUSTER MYID").unwrap());
        until("the replica has met its master", async || ask::<()>(&replica, &replicate).is_ok())
            .await;
        until_says(&replica, "INFO replication", "master_link_status:up").await;
        for server in &self.servers {
            until_says(server, "CLUSTER NODES", " slave ").await;
            until_says(&replica, "CLUSTER NODES", &format!(":{}@", server.port)).await;
        }
        self.servers.push(replica);
    }

    /// Adds another sentinel, which the config does not name.
    pub async fn add_sentinel(&mut self) {
        self.servers.push(start_sentinel(&self.servers[0]).await);
        until_says(&self.servers[2], "INFO sentinel", "sentinels=2").await;
    }

    async fn sentinel() -> Self {
        let master = start("repl-diskless-sync-delay 0", &[]).await;
        let replica = start(&format!("replicaof 127.0.0.1 {}", master.port), &[]).await;
        until_says(&replica, "INFO replication", "master_link_status:up").await;
        let sentinel = start_sentinel(&master).await;
        let config = format!("sentinel = {{ urls = ['{}'], master = 'main' }}", url(&sentinel));
        Self { config, servers: vec![master, replica, sentinel] }
    }

    /// Has Sentinel promote the replica. The old master lives on, and takes writes.
    pub async fn fail_over(&self) {
        let [master, replica, sentinel] = &self.servers[..] else { panic!("there is no sentinel") };
        ask::<()>(master, "SET replicated yes").unwrap();
        until_says(replica, "GET replicated", "yes").await;
        until("a failover begins", async || ask::<()>(sentinel, "SENTINEL FAILOVER main").is_ok())
            .await;
        until("the replica is the master", async || {
            ask::<(String, u16)>(sentinel, "SENTINEL get-master-addr-by-name main").unwrap().1
                == replica.port
        })
        .await;
    }

    /// Has the first server keep an append-only file, as one that must lose nothing would.
    pub fn keep_appending(&self) {
        self.ask::<()>("CONFIG SET appendonly yes appendfsync always");
        self.ask::<()>("CONFIG REWRITE");
    }

    /// Sends a command, split at spaces, to the first server.
    pub fn ask<T: FromRedisValue>(&self, command: &str) -> T {
        ask(&self.servers[0], command).unwrap()
    }

    /// For arguments that have spaces.
    pub fn ask_with<T: FromRedisValue>(&self, words: &[&str]) -> T {
        let mut connection =
            redis::Client::open(url(&self.servers[0])).unwrap().get_connection().unwrap();
        redis::Cmd::new().arg(words).query(&mut connection).unwrap()
    }

    pub fn keys(&self, pattern: &str) -> Vec<String> {
        let mut connection =
            redis::Client::open(url(&self.servers[0])).unwrap().get_connection().unwrap();
        let mut keys: Vec<_> = redis::Commands::scan_match(&mut connection, pattern)
            .unwrap()
            .map(Result::unwrap)
            .collect();
        keys.sort();
        keys.dedup();
        keys
    }

    /// The one key that matches.
    #[track_caller]
    pub fn key(&self, pattern: &str) -> String {
        let [key] = self.keys(pattern).try_into().unwrap();
        key
    }

    /// A number from `INFO`, such as `used_memory:` or `cmdstat_get:calls=`.
    pub fn figure(&self, label: &str) -> u64 {
        let info = self.ask::<String>("INFO everything");
        info.split_once(label)
            .map_or(0, |(_, rest)| rest.split([',', '\r']).next().unwrap().parse().unwrap())
    }
}

/// Also returns its port on the cluster's bus.
async fn start_in_cluster(settings: &str) -> (Daemon, u16) {
    let bus = free_port();
    (
        start(
            &format!(
                "cluster-enabled yes\ncluster-port {bus}\nrepl-diskless-sync-delay 0\n{settings}"
            ),
            &[],
        )
        .await,
        bus,
    )
}

async fn start_sentinel(master: &Daemon) -> Daemon {
    let sentinel =
        start(&format!("sentinel monitor main 127.0.0.1 {} 1", master.port), &["--sentinel"]).await;
    until_says(&sentinel, "INFO sentinel", "slaves=1").await;
    sentinel
}

async fn start(settings: &str, arguments: &[&str]) -> Daemon {
    let (port, folder) = (free_port(), TempDir::new().unwrap());
    std::fs::write(
        folder.path().join("redis.conf"),
        format!("bind 127.0.0.1\nport {port}\n{settings}\n"),
    )
    .unwrap();
    let mut command = Command::new("redis-server");
    command.arg("redis.conf").args(arguments).args(if arguments.is_empty() {
        &["--save", ""][..]
    } else {
        &[]
    });
    Daemon::start(command, port, folder).await
}

fn url(server: &Daemon) -> String {
    format!("redis://127.0.0.1:{}", server.port)
}

pub fn ask<T: FromRedisValue>(server: &Daemon, command: &str) -> RedisResult<T> {
    let mut connection = redis::Client::open(url(server))?.get_connection()?;
    redis::Cmd::new().arg(Vec::from_iter(command.split(' '))).query(&mut connection)
}

async fn until_says(server: &Daemon, command: &str, text: &str) {
    until(text, async || ask::<String>(server, command).is_ok_and(|reply| reply.contains(text)))
        .await;
}
