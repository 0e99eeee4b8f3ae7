//! A real PostgreSQL server.

use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use tokio_postgres::{Client, NoTls};

use super::{Certificate, Daemon, free_port, until};

const NOBODY: u32 = 65_534;
pub const PASSWORD: &str = "hunter2";

pub struct Postgres {
    pub server: Daemon,
}

impl Postgres {
    pub async fn start(certificate: Option<&Certificate>) -> Self {
        Self::of_data(
            "initdb",
            &["--no-sync", "-Uapp", "-Apassword", "-EUTF8", "--pwfile=password"],
            certificate,
        )
        .await
    }

    /// A read replica of this server.
    pub async fn standby(&self) -> Self {
        Self::of_data("pg_basebackup", &["-RN", "-cfast", "-d", &Self::url(self.server.port)], None)
            .await
    }

    /// `maker` makes the data folder.
    async fn of_data(maker: &str, arguments: &[&str], certificate: Option<&Certificate>) -> Self {
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        let command = |name| {
            let mut command = unprivileged(&program(name), folder.path());
            command.args(["-D", "data"]);
            command
        };
        std::fs::write(folder.path().join("password"), PASSWORD).unwrap();
        let made = command(maker).args(arguments).output().unwrap();
        assert!(made.status.success(), "{made:?}");
        // In a file, so that `ALTER SYSTEM` can change it.
        std::fs::write(folder.path().join("data/postgresql.conf"), "wal_level = logical").unwrap();

        let mut server = command("postgres");
        server.args([
            "-h127.0.0.1",
            &format!("-p{port}"),
            "-k",
            "",
            "-F",
            "--log_statement=all",
            "--timezone=UTC",
        ]);
        if let Some(Certificate { file, key, .. }) = certificate {
            for (from, to) in [(file, "data/server.crt"), (key, "data/server.key")] {
                std::fs::copy(from, folder.path().join(to)).unwrap();
                give(&folder.path().join(to));
            }
            std::fs::write(
                folder.path().join("data/pg_hba.conf"),
                "hostssl all machine 127.0.0.1/32 cert\nhostssl all all 127.0.0.1/32 scram-sha-256\n",
            )
            .unwrap();
            server.args(["-l", "--ssl_ca_file=server.crt"]);
        }
        let mut postgres = Self { server: Daemon::start(server, port, folder).await };
        // Killed outright, it would leave its children and its shared memory behind.
        postgres.server.signal = "QUIT";
        postgres.until_ready().await;
        postgres
    }

    pub async fn until_ready(&self) {
        let ask = || {
            Command::new(program("pg_isready"))
                .args(["-qh127.0.0.1", &format!("-p{}", self.server.port)])
                .status()
        };
        until("PostgreSQL is ready", async || ask().unwrap().success()).await;
    }

    /// PgBouncer in transaction mode, with one connection to this server.
    pub async fn pooler(&self) -> Daemon {
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={} user=app password={PASSWORD}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
unix_socket_dir =\nauth_type = any\npool_mode = transaction\ndefault_pool_size = 1\n",
            self.server.port
        );
        std::fs::write(folder.path().join("pgbouncer.ini"), settings).unwrap();
        let mut command = unprivileged(Path::new("/usr/sbin/pgbouncer"), folder.path());
        command.arg("pgbouncer.ini");
        Daemon::start(command, port, folder).await
    }

    pub async fn restore_from(&self, other: &Self) {
        let [from, to] = [other, self].map(|postgres| Self::url(postgres.server.port));
        let line = format!(
            "{} {from} | {} -qv ON_ERROR_STOP=1 {to}",
            program("pg_dump").display(),
            program("psql").display()
        );
        let restored = Command::new("sh").args(["-c", &line]).output().unwrap();
        assert!(restored.status.success(), "{restored:?}");
    }

    /// Unlike [`run`](Self::run), it speaks TLS.
    pub fn run_by_psql(&self, statements: &str) {
        let ran = Command::new(program("psql"))
            .args([&Self::url(self.server.port), "-c", statements])
            .output()
            .unwrap();
        assert!(ran.status.success(), "{ran:?}");
    }

    /// The one number that a query gives.
    pub async fn number(&self, query: &str) -> i64 {
        self.connect()
            .await
            .query_one(&format!("SELECT ({query})::bigint"), &[])
            .await
            .unwrap()
            .get(0)
    }

    pub fn url(port: u16) -> String {
        format!("postgres://app:{PASSWORD}@127.0.0.1:{port}/postgres")
    }

    pub async fn connect(&self) -> Client {
        let (client, connection) =
            tokio_postgres::connect(&Self::url(self.server.port), NoTls).await.unwrap();
        tokio::spawn(connection);
        client
    }

    pub async fn run(&self, statements: &str) {
        self.connect().await.batch_execute(statements).await.unwrap();
    }

    /// How many statements have read rows of a table for the cache.
    pub fn row_queries(&self) -> usize {
        self.server.log().matches("SELECT to_json(t.*)").count()
    }
}

/// PostgreSQL and PgBouncer refuse to run as root.
fn unprivileged(program: &Path, folder: &Path) -> Command {
    let mut command = Command::new(program);
    if is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    give(folder);
    command.current_dir(folder).env("LC_ALL", "C");
    command
}

fn give(path: &Path) {
    if is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

fn is_root() -> bool {
    TempDir::new().unwrap().path().metadata().unwrap().uid() == 0
}

/// Debian keeps these off the path.
fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    let installed = versions
        .map(|version| version.unwrap().path().join("bin"))
        .filter(|bin| bin.join("initdb").exists());
    installed.max().unwrap_or_default().join(name)
}
