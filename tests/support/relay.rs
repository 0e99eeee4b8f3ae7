//! A TCP relay whose connections a test can cut, silence or hold back.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

#[derive(Clone, Copy, PartialEq)]
pub enum Flow {
    Open,
    /// As over a long distance.
    Slow,
    /// 100 Mbit/s in each direction.
    Narrow,
    /// Bytes wait in both directions, and nothing is closed.
    Silent,
    /// Requests get through, and their replies wait.
    RepliesHeld,
    Cut,
}

#[derive(Clone)]
pub struct Relay {
    pub port: u16,
    state: Arc<Mutex<State>>,
    received: Arc<AtomicUsize>,
}

struct State {
    for_new: Flow,
    connections: Vec<watch::Sender<Flow>>,
}

impl Relay {
    pub async fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let state = Arc::new(Mutex::new(State { for_new: Flow::Open, connections: Vec::new() }));
        let received = Arc::<AtomicUsize>::default();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            state: state.clone(),
            received: received.clone(),
        };
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let mut state = state.lock();
                let (control, flow) = watch::channel(state.for_new);
                state.connections.push(control);
                tokio::spawn(carry(client, port, flow, received.clone()));
            }
        });
        relay
    }

    /// For every connection, and for those to come.
    pub fn set(&self, flow: Flow) {
        let mut state = self.state.lock();
        state.for_new = flow;
        state.connections.iter().for_each(|connection| _ = connection.send(flow));
    }

    /// Whether either side has sent any bytes, even if they are held back.
    pub fn has_received(&self) -> bool {
        self.received.load(SeqCst) > 0
    }

    /// For new connections only.
    pub fn set_new(&self, flow: Flow) {
        self.state.lock().for_new = flow;
    }

    /// For one live connection, counting from the oldest. A node's commands use the first, and it
    /// follows the log on the second.
    pub fn set_one(&self, index: usize, flow: Flow) {
        self.state
            .lock()
            .connections
            .iter()
            .filter(|connection| !connection.is_closed())
            .nth(index)
            .unwrap()
            .send(flow)
            .unwrap();
    }
}

async fn carry(
    mut client: TcpStream,
    port: u16,
    mut flow: watch::Receiver<Flow>,
    received: Arc<AtomicUsize>,
) -> std::io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let requests = pass(
        from_client,
        to_server,
        flow.clone(),
        &[Flow::Open, Flow::Slow, Flow::Narrow, Flow::RepliesHeld],
        &received,
    );
    let replies = pass(
        from_server,
        to_client,
        flow.clone(),
        &[Flow::Open, Flow::Slow, Flow::Narrow],
        &received,
    );
    tokio::select! {
        ended = requests => ended,
        ended = replies => ended,
        _ = flow.wait_for(|&flow| flow == Flow::Cut) => Ok(()),
    }
}

async fn pass(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut flow: watch::Receiver<Flow>,
    when: &[Flow],
    received: &AtomicUsize,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let size = from.read(&mut buffer).await?;
        received.fetch_add(size, SeqCst);
        if flow.wait_for(|flow| when.contains(flow)).await.is_err() || size == 0 {
            return Ok(());
        }
        let delay = match *flow.borrow() {
            Flow::Slow => 20_000,
            Flow::Narrow => size as u64 * 8 / 100,
            _ => 0,
        };
        if delay > 0 {
            tokio::time::sleep(std::time::Duration::from_micros(delay)).await;
        }
        to.write_all(&buffer[..size]).await?;
    }
}
