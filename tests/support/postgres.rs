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
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        // PostgreSQL refuses to run as root.
        let user = Some(NOBODY).filter(|_| folder.path().metadata().unwrap().uid() == 0);
        let give = |path: &Path| chown(path, user, user).unwrap();
        let command = |name| {
            let mut command = Command::new(program(name));
            user.map(|user| command.uid(user).gid(user));
            command.current_dir(&folder).env("LC_ALL", "C").args(["-D", "data"]);
            command
        };
        give(folder.path());
        std::fs::write(folder.path().join("password"), PASSWORD).unwrap();
        let made = command("initdb")
            .args(["--no-sync", "-Uapp", "-Apassword", "-EUTF8", "--pwfile=password"])
            .output()
            .unwrap();
        assert!(made.status.success(), "{made:?}");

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
                "hostssl all all 127.0.0.1/32 password\n",
            )
            .unwrap();
            server.arg("-l");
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

/// Debian keeps these off the path.
fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    let installed = versions
        .map(|version| version.unwrap().path().join("bin"))
        .filter(|bin| bin.join("initdb").exists());
    installed.max().unwrap_or_default().join(name)
}
