//! `LARDER.LEASE`, `FILL`, `RENEW` and `FAIL`: for callers that run their own loader.

use crate::api::resp::arguments::Call;
use crate::api::resp::outcome::{Outcome, later};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::Reply;
use crate::engine::Leased;
use crate::model::{ClaimId, Directives, NotStored};

/// The value or nil, then a lease or nil. With both, the caller uses the value and refreshes it.
pub fn take(mut call: Call) -> Outcome {
    let (cache, key) = call.key()?;
    later(async move {
        let begun = cache.reader.begin(&key, Directives::default()).await?;
        let Leased { answer, lease } = cache.lessor.lend(begun).await;
        Ok(Reply::Array(vec![answer.into(), lease.map(|lease| lease.to_string()).into()]))
    })
}

/// With no value, it says that there is none. Answers `stored`, or why not.
pub fn fill(mut call: Call) -> Outcome {
    let ((cache, key), lease, value) =
        (call.key()?, presented(&mut call)?, call.arguments.value().ok());
    later(async move {
        Ok(Reply::Status(
            cache
                .lessor
                .fill(lease, &key, value)
                .await?
                .map_or_else(NotStored::as_str, |()| "stored"),
        ))
    })
}

pub fn renew(mut call: Call) -> Outcome {
    let ((cache, key), lease) = (call.key()?, presented(&mut call)?);
    later(async move { Ok(cache.lessor.renew(lease, &key).await?.into()) })
}

/// Answers with a stand-in or fallback, if there is one.
pub fn fail(mut call: Call) -> Outcome {
    let ((cache, key), lease) = (call.key()?, presented(&mut call)?);
    later(async move { Ok(cache.lessor.give_up(lease, key).await?.into()) })
}

fn presented(call: &mut Call) -> Result<ClaimId, Refusal> {
    call.arguments
        .text()?
        .parse()
        .map_err(|_| Refusal::new("that is not a lease; send it as LARDER.LEASE gave it"))
}
