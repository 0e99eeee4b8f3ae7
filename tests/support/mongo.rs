//! A real MongoDB server, as a replica set of one: change streams need that.

use std::process::Command;

use bson::{Document, doc};
use mongodb::{Client, Collection};
use tempfile::TempDir;

use super::{Daemon, free_port, repository, until};

pub struct Mongo {
    pub server: Daemon,
}

impl Mongo {
    pub async fn start() -> Self {
        let installed = repository().join("target/mongodb/bin/mongod");
        let mut command =
            Command::new(if installed.exists() { installed } else { "mongod".into() });
        let port = free_port();
        command.args(["--bind_ip=127.0.0.1", &format!("--port={port}"), "--nounixsocket"]);
        command.args(["--dbpath=.", "--replSet=test", "--oplogSize=16"]);
        let mongo = Self { server: Daemon::start(command, port, TempDir::new().unwrap()).await };

        let admin = mongo.connect().await.database("admin");
        let members = [doc! {"_id": 0, "host": format!("127.0.0.1:{port}")}];
        let set = doc! {"_id": "test", "members": members.to_vec()};
        admin.run_command(doc! {"replSetInitiate": set}).await.unwrap();
        until("MongoDB takes writes", async || {
            let hello = admin.run_command(doc! {"hello": 1}).await;
            hello.is_ok_and(|hello| hello.get_bool("isWritablePrimary").unwrap())
        })
        .await;
        mongo
    }

    pub fn url(&self) -> String {
        format!(
            "mongodb://127.0.0.1:{}/shop?directConnection=true&serverSelectionTimeoutMS=20000",
            self.server.port
        )
    }

    async fn connect(&self) -> Client {
        Client::with_uri_str(self.url()).await.unwrap()
    }

    pub async fn users(&self) -> Collection<Document> {
        self.connect().await.database("shop").collection("users")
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
