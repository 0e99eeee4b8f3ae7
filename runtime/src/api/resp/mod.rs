//! The Redis protocol, RESP2 and RESP3.

mod arguments;
mod commands;
mod connection;
mod expiry;
mod frame;
mod glob;
mod handshake;
mod invalidate;
mod leases;
mod read;
mod refusal;
mod reply;
mod scan;
mod server;
mod wire;
mod write;

use std::sync::Arc;

use futures_util::future::BoxFuture;

use self::connection::Connection;
use self::refusal::Refusal;
use self::reply::Reply;
use self::wire::Wire;
use super::port::{Activity, Link, Port, Protocol};
use crate::engine::{Engine, Held};
use crate::model::{Error, LoadError};

/// How far a command gets without waiting.
enum Begun {
    Done(Reply),
    /// Written straight from memory.
    Hit(Held),
    Working(BoxFuture<'static, Result<Reply, Refusal>>),
}

type Outcome = Result<Begun, Refusal>;

fn done(reply: impl Into<Reply>) -> Outcome {
    Ok(Begun::Done(reply.into()))
}

fn later(work: impl Future<Output = Result<Reply, Refusal>> + Send + 'static) -> Outcome {
    Ok(Begun::Working(Box::pin(work)))
}

struct Service(Arc<Engine>);

pub async fn serve(engine: Arc<Engine>, port: Port, stop: impl Future<Output = ()>) {
    port.serve(Arc::new(Service(engine)), stop).await;
}

impl Protocol for Service {
    async fn converse(self: Arc<Self>, link: Link, activity: Arc<Activity>) {
        if let Err(error) = Connection::new(&self.0, link, &activity).run().await {
            tracing::debug!("a connection ended badly: {error}");
        }
    }

    async fn refuse(link: Link) {
        let mut wire = Wire::new(link);
        wire.output
            .push(Refusal::from(Error::from(LoadError::Overloaded("max_connections"))).into());
        _ = wire.close().await;
    }
}
