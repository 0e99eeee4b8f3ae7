//! Reading and writing a connection through its buffers, both of them bounded.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::Link;
use super::buffers::{Input, Outgoing};

/// Many clients send a whole pipeline before they read. While they do not read, this much is taken in.
const READ_AHEAD: usize = 8 << 20;
/// A client that is still sending when the connection closes may never see the last reply.
const TIME_TO_DRAIN: Duration = Duration::from_secs(2);

/// A link with its input and output.
pub struct Wire {
    pub link: Link,
    pub input: Input,
    pub output: Outgoing,
    /// Whether the client has said that it will send no more.
    pub has_ended: bool,
    pub may_read_ahead: bool,
}

impl Wire {
    pub fn new(link: Link) -> Self {
        let (input, output) = Default::default();
        Self { link, input, output, has_ended: false, may_read_ahead: false }
    }

    /// It may be cancelled with nothing lost.
    pub async fn read(&mut self) -> io::Result<()> {
        poll_fn(|context| self.poll_read(context)).await
    }

    /// Adds to the input, or else sets `has_ended`.
    pub fn poll_read(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let Poll::Ready(read) = pin!(self.link.read_buf(self.input.with_room())).poll(context)
        else {
            self.input.give_back_room();
            return Poll::Pending;
        };
        self.has_ended = match read {
            // Under TLS, a client that only shuts its socket's sending side.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => true,
            read => read? == 0,
        };
        Poll::Ready(Ok(()))
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        while !self.output.next_piece().is_empty() {
            let may_read = self.may_read_ahead && !self.has_ended && self.input.len() < READ_AHEAD;
            let progress = poll_fn(|context| {
                let written =
                    Pin::new(&mut self.link).poll_write(context, self.output.next_piece());
                if written.is_ready() || !may_read {
                    return written;
                }
                self.poll_read(context).map_ok(|()| 0)
            });
            let sent = progress.await?;
            self.output.advance(sent);
        }
        // Gives back a buffer that was borrowed for nothing.
        self.output.advance(0);
        self.link.flush().await
    }

    pub async fn close(mut self) -> io::Result<()> {
        self.flush().await?;
        self.link.shutdown().await?;
        if !self.has_ended {
            let drained =
                Box::pin(async { tokio::io::copy(&mut self.link, &mut tokio::io::sink()).await });
            _ = timeout(TIME_TO_DRAIN, drained).await;
        }
        Ok(())
    }
}
