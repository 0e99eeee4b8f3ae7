//! Lending a connection to hyper for one request.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::api::port::{Link, Wire};

/// To hyper, a client that sends so many bytes and then closes its sending side.
pub struct Exchange<'a> {
    wire: &'a mut Wire,
    left: u64,
    /// Whether hyper has asked for the next request, and so found the connection fit for one.
    pub is_reusable: bool,
}

impl<'a> Exchange<'a> {
    pub fn new(wire: &'a mut Wire, length: u64) -> Self {
        Self { wire, left: length, is_reusable: false }
    }
}

impl AsyncRead for Exchange<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let Self { wire, left, is_reusable } = &mut *self;
        *is_reusable = *left == 0;
        if *left > 0 && wire.input.is_empty() && !wire.has_ended {
            ready!(wire.poll_read(context))?;
        }
        let length = (wire.input.len().min(buffer.remaining()) as u64).min(*left);
        buffer.put_slice(&wire.input[..length as usize]);
        wire.input.consume(length as usize);
        *left -= length;
        if *left == 0 {
            wire.input.give_back_room();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Exchange<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.wire.link).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        pieces: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        // `Either` would pass on only the first piece.
        match &mut self.wire.link {
            Link::Left(plain) => Pin::new(plain).poll_write_vectored(context, pieces),
            Link::Right(secured) => Pin::new(secured).poll_write_vectored(context, pieces),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.wire.link).poll_flush(context)
    }

    /// Closing is left to the lender.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}
