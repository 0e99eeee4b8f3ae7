//! What a command's handler returns.

use futures_util::future::BoxFuture;

use super::footprint::Footprint;
use super::refusal::Refusal;
use super::reply::Reply;

/// How far a command gets without waiting.
pub enum Begun {
    Done(Reply),
    /// Its reply is in the call's output.
    Written,
    /// Not begun yet. With a footprint, it is a change that may overlap others.
    Working(Work, Option<Footprint>),
    /// These commands run next, and their replies are its own.
    Unfolding {
        count: usize,
        frames: Vec<u8>,
    },
}

pub type Work = BoxFuture<'static, Result<Reply, Refusal>>;
pub type Outcome = Result<Begun, Refusal>;

pub fn done(reply: impl Into<Reply>) -> Outcome {
    Ok(Begun::Done(reply.into()))
}

pub fn later(work: impl Future<Output = Result<Reply, Refusal>> + Send + 'static) -> Outcome {
    changing(None, work)
}

pub fn changing(
    footprint: Option<Footprint>,
    work: impl Future<Output = Result<Reply, Refusal>> + Send + 'static,
) -> Outcome {
    Ok(Begun::Working(Box::pin(work), footprint))
}
