//! Accepts connections, bounds their number, and ends them gracefully.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::problem::Problem;
use super::router;
use crate::engine::Engine;
use crate::model::{Error, LoadError};

const TIME_TO_FINISH: Duration = Duration::from_secs(20);
/// Connections past the limit are kept just long enough to be told so.
const TIME_TO_REFUSE: Duration = Duration::from_secs(1);
const MAX_BEING_REFUSED: usize = 1024;
const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);

/// What the handlers share.
pub struct Service {
    pub engine: Arc<Engine>,
    /// Ends the responses that would never end by themselves.
    pub stopping: CancellationToken,
}

pub async fn serve(engine: Arc<Engine>, listener: TcpListener, stop: impl Future<Output = ()>) {
    let served =
        Arc::new(Semaphore::new(engine.limits().max_connections.min(Semaphore::MAX_PERMITS)));
    let refused = Arc::new(Semaphore::new(MAX_BEING_REFUSED));
    let service = Arc::new(Service { engine, stopping: CancellationToken::new() });
    let connections = GracefulShutdown::new();
    let mut stop = pin!(stop);
    loop {
        let stream = tokio::select! {
            stream = accept(&listener) => stream,
            () = &mut stop => break,
        };
        if let Ok(place) = served.clone().try_acquire_owned() {
            tokio::spawn(
                converse(service.clone(), stream, connections.watcher()).map(|()| drop(place)),
            );
        } else if let Ok(place) = refused.clone().try_acquire_owned() {
            tokio::spawn(refuse(stream).map(|()| drop(place)));
        }
    }
    drop(listener);
    service.stopping.cancel();
    if timeout(TIME_TO_FINISH, connections.shutdown()).await.is_err() {
        tracing::warn!("some requests were still under way after {} s", TIME_TO_FINISH.as_secs());
    }
}

async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return stream,
            Err(error) => tracing::warn!("cannot accept a connection: {error}; check `ulimit -n`"),
        }
        sleep(PAUSE_AFTER_ACCEPT_ERROR).await;
    }
}

async fn converse(service: Arc<Service>, stream: TcpStream, watcher: Watcher) {
    _ = stream.set_nodelay(true);
    let service =
        service_fn(move |request| router::answer(&service, request).map(Ok::<_, Infallible>));
    let connection =
        http1::Builder::new().writev(false).serve_connection(TokioIo::new(stream), service);
    if let Err(error) = watcher.watch(connection).await {
        tracing::debug!("a connection ended badly: {error}");
    }
}

async fn refuse(stream: TcpStream) {
    let service = service_fn(async |_| {
        let overload = Error::from(LoadError::Overloaded("max_connections"));
        Ok::<_, Infallible>(Problem::from(overload).into_response())
    });
    let connection =
        http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
    _ = timeout(TIME_TO_REFUSE, connection).await;
}
