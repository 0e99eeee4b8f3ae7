//! A client's socket, which reports its activity, with or without TLS over it.

use std::io::Result;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::{Activity, Phase};

pub type Link = Either<Watched, Box<TlsStream<Watched>>>;

/// None if the handshake fails, or the service stops first.
pub async fn open(
    stream: TcpStream,
    activity: Arc<Activity>,
    tls: Option<TlsAcceptor>,
) -> Option<Link> {
    _ = stream.set_nodelay(true);
    let socket = Watched { stream, activity: activity.clone() };
    let Some(tls) = tls else { return Some(Either::Left(socket)) };
    activity.enter(Phase::Receiving);
    let secured = tokio::select! {
        secured = Box::pin(tls.accept(socket)) => secured,
        () = activity.ending() => return None,
    };
    activity.enter(Phase::Idle);
    let secured = secured.inspect_err(|error| tracing::debug!("a TLS handshake failed: {error}"));
    Some(Either::Right(Box::new(secured.ok()?)))
}

pub struct Watched {
    stream: TcpStream,
    activity: Arc<Activity>,
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        if read.is_ready() {
            self.activity.note_bytes_read();
        }
        read
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.activity.note_write(written.is_pending());
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
