//! A `users` table in each kind of database, which a test changes behind the cache's back.

use std::path::PathBuf;

use tempfile::TempDir;

use super::{Backend, Postgres, Process, Site, World};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Sqlite,
    Postgres,
    /// PostgreSQL, with Redis as the second tier.
    PostgresAndRedis,
    /// PostgreSQL, with `feed = "replication"`.
    Replication,
    #[cfg(feature = "mongodb")]
    MongoDb,
    /// Another Larder, in front of SQLite.
    Larder,
}

pub enum Database {
    Sqlite(TempDir),
    Postgres(Postgres),
    #[cfg(feature = "mongodb")]
    MongoDb(super::mongo::Mongo),
    Larder {
        sqlite: Box<Database>,
        upstream: Box<(Process, Site)>,
    },
}

const TABLE: &str = "CREATE TABLE users (id integer PRIMARY KEY, email text, role text NOT NULL DEFAULT 'member', name text)";

impl Database {
    pub async fn start(kind: Kind) -> Self {
        let database = match kind {
            Kind::Sqlite => Self::Sqlite(TempDir::new().unwrap()),
            Kind::Postgres | Kind::PostgresAndRedis | Kind::Replication => {
                Self::Postgres(Postgres::start(None).await)
            }
            #[cfg(feature = "mongodb")]
            Kind::MongoDb => return Self::MongoDb(super::mongo::Mongo::start().await),
            Kind::Larder => return Box::pin(Self::chain()).await,
        };
        database.run(TABLE).await;
        database
    }

    async fn chain() -> Self {
        let sqlite = Self::start(Kind::Sqlite).await;
        let config =
            format!("{}caches.users.follow = true\ncaches.staff.follow = true", sqlite.config());
        let site = Site::new(Backend::Memory, &["accounts", "staff"], &config).await;
        prepare(&site, "users").await;
        prepare(&site, "staff").await;
        Self::Larder {
            sqlite: Box::new(sqlite),
            upstream: Box::new((Process::on(&site).await, site)),
        }
    }

    /// Points `users`, `staff` and, where there is SQL, `user-count` at the table.
    pub fn config(&self) -> String {
        let (server, is_sql) = match self {
            Self::Sqlite(_) => (format!("sqlite = '{}'", self.file().display()), true),
            Self::Postgres(postgres) => {
                (format!("postgres = '{}'", Postgres::url(postgres.server.port)), true)
            }
            #[cfg(feature = "mongodb")]
            Self::MongoDb(mongo) => (format!("mongodb = '{}'", mongo.url()), false),
            Self::Larder { upstream, .. } => {
                (format!("larder = 'http://{}'", upstream.0.address), false)
            }
        };
        let table = if matches!(self, Self::Larder { .. }) { "" } else { ", table = 'users'" };
        let mut config = format!(
            "defaults.write = 'through'\ncaches.users.origin = {{ {server}{table} }}\ncaches.staff.origin = {{ {server}{table} }}\n"
        );
        if is_sql {
            config += &format!(
                "caches.user-count.origin = {{ {server}, query = 'select count(*) from users where role = :role' }}\n"
            );
        }
        config
    }

    pub fn file(&self) -> PathBuf {
        let Self::Sqlite(folder) = self else { panic!("it is not SQLite") };
        folder.path().join("shop.db")
    }

    pub fn postgres(&self) -> &Postgres {
        let Self::Postgres(postgres) = self else { panic!("it is not PostgreSQL") };
        postgres
    }

    pub async fn run(&self, statements: &str) {
        match self {
            Self::Postgres(postgres) => postgres.run(statements).await,
            Self::Larder { sqlite, .. } => Box::pin(sqlite.run(statements)).await,
            _ => {
                rusqlite::Connection::open(self.file()).unwrap().execute_batch(statements).unwrap()
            }
        }
    }

    /// Inserts or replaces a row.
    pub async fn put(&self, id: i64, email: &str, role: &str) {
        #[cfg(feature = "mongodb")]
        if let Self::MongoDb(mongo) = self {
            return mongo.put(id, email, role).await;
        }
        let insert =
            format!("INSERT INTO users (id, email, role) VALUES ({id}, '{email}', '{role}')");
        self.run(&format!(
            "{insert} ON CONFLICT (id) DO UPDATE SET email = '{email}', role = '{role}'"
        ))
        .await;
    }

    pub async fn delete(&self, id: i64) {
        #[cfg(feature = "mongodb")]
        if let Self::MongoDb(mongo) = self {
            return mongo.delete(id).await;
        }
        self.run(&format!("DELETE FROM users WHERE id = {id}")).await;
    }
}

/// A node in front of a table that has users 1, 2 and 3, whose emails are `1@x` and so on.
pub async fn shop(kind: Kind, config: &str) -> (World, Database) {
    let database = Database::start(kind).await;
    for id in 1..=3 {
        database.put(id, &format!("{id}@x"), "member").await;
    }
    if let Database::Larder { upstream, .. } = &database {
        // Its feed must not bring these rows as news in the middle of a test.
        let (mut events, mut seen) = (super::Events::of(&upstream.0).await, 0);
        database.delete(0).await;
        database.put(0, "", "").await;
        database.delete(0).await;
        while seen < 2 {
            let (_, target) = events.next().await;
            seen += usize::from(target["cache"] == "users" && target["entry"]["id"] == "0")
                + usize::from(target["entry"]["role"] == "");
        }
    }
    let backend = if kind == Kind::PostgresAndRedis { Backend::Redis } else { Backend::Memory };
    let mut site = Site::new(backend, &["accounts", "staff"], "").await;
    site.extend_base(&format!(
        "{}caches.users.follow = false\ncaches.staff.follow = false",
        database.config()
    ));
    if kind == Kind::Replication {
        site.extend_base("caches.users.origin.feed = 'replication'");
    }
    site.write_config(config);
    if config.contains("follow = true") {
        prepare(&site, "users").await;
    }
    (World::on(site).await, database)
}

/// Runs `larder origin prepare`, and returns what it prints.
pub async fn prepare(site: &Site, arguments: &str) -> String {
    origin_command(site, &format!("prepare {arguments}")).await.unwrap()
}

/// Runs `larder origin …`, and returns what it prints or why it refuses.
pub async fn origin_command(site: &Site, arguments: &str) -> Result<String, String> {
    let output = Process::program(site.folder())
        .arg("origin")
        .args(arguments.split(' '))
        .output()
        .await
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}
