//! A server program that a test starts, kills and restarts.

use std::fs::File;
use std::net::TcpListener;
use std::process::{Child, Command};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use tempfile::TempDir;
use tokio::net::TcpStream;

use super::until;

/// Below the ports that the system hands out, so that no other socket takes one during a restart.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> =
        LazyLock::new(|| AtomicU16::new((10_000 + std::process::id() % 10 * 2000) as u16));
    std::iter::repeat_with(|| NEXT.fetch_add(1, Relaxed))
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .unwrap()
}

pub fn send_signal(name: &str, process: u32) {
    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -{name} {process}")])
            .status()
            .unwrap()
            .success()
    );
}

pub struct Daemon {
    pub port: u16,
    /// What kills it.
    pub signal: &'static str,
    command: Command,
    child: Option<Child>,
    folder: TempDir,
}

impl Daemon {
    pub async fn start(mut command: Command, port: u16, folder: TempDir) -> Self {
        let log = File::create(folder.path().join("log")).unwrap();
        command.current_dir(&folder).stdout(log.try_clone().unwrap()).stderr(log);
        let mut daemon = Self { port, signal: "KILL", command, child: None, folder };
        daemon.restart().await;
        daemon
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            send_signal(self.signal, child.id());
            child.wait().unwrap();
        }
    }

    pub async fn restart(&mut self) {
        self.kill();
        let spawned = self.command.spawn();
        let mut child =
            spawned.unwrap_or_else(|error| panic!("{:?}: {error}; run scripts/test", self.command));
        until("the server listens", async || {
            assert!(child.try_wait().unwrap().is_none(), "the server ended: {}", self.log());
            TcpStream::connect(("127.0.0.1", self.port)).await.is_ok()
        })
        .await;
        self.child = Some(child);
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
    }
}
