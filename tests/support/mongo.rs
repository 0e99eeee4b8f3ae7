//! SecantusDB, a server that speaks MongoDB's protocol. Debian has no `mongod`.

use std::process::Command;

use bson::{Document, doc};
use mongodb::{Client, Collection};

use super::{Daemon, free_port, repository};

pub struct Mongo {
    server: Daemon,
}

impl Mongo {
    pub async fn start() -> Self {
        let (mut command, port) =
            (Command::new(repository().join("target/tools/bin/secantusd-py")), free_port());
        command.args([
            "--host",
            "127.0.0.1",
            "--port",
            &port.to_string(),
            "--storage-path",
            ":memory:",
        ]);
        Self { server: Daemon::start(command, port, tempfile::tempdir().unwrap()).await }
    }

    pub fn url(&self) -> String {
        format!(
            "mongodb://127.0.0.1:{}/shop?directConnection=true&serverSelectionTimeoutMS=20000",
            self.server.port
        )
    }

    pub async fn users(&self) -> Collection<Document> {
        Client::with_uri_str(self.url()).await.unwrap().database("shop").collection("users")
    }

    pub async fn put(&self, id: i64, email: &str, role: &str) {
        self.users()
            .await
            .replace_one(doc! {"_id": id}, doc! {"email": email, "role": role})
            .upsert(true)
            .await
            .unwrap();
    }

    pub async fn delete(&self, id: i64) {
        self.users().await.delete_one(doc! {"_id": id}).await.unwrap();
    }
}
