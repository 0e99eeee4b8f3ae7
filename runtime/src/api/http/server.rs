//! One HTTP connection, from its first request to its graceful end.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;

use futures_util::FutureExt;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio_util::sync::CancellationToken;

use super::problem::Problem;
use super::router;
use super::service::Service;
use crate::api::port::{Activity, Link, Phase, Port, Protocol};
use crate::engine::Engine;
use crate::model::{Error, LoadError};

pub async fn serve(engine: Arc<Engine>, port: Port, stop: impl Future<Output = ()>) {
    let stopping = CancellationToken::new();
    let service = Arc::new(Service { engine, stopping: stopping.clone() });
    port.serve(service, stop.map(|()| stopping.cancel())).await;
}

impl Protocol for Service {
    async fn converse(self: Arc<Self>, link: Link, activity: Arc<Activity>) {
        let activity = &*activity;
        let service = service_fn(|request| {
            activity.enter(Phase::Working);
            router::answer(&self, request).map(|response| {
                activity.enter(Phase::Idle);
                Ok::<_, Infallible>(response)
            })
        });
        let mut connection =
            http1::Builder::new().writev(false).serve_connection(TokioIo::new(link), service);
        let outcome = poll_fn(|context| {
            if activity.is_ending() {
                Pin::new(&mut connection).graceful_shutdown();
            }
            connection.poll_unpin(context)
        });
        if let Err(error) = outcome.await {
            tracing::debug!("a connection ended badly: {error}");
        }
    }

    async fn refuse(link: Link) {
        let service = service_fn(async |_| {
            let overload = Error::from(LoadError::Overloaded("max_connections"));
            Ok::<_, Infallible>(Problem::from(overload).into_response())
        });
        _ = http1::Builder::new()
            .keep_alive(false)
            .serve_connection(TokioIo::new(link), service)
            .await;
    }
}
