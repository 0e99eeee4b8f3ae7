//! The Redis protocol, RESP2 and RESP3.

mod arguments;
mod command;
mod commands;
mod connection;
mod footprint;
mod frame;
mod glob;
mod handlers;

mod keyspace;
mod operation;
mod outcome;
mod owed;
mod refusal;
mod reply;
mod session;
mod set_options;
mod time;
mod transaction;

use std::sync::Arc;
use std::time::Duration;

use self::connection::Connection;
use self::refusal::Refusal;
use self::reply::{Output, Version};
use super::port::{Activity, Link, Port, Protocol, Wire};
use crate::engine::Engine;
use crate::model::{Error, LoadError};

struct Service(Arc<Engine>);

pub async fn serve(engine: Arc<Engine>, port: Port, stop: impl Future<Output = ()>) {
    port.serve(Arc::new(Service(engine)), stop).await;
}

impl Protocol for Service {
    /// As with Redis, whose clients do not expect a quiet connection to end.
    const IDLE_TIMEOUT: Duration = Duration::MAX;

    async fn converse(self: Arc<Self>, link: Link, activity: Arc<Activity>) {
        if let Err(error) = Connection::new(&self.0, link, &activity).run().await {
            tracing::debug!("a connection ended badly: {error}");
        }
    }

    async fn refuse(link: Link) {
        let mut wire = Wire::new(link);
        Output { to: &mut wire.output, version: Version::Two }
            .push(Refusal::from(Error::from(LoadError::Overloaded("max_connections"))).into());
        _ = wire.close().await;
    }
}
