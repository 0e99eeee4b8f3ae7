//! A node in this process, on a stopped clock.

use std::ops::Deref;

use larder::{Builder, Clock, Larder};
use tokio::net::TcpListener;

use super::{Backend, Client, Origin, Resp, Site, ask, until};

pub struct World {
    client: Client,
    pub larder: Larder,
    pub clock: Clock,
    pub origin: Origin,
    pub site: Site,
}

impl World {
    /// With the example policies and `lab`.
    pub async fn start(backend: Backend, config: &str) -> Self {
        Self::on(Site::new(backend, &["music", "shop", "kv", "lab"], config).await).await
    }

    pub async fn with_modules(modules: &[&str], config: &str) -> Self {
        Self::on(Site::new(Backend::Memory, modules, config).await).await
    }

    pub async fn on(site: Site) -> Self {
        let clock = Clock::stopped();
        let (larder, client) = start_node(&site, &clock).await;
        if site.backend == Backend::AfterFailover {
            site.redis().fail_over().await;
            until("the node follows the new master", async || {
                ask::<String>(&site.redis().servers[1], "CLIENT LIST")
                    .unwrap()
                    .contains("cmd=xread")
            })
            .await;
        }
        Self { client, larder, clock, origin: site.origin.clone(), site }
    }

    /// Another node, with an empty memory and the same clock.
    pub async fn peer(&self) -> Client {
        start_node(&self.site, &self.clock).await.1
    }

    pub async fn peer_with_library(&self) -> (Larder, Client) {
        start_node(&self.site, &self.clock).await
    }

    /// A connection to a new port of the node, in the Redis protocol.
    pub async fn resp(&self) -> Resp {
        resp_to(&self.larder).await
    }

    pub async fn resp_of_a_peer(&self) -> Resp {
        resp_to(&start_node(&self.site, &self.clock).await.0).await
    }

    pub async fn reconfigure(&self, config: &str) {
        self.site.write_config(config);
        self.larder.reload().await;
    }

    pub async fn install(&self, source: &str, name: &str) {
        self.site.install(source, name);
        self.larder.reload().await;
    }
}

impl Deref for World {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

pub async fn resp_to(larder: &Larder) -> Resp {
    let (listener, server) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), larder.clone());
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move { server.serve_resp(listener, std::future::pending()).await.unwrap() });
    Resp::connect(address).await
}

async fn start_node(site: &Site, clock: &Clock) -> (Larder, Client) {
    serve(Larder::builder().config(site.path("larder.toml")).clock(clock.clone())).await
}

pub async fn serve(builder: Builder) -> (Larder, Client) {
    let larder = builder.start().await.unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (server, client) = (larder.clone(), Client::new(listener.local_addr().unwrap()));
    tokio::spawn(async move { server.serve_http(listener, std::future::pending()).await.unwrap() });
    (larder, client)
}
