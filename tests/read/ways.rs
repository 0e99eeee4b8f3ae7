//! Every way of reading one row, and a table whose loads a test can hold or fail.

use accounts::User;
use larder::sdk::{Json, Key};
use rusqlite::Connection;

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum By {
    Key,
    Batch,
    Index,
    List,
    /// The caller loads the row.
    Lease,
    /// The caller loads the list.
    ListLease,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Over {
    Http,
    Resp,
    Library,
}

#[derive(Clone, Copy, Debug)]
pub struct Way(pub By, pub Over);

impl Way {
    pub fn all() -> impl Iterator<Item = Self> {
        let ways = [By::Key, By::Batch, By::Index, By::List, By::Lease, By::ListLease]
            .into_iter()
            .flat_map(|by| [Over::Http, Over::Resp, Over::Library].map(|over| Self(by, over)));
        ways.filter(|way| {
            !matches!(way, Self(By::Batch, Over::Library) | Self(By::ListLease, Over::Resp))
        })
    }

    /// How many loads one miss counts as.
    pub fn loads(self) -> u64 {
        if self.0 == By::Batch { 2 } else { 1 }
    }

    pub fn has_own_loader(self) -> bool {
        matches!(self.0, By::Lease | By::ListLease)
    }
}

/// The `name` of user 1, or the error.
pub type Read = Result<String, String>;

/// A node in front of a SQLite table of two users.
pub struct Scene {
    pub world: World,
    pub database: Database,
}

impl Scene {
    /// `config` is laid over settings that point `users` at the table.
    pub async fn start(backend: Backend, config: &str) -> Self {
        let database = Database::start(Kind::Sqlite).await;
        database.run("INSERT INTO users (id, email) VALUES (1, '1@x'), (2, '2@x')").await;
        let mut site = Site::new(backend, &["accounts"], "").await;
        site.extend_base(&database.config());
        if backend == Backend::Redis {
            site.extend_base("redis.max_lag = '250ms'");
        }
        site.write_config(config);
        Self { world: World::on(site).await, database }
    }

    /// Nothing is cached, and user 1 is `old`.
    pub async fn reset(&self) {
        self.rename("old").await;
        self.world.invalidate(json!({"cache": "users", "all": true})).await;
    }

    /// `old` is cached as this way reads it, and the table has `new`.
    pub async fn outdate(&self, way: Way) {
        self.reset().await;
        self.assert_reads(way, "old").await;
        self.rename("new").await;
    }

    async fn rename(&self, name: &str) {
        self.database.run(&format!("UPDATE users SET name = '{name}'")).await;
    }

    /// Returns once memory is vouched for again: to the node, Redis has been silent for that long.
    pub async fn advance(&self, by: std::time::Duration) {
        self.world.clock.advance(by);
        until("the node has heard from Redis", async || {
            let metrics = self.world.send("GET", "/metrics", "").await;
            let lag = metrics.text().lines().find(|line| line.starts_with("larder_lag_seconds "));
            lag.is_none_or(|lag| lag.ends_with(" 0.0"))
        })
        .await;
    }

    /// Loads wait until this is dropped or committed.
    pub fn lock(&self) -> Connection {
        let connection = Connection::open(self.database.file()).unwrap();
        connection.execute_batch("BEGIN EXCLUSIVE").unwrap();
        connection
    }

    pub async fn while_loads_fail<T>(&self, reading: impl Future<Output = T>) -> T {
        self.database.run("ALTER TABLE users RENAME TO gone").await;
        let read = reading.await;
        self.database.run("ALTER TABLE gone RENAME TO users").await;
        read
    }

    pub async fn assert_reads(&self, way: Way, name: &str) {
        assert_eq!(self.read(way).await.as_deref(), Ok(name), "{way:?}");
    }

    pub async fn read(&self, way: Way) -> Read {
        self.read_on(&self.world.larder, &self.world, way).await
    }

    pub async fn read_on(&self, larder: &larder::Larder, node: &Client, way: Way) -> Read {
        let row = match way.1 {
            Over::Http => self.over_http(node, way.0).await?,
            Over::Resp => self.over_resp(resp_to(larder).await, way.0).await?,
            Over::Library => self.in_library(larder, way.0).await.map_err(|why| why.to_string())?,
        };
        Ok(row["name"].as_str().unwrap_or_else(|| panic!("{way:?} read {row}")).to_owned())
    }

    async fn over_http(&self, node: &Client, by: By) -> Result<Value, String> {
        let body = |reply: Reply| match reply.status {
            200 => Ok(reply.json()),
            _ => Err(format!("{reply:?}")),
        };
        match by {
            By::Key => body(node.get("users?id=1").await),
            By::Index => body(node.get("users?email=1@x").await),
            By::List => Ok(body(node.list("users").await)?[0].take()),
            By::Batch => {
                let keys = json!([{"id": 1}, {"id": 2}]);
                let row = body(node.post("/v1/caches/users/get-many", keys).await)?[0].take();
                row.get("value").cloned().ok_or_else(|| row.to_string())
            }
            By::Lease | By::ListLease => {
                let (leasing, filling) = match by {
                    By::Lease => ("/v1/caches/users/lease?id=1", "/v1/caches/users/entry?id=1"),
                    _ => ("/v1/caches/users/all/lease", "/v1/caches/users/all"),
                };
                let first = |mut all: Value| if by == By::Lease { all } else { all[0].take() };
                let reply = node.send("POST", leasing, "").await;
                if reply.header("larder-lease").is_none() {
                    return body(reply).map(first);
                }
                let holder = node.holding(&reply);
                let Ok(row) = self.load().await else {
                    return body(holder.send("DELETE", leasing, "").await).map(first);
                };
                let items = json!([{"key": {"id": 1}, "value": row}]);
                let filled = if by == By::Lease { &row } else { &items };
                holder.send("PUT", filling, filled.to_string()).await.json();
                Ok(row)
            }
        }
    }

    async fn over_resp(&self, mut resp: Resp, by: By) -> Result<Value, String> {
        let command = match by {
            By::Key => "GET users:1",
            By::Batch => "MGET users:1 users:2",
            By::Index => "GET users?email=1@x",
            By::List => "LARDER.LIST users",
            By::Lease | By::ListLease => "LARDER.LEASE users:1",
        };
        let reply = resp.ask(command).await;
        let value = match (by, reply[1].as_str()) {
            (By::Lease, Some(lease)) => match self.load().await {
                Ok(row) => {
                    resp.ask(&format!("LARDER.FILL users:1 {lease} {row}")).await;
                    return Ok(row);
                }
                Err(_) => resp.ask(&format!("LARDER.FAIL users:1 {lease}")).await,
            },
            (By::Key | By::Index, _) => reply.clone(),
            (By::List, _) => reply[1].clone(),
            _ => reply[0].clone(),
        };
        value.as_str().map(|text| text.parse().unwrap()).ok_or_else(|| reply.to_string())
    }

    async fn in_library(&self, larder: &larder::Larder, by: By) -> Result<Value, larder::Error> {
        let user = || User { id: "1".to_owned() };
        let load = async || self.load().await.map(|row| larder::sdk::json!(row));
        let row: Json = match by {
            By::Key | By::Batch => larder.get(&user()).await?.unwrap(),
            By::Index => larder.get_by::<User>(User::all(), "email", "1@x").await?.unwrap(),
            By::List => larder.list::<User>(User::all()).await?.unwrap().remove(0),
            By::Lease => larder.get_or_load(&user(), load).await?,
            By::ListLease => {
                let load_all = async || load().await.map(|row| vec![(user(), row)]);
                larder.list_or_load(User::all(), load_all).await?.remove(0)
            }
        };
        Ok(json!({"name": row.get::<String>("name")}))
    }

    /// What a caller's own loader does.
    async fn load(&self) -> rusqlite::Result<Value> {
        let file = self.database.file();
        let loading = move || {
            let connection = Connection::open(file)?;
            connection.busy_timeout(PATIENCE)?;
            let name: String =
                connection
                    .query_row("SELECT name FROM users WHERE id = 1", [], |row| row.get(0))?;
            Ok(json!({"id": 1, "email": "1@x", "name": name}))
        };
        tokio::task::spawn_blocking(loading).await.unwrap()
    }
}
