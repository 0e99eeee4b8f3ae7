//! A connection's buffers, both of them bounded.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::reply::Output;
use crate::api::port::Link;

const READ_SIZE: usize = 4 << 10;
/// Output is sent once there is this much, and a buffer that has grown far past it is not kept.
const BUFFER_SIZE: usize = 64 << 10;
/// Many clients send a whole pipeline before they read. While they do not read, this much is taken in.
const READ_AHEAD: usize = 8 << 20;
/// A client that is still sending when the connection closes may never see the last reply.
const TIME_TO_DRAIN: Duration = Duration::from_secs(2);

thread_local! {
    /// Connections borrow this to write in. It stays in the processor's cache, and an idle one holds none.
    static SPARE_OUTPUT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub struct Wire {
    link: Link,
    pub input: BytesMut,
    pub output: Output,
    /// Whether the client has said that it will send no more.
    pub has_ended: bool,
    pub may_read_ahead: bool,
    is_input_large: bool,
}

impl Wire {
    pub fn new(link: Link) -> Self {
        Self {
            link,
            input: BytesMut::new(),
            output: Output::default(),
            has_ended: false,
            may_read_ahead: false,
            is_input_large: false,
        }
    }

    /// It may be cancelled with nothing lost.
    pub async fn read(&mut self) -> io::Result<()> {
        if self.input.is_empty() && std::mem::take(&mut self.is_input_large) {
            self.input = BytesMut::new();
        }
        self.input.reserve(READ_SIZE);
        self.has_ended = self.link.read_buf(&mut self.input).await? == 0;
        self.is_input_large |= self.input.len() > BUFFER_SIZE;
        Ok(())
    }

    pub fn consume(&mut self, length: usize) {
        self.input.advance(length);
    }

    /// Worth calling before many replies.
    pub fn borrow_output(&mut self) {
        if self.output.bytes.capacity() == 0 {
            self.output.bytes = SPARE_OUTPUT.take();
        }
    }

    pub fn is_output_full(&self) -> bool {
        self.output.bytes.len() >= BUFFER_SIZE
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        let mut sent = 0;
        while sent < self.output.bytes.len() {
            let may_read = self.may_read_ahead && !self.has_ended && self.input.len() < READ_AHEAD;
            let progress = poll_fn(|context| {
                let written =
                    Pin::new(&mut self.link).poll_write(context, &self.output.bytes[sent..]);
                if written.is_ready() || !may_read {
                    return written;
                }
                pin!(self.read()).poll(context).map_ok(|()| 0)
            });
            sent += progress.await?;
        }
        let mut buffer = std::mem::take(&mut self.output.bytes);
        if (1..=2 * BUFFER_SIZE).contains(&buffer.capacity()) {
            buffer.clear();
            SPARE_OUTPUT.set(buffer);
        }
        self.link.flush().await
    }

    pub async fn close(mut self) -> io::Result<()> {
        self.flush().await?;
        self.link.shutdown().await?;
        if !self.has_ended {
            _ = timeout(TIME_TO_DRAIN, tokio::io::copy(&mut self.link, &mut tokio::io::sink()))
                .await;
        }
        Ok(())
    }
}
