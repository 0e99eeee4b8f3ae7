//! One HTTP connection. It answers memory hits itself, and lends itself to hyper for each other request.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use futures_util::FutureExt;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;

use super::exchange::Exchange;
use super::head::{Glance, glance};
use super::hit::{self, Attempt};
use super::reply::Response;
use super::router;
use super::service::Service;
use crate::api::port::{Activity, Link, Phase, Wire};
use crate::model::BoxError;

/// A client's requests, answered in order.
pub struct Connection<'a> {
    service: &'a Service,
    activity: &'a Activity,
    wire: Wire,
}

/// A request that hyper is to read.
struct Loan {
    length: u64,
    /// If it is known already.
    response: Option<Box<Response>>,
}

impl<'a> Connection<'a> {
    pub fn new(service: &'a Service, link: Link, activity: &'a Activity) -> Self {
        Self { service, activity, wire: Wire::new(link) }
    }

    pub async fn run(mut self) -> Result<(), BoxError> {
        loop {
            let loan = self.answer_hits();
            let was_full = self.wire.output.is_full();
            self.wire.flush().await?;
            if let Some(loan) = loan {
                if !Box::pin(self.lend(loan)).await? {
                    break;
                }
            } else if !was_full && !self.read().await? {
                break;
            }
        }
        self.wire.has_ended |= self.activity.is_ending();
        Ok(self.wire.close().await?)
    }

    /// Goes on until the output is full, or the next request has not arrived or is no hit.
    fn answer_hits(&mut self) -> Option<Loan> {
        while !self.wire.input.is_empty() && !self.wire.output.is_full() {
            self.wire.output.borrow_room();
            let read = match glance(&self.wire.input) {
                Glance::Partial => break,
                Glance::PlainRead(read) => read,
                Glance::Other { length } => return Some(Loan { length, response: None }),
                Glance::Unbounded => return Some(Loan { length: u64::MAX, response: None }),
            };
            let length = read.length;
            // At a stop, hyper tells the client that this answer is the last.
            let attempt = if self.activity.is_ending() {
                Attempt::NeedsRoute
            } else {
                hit::attempt(&self.service.engine, &read, &mut self.wire.output.bytes)
            };
            let response = match attempt {
                Attempt::Written => {
                    self.wire.input.consume(length);
                    self.note_answered();
                    continue;
                }
                Attempt::Refused(response) => Some(response),
                Attempt::NeedsRoute => None,
            };
            return Some(Loan { length: length as u64, response });
        }
        None
    }

    fn note_answered(&self) {
        self.activity.enter(if self.wire.input.is_empty() {
            Phase::Idle
        } else {
            Phase::Receiving
        });
    }

    /// False if no more requests will come.
    async fn read(&mut self) -> std::io::Result<bool> {
        poll_fn(|context| {
            if self.wire.has_ended {
                return Poll::Ready(Ok(false));
            }
            match self.wire.poll_read(context) {
                Poll::Pending if self.activity.is_ending() && self.wire.input.is_empty() => {
                    Poll::Ready(Ok(false))
                }
                read => read.map_ok(|()| true),
            }
        })
        .await
    }

    /// Returns whether the connection is fit for another request.
    async fn lend(&mut self, Loan { length, response }: Loan) -> hyper::Result<bool> {
        let (service, activity, known) = (self.service, self.activity, &Mutex::new(response));
        let answer = service_fn(|request| async move {
            activity.enter(Phase::Working);
            let known = known.lock().take();
            let response = match known {
                Some(response) => *response,
                None => router::answer(service, request).await,
            };
            activity.enter(Phase::Idle);
            Ok::<_, Infallible>(response)
        });
        let mut exchange = Exchange::new(&mut self.wire, length);
        let mut connection = http1::Builder::new()
            // A body is then sent from where it is, and not copied.
            .writev(true)
            .half_close(true)
            .keep_alive(!activity.is_ending())
            .serve_connection(TokioIo::new(&mut exchange), answer);
        let outcome = poll_fn(|context| {
            // Polled first, as hyper would close at once if it had read nothing yet.
            let outcome = connection.poll_unpin(context);
            if outcome.is_ready() || !activity.is_ending() {
                return outcome;
            }
            Pin::new(&mut connection).graceful_shutdown();
            connection.poll_unpin(context)
        });
        outcome.await?;
        drop(connection);
        let is_reusable = exchange.is_reusable;
        self.note_answered();
        Ok(is_reusable)
    }
}
