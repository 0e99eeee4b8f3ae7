//! A real Redis server for one test.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;

use crate::config::{Sources, redis_url};
use crate::model::{Clock, Key, RedisSpec};
use crate::redis::{Listener, Logged, Redis};

/// It is killed when this is dropped.
pub struct RedisServer {
    child: Child,
    port: u16,
}

impl RedisServer {
    pub async fn start() -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]);
        let child =
            command.stdout(Stdio::null()).spawn().expect("run scripts/test to install Redis");
        let mut server = Self { child, port };
        while TcpStream::connect(("127.0.0.1", port)).await.is_err() {
            assert!(server.child.try_wait().unwrap().is_none(), "Redis has ended");
            tokio::task::yield_now().await;
        }
        server
    }

    pub fn connect(&self, clock: Clock) -> Arc<Redis> {
        let sources = Sources { redis: Some(redis_url(&self.url())), ..Sources::default() };
        // Patient, so that a busy machine is not taken for an outage.
        let spec = RedisSpec {
            timeout: Duration::from_secs(20),
            ..sources.load().unwrap().node.redis.unwrap()
        };
        Redis::new(spec, "test", clock).unwrap()
    }

    pub fn lose_everything(&self) {
        let mut connection = redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        redis::cmd("FLUSHALL").exec(&mut connection).unwrap();
    }

    fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// A follower of the log that does nothing, so that a test decides when a loss is noticed.
pub struct Deaf;

impl Listener for Deaf {
    fn logged(&self, _: &Logged) {}

    fn lost(&self) {}

    fn edited(&self, _: &str, _: &Key) {}
}
