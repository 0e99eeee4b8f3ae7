//! A client of the Redis protocol that shows replies as JSON. An error is `{"error": TEXT}`.

use std::net::SocketAddr;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{PATIENCE, Value, assert_contains, json};

pub struct Resp(pub BufReader<TcpStream>);

impl Resp {
    pub async fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    /// A command, split at spaces.
    pub fn encode(command: &str) -> String {
        let words = command.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len()));
        format!("*{}\r\n{}", command.split(' ').count(), String::from_iter(words))
    }

    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        timeout(PATIENCE, self.0.write_all(bytes.as_ref()))
            .await
            .expect("the service reads")
            .unwrap();
    }

    /// Sends them in one piece, and reads nothing.
    pub async fn send(&mut self, commands: &[&str]) {
        self.write(String::from_iter(commands.iter().copied().map(Self::encode))).await;
    }

    pub async fn ask(&mut self, command: &str) -> Value {
        self.send(&[command]).await;
        self.reply().await
    }

    /// What `EXEC` answers, once each command is queued.
    pub async fn transact(&mut self, commands: &[&str]) -> Value {
        self.send(&[&["MULTI"], commands, &["EXEC"]].concat()).await;
        let replies = self.replies(commands.len() + 1).await;
        assert!(replies[1..].iter().all(|reply| reply == "QUEUED"), "{replies:?}");
        self.reply().await
    }

    pub async fn assert_refused(&mut self, command: &str, why: &str) {
        let reply = self.ask(command).await;
        assert_contains(
            reply["error"].as_str().unwrap_or_else(|| panic!("{command} answered {reply}")),
            why,
        );
    }

    /// Empty once the service has closed the connection.
    pub async fn line(&mut self) -> String {
        let mut line = String::new();
        _ = timeout(PATIENCE, self.0.read_line(&mut line)).await.expect("a reply in time");
        line.trim_end().to_owned()
    }

    pub async fn reply(&mut self) -> Value {
        let line = self.line().await;
        match line.split_at_checked(1).expect("the connection is open") {
            ("+", text) => text.into(),
            ("-", text) => json!({"error": text}),
            (":", number) => number.parse().unwrap(),
            ("_", "") | ("$" | "*", "-1") => Value::Null,
            ("$", size) => {
                let mut bytes = vec![0; size.parse::<usize>().unwrap() + 2];
                self.0.read_exact(&mut bytes).await.unwrap();
                String::from_utf8_lossy(bytes.strip_suffix(b"\r\n").unwrap()).into()
            }
            ("*", count) => self.replies(count.parse().unwrap()).await.into(),
            ("%", count) => {
                let items = self.replies(2 * count.parse::<usize>().unwrap()).await;
                items.chunks(2).map(|pair| (pair[0].as_str().unwrap(), pair[1].clone())).collect()
            }
            _ => panic!("{line:?} is no reply"),
        }
    }

    pub async fn replies(&mut self, count: usize) -> Vec<Value> {
        let mut replies = Vec::new();
        for _ in 0..count {
            replies.push(Box::pin(self.reply()).await);
        }
        replies
    }

    /// Every key that `SCAN` gives with these options, sorted.
    pub async fn scan(&mut self, options: &str) -> Vec<String> {
        let (mut cursor, mut keys) = ("0".to_owned(), std::collections::BTreeSet::new());
        loop {
            let page: Vec<String>;
            (cursor, page) =
                serde_json::from_value(self.ask(&format!("SCAN {cursor} {options}")).await)
                    .unwrap();
            keys.extend(page);
            if cursor == "0" {
                return keys.into_iter().collect();
            }
        }
    }
}
