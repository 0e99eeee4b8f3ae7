//! A client's socket, which reports its activity, with or without TLS over it.

use std::io::{IoSlice, Result};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::{Activity, Phase};

/// The kernel takes no more output while this much is unsent. Left alone it takes megabytes, and a slow
/// reader would seem to have stopped.
#[cfg(target_os = "linux")]
const MAX_UNSENT: u32 = 64 << 10;

/// Finds the clients that have gone without a word.
const KEEP_ALIVE: socket2::TcpKeepalive =
    socket2::TcpKeepalive::new().with_time(Duration::from_secs(300));

pub type Link = Either<Watched, Box<TlsStream<Watched>>>;

/// None if the handshake fails, or the service stops first.
pub async fn open(
    stream: TcpStream,
    activity: Arc<Activity>,
    tls: Option<TlsAcceptor>,
) -> Option<Link> {
    _ = stream.set_nodelay(true);
    _ = socket2::SockRef::from(&stream).set_tcp_keepalive(&KEEP_ALIVE);
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT);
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

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        pieces: &[IoSlice],
    ) -> Poll<Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, pieces);
        self.activity.note_write(written.is_pending());
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
